"""What is kept of a batch. Those of two batches add up to what would be kept of both."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from ris_lightning.arrays import Array


def added(first: Any, second: Any) -> Any:
    """None is nothing. So is a key that a dict lacks, and what a shorter array lacks at its end."""
    if first is None or second is None:
        return second if first is None else first
    if isinstance(first, dict):
        return {key: added(first.get(key), second.get(key)) for key in first | second}
    if isinstance(first, list):
        return [added(*pair) for pair in zip(first, second, strict=True)]
    if isinstance(first, np.ndarray) and first.shape != second.shape:
        shorter, longer = sorted((first, second), key=lambda own: own.shape[-1])
        total = longer.copy()
        total[..., : shorter.shape[-1]] += shorter
        return total
    with np.errstate(invalid="ignore", over="ignore"):
        return first + second


@dataclass(frozen=True, eq=False)
class Tally:
    """Its fields add up one by one."""

    def __add__(self, other: Self) -> Self:
        names = (part.name for part in fields(self))
        return replace(self, **{n: added(getattr(self, n), getattr(other, n)) for n in names})


@dataclass(frozen=True)
class Extremes:
    least: float
    most: float

    @classmethod
    def of(cls, values: Array) -> "Extremes":
        return cls(float(values.min(initial=np.inf)), float(values.max(initial=-np.inf)))

    def __add__(self, other: "Extremes") -> "Extremes":
        return Extremes(min(self.least, other.least), max(self.most, other.most))


@dataclass(frozen=True, eq=False)
class Largest:
    values: Array  # in no order
    size: int

    @classmethod
    def of(cls, values: Array, size: int) -> "Largest":
        return cls(
            np.partition(values, -size)[-size:].copy() if len(values) > size else values, size
        )

    def __add__(self, other: "Largest") -> "Largest":
        return Largest.of(np.r_[self.values, other.values], self.size)


@dataclass(frozen=True, eq=False)
class Distinct:
    keys: Array | None  # in rising order; None once there are too many
    most: int

    @classmethod
    def of(cls, keys: Array, most: int) -> "Distinct":
        distinct = np.unique(keys)
        return cls(distinct if len(distinct) <= most else None, most)

    def __add__(self, other: "Distinct") -> "Distinct":
        if self.keys is None or other.keys is None:
            return Distinct(None, self.most)
        return Distinct.of(np.r_[self.keys, other.keys], self.most)
