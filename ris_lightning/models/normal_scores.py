"""Features made about normal, so that neither their units nor their skew matter."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ris_lightning.arrays import Array

KNOTS = 48
GRID_CELLS = 2048


class NormalScores(NamedTuple):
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
        for own, column, knots in zip(scores, numbers.T, self.knots, strict=True):
            own[:] = interpolated(column, *knots)
        return scores


def interpolated(x: Array, knots: Array, heights: Array) -> Array:
    """As `np.interp`, whose search for each point's knots takes most of its time.

    Most cells of an even grid hold no knot, so the line of a point in one is known at once.
    """
    if len(x) < 2 * GRID_CELLS or len(knots) < 3:
        return np.interp(x, knots, heights)
    scale = GRID_CELLS / (knots[-1] - knots[0])
    places = (knots - knots[0]) * scale
    levels = np.interp(np.arange(GRID_CELLS + 2), places, heights)
    slopes = np.diff(levels)
    slopes[places[1:-1].astype(np.intp)] = np.nan
    intercepts = levels[:-1] - slopes * np.arange(len(slopes))
    found = np.subtract(x, knots[0], dtype=np.float64)
    found *= scale
    cells = found.clip(0, GRID_CELLS, out=found).astype(np.intp)
    found *= slopes.take(cells, mode="clip")
    found += intercepts.take(cells, mode="clip")
    rest = np.flatnonzero(np.isnan(found))
    found[rest] = np.interp(x[rest], knots, heights)
    return found


def bends(scores: Array) -> Array:
    """(p, N) to (3p, N): a kink in the middle of each, and one towards each tail."""
    upper = 2 * (scores - 0.8).clip(min=0)
    lower = 2 * (scores + 0.8).clip(max=0)
    return np.vstack([np.abs(scores) - 0.8, upper, lower])
