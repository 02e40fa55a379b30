"""The states or actions of one log, numbered so that they can be found again in any other."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ris_lightning.arrays import Array, dense_codes
from ris_lightning.labels import places_in


@dataclass(frozen=True, eq=False)
class Codebook:
    codes: Array  # those that occur, in rising order
    labels: tuple[str, ...] | None  # the log's own, for every code

    @classmethod
    def of(cls, codes: Array, labels: tuple[str, ...] | None) -> "Codebook":
        if codes.max() > 4 * len(codes):  # a count for every code would take too much memory
            return cls(np.unique(codes), labels)
        return cls(np.flatnonzero(np.bincount(codes)), labels)

    def __len__(self) -> int:
        return len(self.codes)

    @cached_property
    def names(self) -> tuple[str, ...]:
        if self.labels is None:
            return tuple(map(str, self.codes))
        return tuple(self.labels[code] for code in self.codes)

    def places(self, codes: Array, labels: tuple[str, ...] | None) -> Array:
        """Each code's place in the book, or −1 for one that is new."""
        if labels != self.labels:
            return recoded(codes, labels, self.names)
        has_no_gaps = self.codes[-1] == len(self) - 1
        if has_no_gaps and codes.max() < len(self):
            return codes
        theirs = Codebook.of(codes, labels).codes
        places = np.searchsorted(self.codes, theirs).clip(max=len(self) - 1)
        return np.where(self.codes[places] == theirs, places, -1)[dense_codes(codes)]


def recoded(codes: Array, labels: tuple[str, ...] | None, known: tuple[str, ...]) -> Array:
    """Each code's place among the known labels, or −1."""
    return places_in(known, Codebook.of(codes, labels).names)[dense_codes(codes)]
