"""The values that a column of amounts may take: its grid, if it has one, and its bounds."""

from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.thresholds import NOTICEABLE_SHARE

LEAST_PILE = 3  # equal values at an end, which an unbounded amount would not give
TAILS_OF_ROOM = 3  # a tail runs from the last hundredth of the values to their end
OFF_GRID = 0.01  # of a spacing. A scaled count may have been stored in single precision
MOST_GRID_POINTS = 1_000


class Limits(NamedTuple):
    """Each is (columns,)."""

    spacing: Array  # 1 for whole numbers, and 0 where there is no grid
    origin: Array  # a point of the grid
    low: Array
    high: Array
    has_floor: Array  # whether the log piles up on `low`
    has_cap: Array

    @classmethod
    def of(cls, values: Array, reached: Array, extrapolate: bool) -> "Limits":
        """`reached` marks the rows that a step led to, since a common start is no floor.

        Unless they may `extrapolate`, all bounds are the ends of the logged values.
        """
        tails = TAILS_OF_ROOM if extrapolate else 0
        found = np.array([_of_column(own, reached, tails) for own in values.T]).reshape(-1, 6).T
        spacing, origin, low, high, has_floor, has_cap = found
        return cls(spacing, origin, low, high, has_floor > 0, has_cap > 0)

    def at(self, column: int) -> "Limits":
        return Limits(*(own[column] for own in self))

    def overshoot(self, values: Array) -> Array:
        """How far these are beyond a bound that is neither a floor nor a cap."""
        return np.maximum(
            (self.low - values) * ~self.has_floor, (values - self.high) * ~self.has_cap
        )

    def keep(self, values: Array) -> Array:
        """The nearest (rows, columns) values that are allowed."""
        on_grid = self.spacing > 0
        if on_grid.any():
            places = np.round((values - self.origin) / np.where(on_grid, self.spacing, 1))
            values = np.where(on_grid, self.origin + places * self.spacing, values)
        return values.clip(self.low, self.high)


def _of_column(column: Array, reached: Array, tails: int) -> tuple[float, ...]:
    values, places = np.unique(column, return_inverse=True)
    counts = np.bincount(places[reached], minlength=len(values))
    spacing = _spacing(values)
    has_floor = counts[0] >= max(LEAST_PILE, counts[1])
    has_cap = counts[-1] >= max(LEAST_PILE, counts[-2])
    inner_low, inner_high = np.quantile(column, [NOTICEABLE_SHARE, 1 - NOTICEABLE_SHARE])
    low = values[0] - (0 if has_floor else _room(values[0], inner_low, tails, spacing))
    high = values[-1] + (0 if has_cap else _room(-values[-1], -inner_high, tails, spacing))
    return spacing, values[0], low, high, has_floor, has_cap


def _spacing(values: Array) -> float:
    """`values` are distinct and rising."""
    span = values[-1] - values[0]
    if (values == np.round(values)).all() and span < 2**53:
        return float(np.gcd.reduce(np.diff(values).astype(np.int64)))
    gaps = np.round(span / np.diff(values).min())
    if gaps > MOST_GRID_POINTS:
        return 0.0
    places = (values - values[0]) * gaps / span
    return float(span / gaps) if np.abs(places - np.round(places)).max() < OFF_GRID else 0.0


def _room(least: float, inner: float, tails: int, spacing: float) -> float:
    """How far a rollout may go below an end that is no floor: the longer the tail, the further.

    An amount keeps its sign, since a policy may take its root or its logarithm.
    """
    room = tails * (inner - least)
    if least >= 0:
        room = min(room, least / 2)
    return room // spacing * spacing if spacing else room
