"""Stacking (Breiman, 1996): learners are mixed by non-negative least squares, out of fold."""

from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.case_weights import CaseWeights

TARGET_RIDGE = 10.0  # in rows' worth of pull towards 0


def _of_target(chances: Array | None) -> list[Array]:
    """The target often knows something of the reward, having been trained to earn it."""
    return [] if chances is None else [chances, np.sqrt(chances), chances**2]


class Mix(NamedTuple):
    intercept: float
    weights: Array  # of the learners
    slopes: Array  # in the functions of the target's probability

    @classmethod
    def of(
        cls, predictions: Array, chances: Array | None, outcomes: Array, cases: CaseWeights
    ) -> "Mix":
        """`predictions` are (N, learners), and `chances` (N,) of the logged actions."""
        from scipy.optimize import nnls  # slow to load

        learners = predictions.shape[1]
        columns = np.column_stack([predictions, outcomes, *_of_target(chances)])
        means = cases.mean(columns.T)
        centred = (columns - means) * np.sqrt(cases.values)[:, None]
        # The slopes in the target's terms may have any sign, so they are projected out first.
        fitted, free = np.split(centred, [learners + 1], axis=1)
        gram = free.T @ free + TARGET_RIDGE * np.diag(free.var(axis=0) + 1e-6)
        projection = np.linalg.solve(gram, free.T @ fitted)
        # One more row for each learner draws its weight towards an equal share.
        pull = (outcomes.std() or 1) * np.c_[np.eye(learners), np.full(learners, 1 / learners)]
        left = np.vstack([fitted - free @ projection, pull]) / (outcomes.std() or 1)
        weights = nnls(left[:, :-1], left[:, -1])[0]
        slopes = projection @ np.r_[-weights, 1]
        return cls(float(means @ np.r_[-weights, 1, -slopes]), weights, slopes)

    def apply(self, predictions: Array, chances: Array | None) -> Array:
        """To (..., learners) predictions."""
        # Term by term, since NumPy is slow along a short last axis.
        mixed = np.full(predictions.shape[:-1], self.intercept)
        for place, weight in enumerate(self.weights):
            mixed += weight * predictions[..., place]
        if len(self.slopes):
            for slope, term in zip(self.slopes, _of_target(chances), strict=True):
                mixed += slope * term
        return mixed


def mixed_error(predictions: Array, outcomes: Array, cases: CaseWeights) -> float:
    mixed = Mix.of(predictions, None, outcomes, cases).apply(predictions, None)
    return float(cases.mean((outcomes - mixed) ** 2))
