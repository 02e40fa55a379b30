"""How far a hidden cause could move an estimate, in Tan's (2006) marginal sensitivity model.

At each step, the true odds of the logged action are within a factor Γ of the fitted odds. So if its
fitted probability is p, its ratio is multiplied by between p + (1 − p)/Γ and p + (1 − p)Γ.
"""

import math

import numpy as np

from ris_lightning.arrays import Array

LARGEST_GAMMA = 100.0


class Sensitivity:
    """The extremes of `wis` over all such weights (Zhao, Small and Bhattacharya, 2019).

    `chances` (N,) holds p. For a density it is 0, which bounds the density's ratio by Γ.
    """

    def __init__(self, offsets: Array, log_weights: Array, chances: Array, returns: Array) -> None:
        self._firsts = offsets[:-1]
        self._chances = chances
        self._log_weights = log_weights
        self._order = np.argsort(returns)
        self._returns = returns[self._order]
        self._centre = self.bounds(1)[0]

    def bounds(self, gamma: float) -> tuple[float, float]:
        """The greatest gives every return above some threshold its largest weight."""
        log_least = self._log_weights_at(1 / gamma)
        log_most = self._log_weights_at(gamma)
        least = np.exp(log_least - log_most.max())
        most = np.exp(log_most - log_most.max())
        lowest = float(np.nanmin(self._means(most, least)))
        highest = float(np.nanmax(self._means(least, most)))
        return lowest, highest

    def _log_weights_at(self, odds_ratio: float) -> Array:
        """In the order of the returns, with every step's odds moved that far."""
        factors = self._chances + (1 - self._chances) * odds_ratio
        return (self._log_weights + np.add.reduceat(np.log(factors), self._firsts))[self._order]

    def _means(self, below: Array, above: Array) -> Array:
        """The weighted mean at every threshold."""

        def totals(values: Array | float) -> Array:
            onward = (above * values)[::-1].cumsum()[::-1]
            return np.r_[0, (below * values).cumsum()] + np.r_[onward, 0]

        with np.errstate(invalid="ignore", divide="ignore"):
            return totals(self._returns) / totals(1.0)

    def shifts(self, gamma: float) -> tuple[float, float]:
        low, high = self.bounds(gamma)
        return low - self._centre, high - self._centre

    def gamma_to_move(self, by: float) -> float:
        """The least Γ that can move the estimate that far, or else LARGEST_GAMMA."""
        low = math.log(1e-5)
        high = math.log(LARGEST_GAMMA - 1)
        for _ in range(14):  # bisection, to three digits of Γ − 1
            middle = (low + high) / 2
            down, up = self.shifts(1 + math.exp(middle))
            if abs(up if by > 0 else down) >= abs(by):
                high = middle
            else:
                low = middle
        return round(1 + math.exp(high), 5)
