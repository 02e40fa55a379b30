"""A rough score test of every candidate at once, to pick the few that get an exact one."""

import math
from collections.abc import Iterator

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.models.behavior.base import Residuals
from ris_lightning.models.behavior.selection import terms
from ris_lightning.models.behavior.selection.significance import SIGNIFICANCE, SUGGESTIVE, surprise
from ris_lightning.models.behavior.selection.terms import PIECE, Term
from ris_lightning.models.behavior.selection.variables import BINS, SAMPLE, Variable

MOST_PAIRED = 300
PAIRING_BUDGET = 2e10  # multiplications in one round's test of all pairs
FINALISTS = 3  # from each family
LEEWAY = 0.6  # the rough test overstates variances, so this share of the bar is enough


class Screen:
    def __init__(self, variables: list[Variable], outputs: int) -> None:
        self.variables, self.steps = variables, len(variables[0].values)
        affordable = math.isqrt(int(PAIRING_BUDGET / self.steps / (outputs + 1)))
        self.most_paired = max(10, min(MOST_PAIRED, affordable))
        self._sample = slice(None, None, 2 * (self.steps // (2 * SAMPLE)) + 1)

    @property
    def candidates(self) -> int:
        return BINS * len(self.variables) + min(len(self.variables), self.most_paired) ** 2

    def finalists(self, residuals: Residuals, outcome: Array) -> Iterator[Term]:
        slopes = residuals.slopes
        sizes = np.sqrt(np.einsum("an,an->a", slopes, slopes) / self.steps)[:, None]
        rows = np.vstack([slopes / np.where(sizes > 0, sizes, 1), outcome])
        rows -= rows.mean(axis=1, keepdims=True)
        free = residuals.freedom
        alone = [self._alone(variable, rows, free) for variable in self.variables]
        promise = np.array([best for best, _, _ in alone])
        for place in _best(promise):
            variable = self.variables[place]
            yield terms.linear(variable)
            yield from terms.shapes(variable, alone[place][1], rows[:-1])
        # Where there are too many to pair, those that move the outcome matter most.
        ranked = np.argsort([-relevance for _, _, relevance in alone], kind="stable")
        paired = [self.variables[place] for place in np.sort(ranked[: self.most_paired])]
        first, second = np.triu_indices(len(paired))
        for family, squares in zip(
            (terms.product, terms.quadrants), self._pairs(paired, rows), strict=True
        ):
            for place in _best(self._promise(squares[:, first, second], free)):
                yield family(paired[first[place]], paired[second[place]])

    def _promise(self, squares: Array, free: int, columns: int = 1) -> Array:
        """From (outputs + 1, ...) squared z-scores: above 0 where an exact test is worth making."""
        statistic = squares[:-1].sum(axis=0) * free / (len(squares) - 1)
        bar = LEEWAY * math.log(self.candidates / SIGNIFICANCE)
        own = surprise(statistic, free * columns)
        moves = statistic / free / columns * squares[-1] / self.steps > 0.1
        moves &= (own > -LEEWAY * math.log(SUGGESTIVE)) & (surprise(squares[-1], columns) > bar)
        return np.where((own > bar) | moves, own + bar * moves, 0)

    def _alone(self, variable: Variable, rows: Array, free: int) -> tuple[float, int, float]:
        """A variable's promise, its best edge for a step, and its bearing on the outcome."""
        totals = variable.sums(None, *rows)
        counts, sums = totals[0], totals[1:]
        seen = variable.values[self._sample].astype(np.float64)
        standard = (seen - seen.mean()) / (seen.std() or 1)
        lean = np.bincount(variable.bins[self._sample], standard, len(counts)).cumsum()[:-1]
        share = counts.cumsum()[:-1] / self.steps
        variance = share * (1 - share)
        if variable.fitted:  # a line has taken part of any step already
            variance = np.maximum(variance - (lean / len(seen)) ** 2, 0.05 * variance)
        squares = sums.cumsum(axis=1)[:, :-1] ** 2 / (self.steps * variance).clip(min=1)
        steps = self._promise(squares, free)
        by_bin = (sums**2 / counts.clip(min=1)).sum(axis=1)
        bins = self._promise(by_bin, free, len(counts) - 1)
        promise = max(float(steps.max()), float(bins))
        return promise, int(squares[:-1].sum(axis=0).argmax()), float(by_bin[-1])

    def _pairs(self, paired: list[Variable], rows: Array) -> Iterator[Array]:
        """(rows, variables, variables) squared z-scores of products, and of quadrants."""
        sample = np.array([v.values[self._sample] for v in paired], dtype=np.float64)
        mean, deviation = sample.mean(axis=1, keepdims=True), sample.std(axis=1, keepdims=True)
        deviation[deviation == 0] = 1
        middles = np.array([[v.edges[len(v.edges) // 2]] for v in paired])
        above = (sample > middles).mean(axis=1, keepdims=True)

        def both(values: Array) -> tuple[Array, Array]:
            halves = (values > middles) - above.astype(np.float32)
            return ((values - mean) / deviation).astype(np.float32), halves

        scores, weights = (
            np.zeros((2, len(rows), len(paired), len(paired))),
            rows.astype(np.float32),
        )
        for at in range(0, self.steps, PIECE):
            piece = both(np.array([v.values[at : at + PIECE] for v in paired]))
            for family, z in zip(scores, piece, strict=True):
                for score, weight in zip(family, weights[:, at : at + PIECE], strict=True):
                    score += (z * weight) @ z.T
        for family, z in zip(scores, both(sample), strict=True):
            squares = z * z
            variance = squares @ squares.T / z.shape[1] - (z @ z.T / z.shape[1]) ** 2
            yield family**2 / (self.steps * variance).clip(min=1)


def _best(promise: Array) -> list[int]:
    return [int(at) for at in np.argsort(-promise, kind="stable")[:FINALISTS] if promise[at] > 0]
