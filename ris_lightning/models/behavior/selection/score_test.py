"""Rao's score test of new columns, and when a term is worth adding."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from ris_lightning.arrays import Array, pieces
from ris_lightning.case_weights import CaseWeights
from ris_lightning.models.behavior.base import Residuals
from ris_lightning.thresholds import NEGLIGIBLE_SHIFT, SMALL_SHARE, TERM_SIGNIFICANCE
from ris_lightning.units import Units


def minus_log_p(statistic: Array | float, freedom: Array | float) -> Array:
    """Of a χ² statistic. Where p underflows, Chernoff's bound stands in."""
    ratio = np.maximum(statistic / np.maximum(freedom, 1e-9), 1)
    bound = freedom * (ratio - 1 - np.log(ratio)) / 2
    return np.maximum(bound, -np.log(np.maximum(chdtrc(freedom, statistic), 1e-300)))


def bonferroni_bar(candidates: float) -> float:
    """The −log p that one of so many terms must reach."""
    return math.log(candidates / TERM_SIGNIFICANCE)


class Statistics(NamedTuple):
    """A term's χ² against the actions, and against the outcome."""

    of_actions: float
    freedom: float
    of_outcome: float
    columns: int
    steps: float  # effective

    def merit(self, candidates: float) -> float:
        """Above 0 if the term is wanted.

        It is wanted if it surely predicts the actions. It is also wanted if it surely predicts the
        outcome, and is unbalanced enough in this log to move an estimate.
        """
        bar = bonferroni_bar(candidates)
        evidence = float(minus_log_p(self.of_actions, self.freedom))
        if evidence > bar:
            return 1 + (evidence - bar) / self.columns**0.05  # of two near equals, the simpler
        squared_shift = self.of_actions / max(self.freedom, 1) * self.of_outcome / self.steps
        predicts_outcome = minus_log_p(self.of_outcome, self.columns) > bar
        unbalanced = evidence > -math.log(SMALL_SHARE) and squared_shift > NEGLIGIBLE_SHIFT**2
        return evidence / bar if predicts_outcome and unbalanced else 0.0


def weighted_gram(basis: Array, weights: Array) -> Array:
    """basis diag(weights) basisᵀ, with no copy of the whole basis."""
    gram = np.zeros((len(basis), len(basis)))
    for piece in pieces(len(weights)):
        own = basis[:, piece]
        gram += (own * weights[piece].astype(basis.dtype)) @ own.T
    return gram


class ScoreTest:
    """Against one part of a fit, and against the outcome.

    Each χ² is divided by its design effect (Rao and Scott, 1981).
    """

    def __init__(self, residuals: Residuals, outcome: Array, units: Units) -> None:
        self.residuals = residuals
        self.outcome = outcome
        self.units = units
        self.weights = units.step_weights
        self.variances = np.broadcast_to(residuals.variances, residuals.slopes.shape)

    @cached_property
    def _projection(self) -> tuple[Array, Array]:
        weights = self.weights.times(self.variances.sum(axis=0))
        gram = weighted_gram(self.residuals.basis, weights)
        return weights, np.linalg.pinv(gram, 1e-10, hermitian=True)

    def statistics(self, columns: Array) -> Statistics:
        """Of (k, N) columns."""
        slopes, _, basis, freedom = self.residuals
        steps = self.weights.effective
        new = self._beyond_the_basis(columns)
        if not len(new):
            return Statistics(0.0, 1, 0.0, 1, steps)
        of_actions = 0.0
        for slope, variance in zip(slopes, self.variances, strict=True):
            # Either variance alone is too small for some rare action or heavy tail.
            by_model = self._chi_square(new, slope, variance)
            empirical = self._chi_square(new, slope, slope**2)
            of_actions += min(by_model, empirical) / self._design_effect(new, slope)
        of_actions *= freedom / len(slopes)
        of_outcome = 0.0
        if minus_log_p(of_actions, freedom * len(new)) > -math.log(SMALL_SHARE):  # else it is moot
            plain = _beyond_whitened(columns, basis, self.weights)
            of_outcome = self._chi_square(plain, self.outcome, self.outcome**2)
            of_outcome /= self._design_effect(new, self.outcome)
        return Statistics(of_actions, freedom * len(new), of_outcome, len(new), steps)

    def _beyond_the_basis(self, columns: Array) -> Array:
        """Orthonormal columns for what the fit cannot express already."""
        weights, inverse = self._projection
        basis = self.residuals.basis
        sizes = np.sqrt(columns**2 @ weights)[:, None]
        new = columns / np.where(sizes > 0, sizes, 1)
        new -= (new * weights) @ basis.T @ inverse @ basis
        strengths, axes = np.linalg.eigh(weighted_gram(new, weights))
        kept = strengths > 1e-7
        return (axes[:, kept] / np.sqrt(strengths[kept])).T @ new

    def _design_effect(self, columns: Array, slope: Array) -> float:
        return self.units.design_effect(columns * slope) if self.units.has_design_effect else 1.0

    def _chi_square(self, columns: Array, slope: Array, variance: Array) -> float:
        score = columns @ self.weights.times(slope)
        gram = weighted_gram(columns, self.weights.times(variance))
        return float(score @ np.linalg.pinv(gram, 1e-9, hermitian=True) @ score)


def _beyond_whitened(values: Array, basis: Array, weights: CaseWeights) -> Array:
    """Less their regression on a basis that is orthonormal under these weights."""
    return values - (weights.times(values) @ basis.T / weights.total) @ basis


def outcome_residuals(outcome: Array, of_mean: Residuals, weights: CaseWeights) -> Array:
    """What the fit's terms and the action leave unexplained of the outcome, with variance 1."""
    slopes, _, basis, _ = of_mean
    left = _beyond_whitened(outcome, basis, weights)
    weighted = weights.times(slopes)
    left -= np.linalg.lstsq(weighted @ slopes.T, weighted @ left, rcond=1e-9)[0] @ slopes
    spread = weights.deviation(left)
    return left / spread if spread > 1e-9 * np.abs(outcome).max() else np.zeros_like(left)
