"""Ridge regression whose penalties are those that the data make likeliest (MacKay, 1992)."""

import numpy as np

from ris_lightning.arrays import Array

EVIDENCE_ROUNDS = 6
FIRST_PENALTY = 30.0  # in rows' worth of pull towards 0, for a column of variance 1
PENALTY_BOUNDS = 1e-6, 1e8


def block_ridge(gram: Array, moments: Array, total: float, rows: float, blocks: Array) -> Array:
    """The coefficients, with one penalty for each block of columns.

    gram     (groups, p, p) XᵀX of each group. The groups share the penalties
    moments  (groups, p) Xᵀy
    total    yᵀy
    blocks   (p,) codes from 0
    """
    penalties = np.full(len(blocks), FIRST_PENALTY)
    coefficients = np.zeros_like(moments)
    for _ in range(EVIDENCE_ROUNDS if total > 0 and len(blocks) else 0):
        covariance = np.linalg.inv(gram + np.diag(penalties))
        coefficients = np.einsum("gij,gj->gi", covariance, moments)
        freedom = (1 - penalties * np.einsum("gii->gi", covariance)).sum(axis=0)
        squares = (coefficients**2).sum(axis=0)
        unexplained = total - (coefficients * moments).sum() - penalties @ squares
        noise = max(unexplained, 1e-12 * total) / max(rows - freedom.sum(), 1)
        sizes = np.bincount(blocks, squares).clip(min=1e-20 * noise)
        penalties = (noise * np.bincount(blocks, freedom) / sizes).clip(*PENALTY_BOUNDS)[blocks]
    return coefficients
