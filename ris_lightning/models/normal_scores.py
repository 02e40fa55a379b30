"""Features made about normal, so that neither their units nor their skew matter."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from ris_lightning.arrays import Array, pieces

KNOTS = 48
GRID_CELLS = 2048
FEWEST_GRIDDED = 4096  # rows, below which the grid costs more than it saves


@dataclass(frozen=True, eq=False)
class NormalScores:
    knots: list[tuple[Array, Array]]  # of each column: values, and their scores

    @classmethod
    def of(cls, numbers: Array) -> "NormalScores":
        rows = len(numbers)
        # Evenly spaced scores put enough knots in the tails.
        shares = ndtr(np.linspace(-1, 1, KNOTS) * ndtri(1 - 0.5 / rows))
        knots = []
        for column in np.sort(numbers.T, axis=1):
            values = np.unique(column[(shares * rows).astype(np.int64).clip(max=rows - 1)])
            ranks = np.searchsorted(column, values) + np.searchsorted(column, values, "right")
            scores = ndtri(ranks / (2 * rows))
            sample = np.interp(column, values, scores)
            knots.append((values, (scores - sample.mean()) / (sample.std() or 1)))
        return cls(knots)

    @property
    def can_bend(self) -> Array:
        """(p,) marks the columns of more than two values."""
        return np.array([len(values) > 2 for values, _ in self.knots], dtype=bool)

    def apply(self, numbers: Array) -> Array:
        """(N, p) to (p, N)"""
        scores = np.empty(numbers.shape[::-1], dtype=np.float32)
        if len(numbers) < FEWEST_GRIDDED or not self.knots:
            for own, column, knots in zip(scores, numbers.T, self.knots, strict=True):
                own[:] = np.interp(column, *knots)
            return scores
        for piece in pieces(len(numbers), 4 * len(self.knots)):
            scores[:, piece] = self._grid.interpolated(numbers[piece].T)
        return scores

    @cached_property
    def _grid(self) -> "Grid":
        return Grid(self.knots)

    def __getstate__(self) -> dict[str, Any]:
        """The grid is large, and is soon made again."""
        return {"knots": self.knots}


class Grid:
    """As `np.interp` for each column, whose search for a point's knots takes most of its time.

    Most cells of an even grid hold no knot, so the line of a point in one is known at once.
    """

    def __init__(self, knots: list[tuple[Array, Array]]) -> None:
        self.knots = knots
        self.origins = np.array([values[:1] for values, _ in knots], np.float64)
        spans = np.array([values[-1:] for values, _ in knots]) - self.origins
        self.scales = GRID_CELLS / np.where(spans > 0, spans, 1)
        cells = np.arange(GRID_CELLS + 2)
        self.slopes = np.empty((len(knots), GRID_CELLS + 1))
        self.intercepts = np.empty_like(self.slopes)
        for column, (values, heights) in enumerate(knots):
            places = (values - self.origins[column]) * self.scales[column]
            levels = np.interp(cells, places, heights)
            self.slopes[column] = np.diff(levels)
            self.slopes[column, places[1:-1].astype(np.intp)] = np.nan
            self.intercepts[column] = levels[:-1] - self.slopes[column] * cells[:-1]
        self.first_cells = np.arange(len(knots))[:, None] * (GRID_CELLS + 1)

    def interpolated(self, columns: Array) -> Array:
        """(p, N) to (p, N)"""
        found = np.subtract(columns, self.origins, order="C")
        found *= self.scales
        cells = found.clip(0, GRID_CELLS, out=found).astype(np.intp)
        cells += self.first_cells
        found *= self.slopes.take(cells, mode="clip")
        found += self.intercepts.take(cells, mode="clip")
        for own, column, knots in zip(found, columns, self.knots, strict=True):
            beside_a_knot = np.flatnonzero(np.isnan(own))
            own[beside_a_knot] = np.interp(column[beside_a_knot], *knots)
        return found


def bends(scores: Array) -> Array:
    """(p, N) to (3p, N): a kink in the middle of each, and one towards each tail."""
    found = np.empty((3, *scores.shape), scores.dtype)
    middle, upper, lower = found
    np.abs(scores, out=middle)
    middle -= 0.8
    np.maximum(scores - 0.8, 0, out=upper)
    np.minimum(scores + 0.8, 0, out=lower)
    found[1:] *= 2
    return found.reshape(-1, scores.shape[1])
