"""One variable of a log's steps, cut into bins, which can be read again from any episodes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ris_lightning.arrays import Array, bins_among, column_scales, pair_codes
from ris_lightning.episodes import Episodes

BINS = 32
REPEATS_OF_A_CODE = 2  # of each value on average, for a number to be tried as a code
MOST_LEVELS = 24  # of a state or an action that each get a variable
Reader = Callable[[Episodes], Array]


@dataclass(frozen=True, eq=False)
class Variable:
    """Its name is only for people to read. Nothing may depend on it."""

    name: str
    values: Array  # (N,) in the user's units
    read: Reader  # the same, from any episodes
    sample: Array | slice = field(default_factory=lambda: slice(None))  # rows, for its quantiles
    fitted: bool = False  # whether a regression has it from the start
    labels: tuple[str, ...] | None = None  # set if its values are codes; −1 is then no value
    handicap: float = 1  # it needs as much evidence as one of this many times as many candidates

    def __getstate__(self) -> dict[str, Any]:
        """A worker gets what was learnt from the values, and none of them."""
        levels = self._levels[: BINS + 1]  # enough for `few_valued`
        learnt = {"edges": self.edges, "_scales": self._scales, "_levels": levels}
        return vars(self) | learnt | {"values": None, "bins": None, "sample": None}

    @cached_property
    def _levels(self) -> Array:
        return np.unique(self.values[self.sample])

    @property
    def few_valued(self) -> bool:
        return len(self._levels) <= BINS

    @cached_property
    def edges(self) -> Array:
        """Bin b holds the values above edge b − 1, up to edge b."""
        if self.few_valued:
            return self._levels[:-1]
        shares = np.arange(1, BINS) / BINS
        quantiles = np.quantile(self.values[self.sample], shares, method="lower")
        edges, repeats = np.unique(quantiles, return_counts=True)
        # A value that fills a bin has it to itself, or it would hide the rarer ones below it.
        just_below = np.searchsorted(self._levels, edges[repeats > 1]) - 1
        edges = np.union1d(edges, self._levels[just_below[just_below >= 0]])
        return edges[edges < self._levels[-1]]

    @property
    def middle(self) -> float:
        return self.edges[len(self.edges) // 2]

    @cached_property
    def bins(self) -> Array:
        return self.binned(self.values)

    def binned(self, values: Array) -> Array:
        return bins_among(self.edges, values)

    def sums(self, values: Array, weights: Sequence[Array | None]) -> Array:
        """(len(weights), levels or bins) totals. None counts the steps, and −1 comes first."""
        if self.labels is not None:
            return np.array([np.bincount(values + 1, own, len(self.labels) + 1) for own in weights])
        bins = (self.bins if values is self.values else self.binned(values)).astype(np.intp)
        return np.array([np.bincount(bins, each, len(self.edges) + 1) for each in weights])

    @cached_property
    def _scales(self) -> tuple[Array, Array]:
        return column_scales(self.values[:, None])

    def standardised(self, values: Array) -> Array:
        mean, deviation = self._scales
        return (values - mean) / deviation

    def at(self, rows: Array | slice) -> "Variable":
        return replace(self, values=self.values[rows], sample=slice(None))

    def indicators(self) -> list["Variable"]:
        """A variable for each of its commonest codes."""
        assert self.labels is not None
        counts = np.bincount(self.values + 1)[1:]
        common = np.sort(np.argsort(-counts, kind="stable")[:MOST_LEVELS])
        found = [
            replace(
                self,
                name=f"{self.name}={self.labels[code]}",
                values=1.0 * (self.values == code),
                read=partial(_indicator, self.read, code),
                labels=None,
            )
            for code in common
        ]
        return [variable for variable in found if len(variable.edges)]

    def as_codes(self, occasions: Callable[[], Array]) -> "Variable | None":
        """Each of its values as a label, as a shop's number is.

        None if they seldom recur on other (N,) occasions, like an age that lasts through an
        episode. One value that recurs often, such as 0, says nothing of the others.
        """
        sampled = self.values[self.sample]
        if not 2 < len(self._levels) <= len(sampled) / REPEATS_OF_A_CODE:
            return None
        places = np.searchsorted(self._levels, sampled)
        firsts = np.unique(pair_codes(places, occasions()[self.sample]), return_index=True)[1]
        recurrences = np.sort(np.bincount(places[firsts]))[:-1]
        if recurrences.mean() < REPEATS_OF_A_CODE:
            return None
        levels, codes = np.unique(self.values, return_inverse=True)
        read = partial(_place_among, self.read, levels)
        return replace(self, values=codes, read=read, labels=tuple(map(str, levels)), fitted=False)

    def between(self, first: int, last: int) -> str:
        """Bins `first` to `last`, in words."""
        if len(self.edges) == 1 and "=" in self.name:
            return self.name if first else self.name.replace("=", " is not ", 1)
        if self.few_valued and first == last:
            return f"{self.name} = {self._levels[first]:.4g}"
        low = f"{self.edges[first - 1]:.4g}" if first else ""
        high = f"{self.edges[last]:.4g}" if last < len(self.edges) else ""
        if low and high:
            return f"{low} < {self.name} <= {high}"
        return f"{self.name} > {low}" if low else f"{self.name} <= {high}"


def _indicator(read: Reader, code: int, episodes: Episodes) -> Array:
    return 1.0 * (read(episodes) == code)


def _place_among(read: Reader, levels: Array, episodes: Episodes) -> Array:
    values = read(episodes)
    places = np.searchsorted(levels, values).clip(max=len(levels) - 1)
    return np.where(levels[places] == values, places, -1)
