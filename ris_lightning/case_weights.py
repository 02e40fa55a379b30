"""What each row of a log stands for: so many identical copies, each with a sampling weight.

A sum over the log weighs a row by count × weight, and its variance by count × weight².
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ris_lightning.arrays import Array, within_groups
from ris_lightning.episodes import Episodes


@dataclass(frozen=True, eq=False)
class CaseWeights:
    """Of some episodes, or of some steps. A plain log has none, and then pays nothing for them."""

    rows: int
    counts: Array | None = None  # whole numbers above 0
    sampling: Array | None = None  # above 0, and 1 on average over the log's episodes

    @classmethod
    def of(cls, episodes: Episodes) -> "CaseWeights":
        origin = episodes.origin
        if origin is None:
            return cls(len(episodes))
        return cls(len(episodes), origin.counts, origin.sampling_weights).normalised()

    @classmethod
    def of_steps(cls, episodes: Episodes) -> "CaseWeights":
        return cls.of(episodes).repeated(episodes.lengths)

    def normalised(self) -> "CaseWeights":
        if self.sampling is None:
            return self
        scaled = self.sampling / self.sampling.max()  # so that their sum cannot overflow
        return replace(self, sampling=scaled / np.average(scaled, weights=self.counts))

    def effectively(self) -> "CaseWeights":
        """Scaled to add up to the effective size, for a model that takes weights for counts."""
        if self.sampling is None:
            return self
        return replace(self, sampling=self.sampling * (self.effective / self.total))

    def repeated(self, lengths: Array) -> "CaseWeights":
        parts = (None if own is None else np.repeat(own, lengths) for own in self._parts)
        return CaseWeights(int(lengths.sum()), *parts)

    def at(self, rows: Array | slice) -> "CaseWeights":
        size = len(np.broadcast_to(0, self.rows)[rows])
        return CaseWeights(size, *(None if own is None else own[rows] for own in self._parts))

    def of_copies(self, rows: Array | slice) -> "CaseWeights":
        """Of one copy of each of these rows."""
        return replace(self.at(rows), counts=None)

    @property
    def _parts(self) -> tuple[Array | None, Array | None]:
        return self.counts, self.sampling

    @cached_property
    def unweighted(self) -> "CaseWeights":
        """For counting what was seen, and not what it stands for."""
        return replace(self, sampling=None)

    @cached_property
    def given(self) -> Array | None:
        """Count × weight, or None if every row stands for itself alone."""
        if self.counts is None:
            return self.sampling
        return self.counts * (1.0 if self.sampling is None else self.sampling)

    @property
    def values(self) -> Array:
        return np.ones(self.rows) if self.given is None else self.given

    @cached_property
    def copies(self) -> int:
        return self.rows if self.counts is None else int(self.counts.sum())

    @cached_property
    def total(self) -> float:
        return self.rows if self.given is None else float(self.given.sum())

    @cached_property
    def effective(self) -> float:
        """Kish's effective sample size."""
        if self.sampling is None:
            return self.copies
        return self.total**2 / float(self.sum(self.sampling))

    def times(self, values: Array) -> Array:
        """(..., rows) values, each times its row's count and weight."""
        return values if self.given is None else values * self.given

    def sum(self, values: Array) -> Any:
        """Of (..., rows) values, each times its row's count and weight."""
        return values.sum(axis=-1) if self.given is None else values @ self.given

    def mean(self, values: Array) -> Any:
        return self.sum(values) / self.total

    def deviation(self, values: Array) -> float:
        return float(np.sqrt(self.mean(np.square(values - self.mean(values)))))

    def count(self, marks: Array) -> int:
        """How many copies the marked rows have."""
        return int(self.unweighted.sum(marks))

    def by_group(self, codes: Array, values: Array | None = None, size: int = 0) -> Array:
        """The sum of each group's values, or else of its weights."""
        return np.bincount(codes, self.given if values is None else self.times(values), size)

    def within_groups(self, codes: Array, values: Array) -> Array:
        return within_groups(codes, values, self.given)

    def weighted(self, values: Array) -> Array:
        """What one copy of each row adds to a sum of these values."""
        return values if self.sampling is None else values * self.sampling

    def influence(self, values: Array) -> Array:
        """Of (..., rows) centred values on their sum, scaled so that the squares add up to its
        variance: weight × √count × value."""
        return self.times_root(self.weighted(values))

    def times_root(self, influence: Array) -> Array:
        """From an influence, this gives what all of a row's copies add together."""
        return influence if self.counts is None else influence * np.sqrt(self.counts)

    def over_counts(self, values: Array, power: float = 1) -> Array:
        """(..., rows) values, each divided by this power of its row's count."""
        return values if self.counts is None else values / self.counts**power

    def log_sampling(self, log_weights: Array) -> Array:
        """Importance weights times the sampling weights, as logarithms."""
        return log_weights if self.sampling is None else log_weights + np.log(self.sampling)
