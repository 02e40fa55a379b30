"""Whether residuals hold anything for trees to find. Asking costs far less than loading them."""

import numpy as np
from scipy.special import chdtrc, ndtri

from ris_lightning.arrays import Array
from ris_lightning.models.normal_scores import NormalScores
from ris_lightning.models.values.stack.cases import Cases
from ris_lightning.thresholds import SMALL_SHARE

EDGES = ndtri(np.arange(1, 16) / 16)  # between bins of equal size, as normal scores
QUARTILES = ndtri([0.25, 0.5, 0.75])
MOST_CORNERED = 60  # of the inputs, and of the actions


def has_steps_or_corners(cases: Cases, residuals: Array) -> bool:
    """Each search has a lenient Bonferroni bar, since a false alarm costs only time."""
    inputs = cases.inputs()
    if not inputs.size or np.ptp(residuals) == 0:
        return False
    residuals = (residuals - residuals.mean()) / residuals.std()
    scores = NormalScores.of(inputs).apply(inputs)
    of_bins = np.array([_p_of_bins(own, residuals) for own in scores])
    if of_bins.min() < SMALL_SHARE / len(of_bins):
        return True
    paired = scores[np.argsort(of_bins, kind="stable")[:MOST_CORNERED]]
    labels = cases.labels[:, 0]
    common = np.argsort(-np.bincount(labels), kind="stable")[:MOST_CORNERED]
    sides = np.vstack([*(paired > edge for edge in QUARTILES), labels == common[:, None]])
    return _least_p_of_corners(sides, residuals) < SMALL_SHARE / (len(sides) ** 2 / 2)


def _p_of_bins(scores: Array, residuals: Array) -> float:
    bins = np.searchsorted(EDGES, scores)
    sums, squares, counts = (np.bincount(bins, each) for each in (residuals, residuals**2, None))
    statistic = (sums**2 / np.maximum(squares, counts).clip(min=1)).sum()
    return float(chdtrc(max(np.count_nonzero(counts) - 1, 1), statistic))


def _least_p_of_corners(sides: Array, residuals: Array) -> float:
    """By the score of each product of two centred sides."""
    centred = (sides - sides.mean(axis=1, keepdims=True)).astype(np.float32)
    weighted = centred * residuals.astype(np.float32)
    variances = weighted**2 @ (centred**2).T
    return float(chdtrc(1, ((weighted @ centred.T) ** 2 / variances.clip(min=1e-6)).max()))
