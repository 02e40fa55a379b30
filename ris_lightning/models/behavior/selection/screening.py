"""A rough score test of every candidate at once, to pick the few that get an exact one."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array, pieces
from ris_lightning.case_weights import CaseWeights
from ris_lightning.models.behavior import terms
from ris_lightning.models.behavior.base import Residuals
from ris_lightning.models.behavior.selection.score_test import bonferroni_bar, minus_log_p
from ris_lightning.models.behavior.terms import Term
from ris_lightning.models.binned import BINS, Variable
from ris_lightning.thresholds import SMALL_SHARE

PAIRING_BUDGET = 2e10  # multiplications in one round's test of all pairs
FINALISTS = 3  # among the lone variables, among the products, and among the quadrants
LEEWAY = 0.6  # the rough test overstates variances, so this share of the bar is enough


class _Alone(NamedTuple):
    """The rough test of one variable."""

    promise: float  # above 0 if an exact test is worth making
    edge: int  # where a step would help most
    relevance: float  # to the outcome


class Screen:
    def __init__(self, variables: list[Variable], outputs: int, weights: CaseWeights) -> None:
        self.variables = variables
        self.weights = weights
        self.steps = weights.total
        affordable = math.isqrt(int(PAIRING_BUDGET / weights.rows / (outputs + 1)))
        self.most_paired = int(np.clip(affordable, 10, 300))

    @property
    def candidates(self) -> int:
        return BINS * len(self.variables) + min(len(self.variables), self.most_paired) ** 2

    def finalists(self, residuals: Residuals, outcome: Array) -> Iterator[Term]:
        slopes = residuals.slopes
        sizes = np.sqrt(np.einsum("an,an->a", self.weights.times(slopes), slopes) / self.steps)
        # A row for each output, and a last one for the outcome: standardised, and then weighted.
        rows = np.vstack([slopes / np.where(sizes > 0, sizes, 1)[:, None], outcome])
        rows -= self.weights.mean(rows)[:, None]
        rows = self.weights.times(rows)
        alone = [self._alone(variable, rows, residuals.freedom) for variable in self.variables]
        for place in _best(np.array([each.promise for each in alone])):
            variable = self.variables[place]
            yield terms.linear(variable)
            yield from terms.bends(variable, alone[place].edge, rows[:-1])
        # Where there are too many to pair, those that move the outcome matter most.
        ranked = np.argsort([-each.relevance for each in alone], kind="stable")
        paired = [self.variables[place] for place in np.sort(ranked[: self.most_paired])]
        first, second = np.triu_indices(len(paired))
        forms = terms.product, terms.quadrants
        for form, squares in zip(forms, self._pairs(paired, rows), strict=True):
            for place in _best(self._promise(squares[:, first, second], residuals.freedom)):
                yield form(paired[first[place]], paired[second[place]])

    def _promise(self, squares: Array, freedom: int, columns: int = 1) -> Array:
        """From (outputs + 1, ...) squared z-scores: above 0 where an exact test is worth making."""
        of_outcome = squares[-1]
        statistic = squares[:-1].sum(axis=0) * freedom / (len(squares) - 1)
        bar = LEEWAY * bonferroni_bar(self.candidates)
        evidence = minus_log_p(statistic, freedom * columns)
        moves = statistic / freedom / columns * of_outcome / self.steps > 0.1
        moves &= evidence > -LEEWAY * math.log(SMALL_SHARE)
        moves &= minus_log_p(of_outcome, columns) > bar
        return np.where((evidence > bar) | moves, evidence + bar * moves, 0)

    def _alone(self, variable: Variable, rows: Array, freedom: int) -> _Alone:
        totals = variable.sums(variable.values, [self.weights.given, *rows])
        counts = totals[0]
        sums = totals[1:]
        share = counts.cumsum()[:-1] / self.steps
        variance = share * (1 - share)
        if variable.fitted:  # a line has taken part of any step already
            seen = variable.values[variable.sample].astype(np.float64)
            standard = (seen - seen.mean()) / (seen.std() or 1)
            by_bin = np.bincount(variable.bins[variable.sample], standard, len(counts))
            covariance = by_bin.cumsum()[:-1] / len(seen)
            variance = np.maximum(variance - covariance**2, 0.05 * variance)
        of_steps = sums.cumsum(axis=1)[:, :-1] ** 2 / (self.steps * variance).clip(min=1)
        of_bins = (sums**2 / counts.clip(min=1)).sum(axis=1)
        promise = max(
            float(self._promise(of_steps, freedom).max()),
            float(self._promise(of_bins, freedom, len(counts) - 1)),
        )
        return _Alone(promise, int(of_steps[:-1].sum(axis=0).argmax()), float(of_bins[-1]))

    def _pairs(self, paired: list[Variable], rows: Array) -> Iterator[Array]:
        """(rows, variables, variables) squared z-scores of products, and of quadrants."""
        sample = np.array([v.values[v.sample] for v in paired], dtype=np.float64)
        mean = sample.mean(axis=1, keepdims=True)
        deviation = sample.std(axis=1, keepdims=True)
        deviation[deviation == 0] = 1
        middles = np.array([[variable.middle] for variable in paired])
        above = (sample > middles).mean(axis=1, keepdims=True)

        def factors(values: Array) -> tuple[Array, Array]:
            halves = (values > middles) - above.astype(np.float32)
            return ((values - mean) / deviation).astype(np.float32), halves

        scores = np.zeros((2, len(rows), len(paired), len(paired)))
        weights = rows.astype(np.float32)
        for piece in pieces(self.weights.rows):
            own = factors(np.array([variable.values[piece] for variable in paired]))
            for of_form, z in zip(scores, own, strict=True):
                for score, weight in zip(of_form, weights[:, piece], strict=True):
                    score += (z * weight) @ z.T
        for of_form, z in zip(scores, factors(sample), strict=True):
            squares = z * z
            variance = squares @ squares.T / z.shape[1] - (z @ z.T / z.shape[1]) ** 2
            yield of_form**2 / (self.steps * variance).clip(min=1)


def _best(promise: Array) -> list[int]:
    return [int(at) for at in np.argsort(-promise, kind="stable")[:FINALISTS] if promise[at] > 0]
