"""Kish's factors, by which sampling weights and clusters inflate the variance of a fit's scores."""

from dataclasses import dataclass

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.tallies import Tally


@dataclass(frozen=True, eq=False)
class DesignEffects(Tally):
    """The sums behind them. The whole design effect is the product of the two."""

    weight: float
    squared_weight: float
    by_group: Array | None = None  # (2, groups of clusters) the weights, and the weighted residuals
    squared_residual: float = 0.0  # weighted before it is squared

    @classmethod
    def without_clusters(cls, weights: Array) -> "DesignEffects":
        return cls(float(weights.sum()), float(weights @ weights))

    @classmethod
    def with_clusters(cls, weights: Array, groups: Array, residuals: Array) -> "DesignEffects":
        """All are (n,). The residuals are those of the fit's first output."""
        weighted = weights * residuals
        by_group = np.array([np.bincount(groups, own) for own in (weights, weighted)])
        squared_weight = float(weights @ weights)
        return cls(float(weights.sum()), squared_weight, by_group, float(weighted @ weighted))

    @property
    def of_weights(self) -> float:
        return self.squared_weight / self.weight if self.weight else 1.0

    @property
    def of_clusters(self) -> float:
        if self.by_group is None or not self.squared_residual:
            return 1.0
        sizes, sums = self.by_group
        centred = sums - sizes * sums.sum() / sizes.sum()
        return max(float(centred @ centred) / self.squared_residual, 1.0)
