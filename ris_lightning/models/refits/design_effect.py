"""How many times the variance of independent steps a log's clusters give a fit's residuals."""

from dataclasses import dataclass

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.tallies import Tally


@dataclass(frozen=True, eq=False)
class ResidualSums(Tally):
    by_group: Array | None  # (2, groups of clusters) the weights, and the weighted residuals
    squares: float

    @classmethod
    def of(cls, residuals: Array, weights: Array, groups: Array | None) -> "ResidualSums":
        """`groups` is None if the log has no clusters."""
        if groups is None:
            return cls(None, 0.0)
        weighted = weights * residuals
        by_group = np.array([np.bincount(groups, own) for own in (weights, weighted)])
        return cls(by_group, float(weighted @ weighted))

    @property
    def design_effect(self) -> float:
        if self.by_group is None or not self.squares:
            return 1.0
        sizes, sums = self.by_group
        centred = sums - sizes * sums.sum() / sizes.sum()
        return max(float(centred @ centred) / self.squares, 1.0)
