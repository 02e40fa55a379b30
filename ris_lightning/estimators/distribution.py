"""The target's distribution of returns, from the weighted episodes."""

import numpy as np

from ris_lightning.arrays import Array

QUANTILES = 0.1, 0.25, 0.5, 0.75, 0.9
TAILS = 0.1, 0.25
FEWEST_IN_A_TAIL = 5  # effective episodes, among the very ones that make the tail


def return_distribution(returns: Array, log_weights: Array) -> dict[str, dict[str, float]]:
    """Quantiles, and the mean of each lower tail (CVaR). `returns` must be in rising order.

    A level is left out if too few effective episodes lie beyond it.
    """
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    below = weights.cumsum()

    def tail(level: float) -> Array:
        """Each episode's weight within the lowest `level`, or beyond it if that is the smaller."""
        inside = (level - (below - weights)).clip(0, weights)
        return inside if level <= 0.5 else weights - inside

    def is_supported(level: float) -> bool:
        part = tail(level)
        return bool(part.sum() ** 2 >= FEWEST_IN_A_TAIL * (part @ part))

    levels = [level for level in QUANTILES if is_supported(level)]
    return {
        "quantiles": {str(q): float(returns[np.searchsorted(below, q - 1e-12)]) for q in levels},
        "cvar": {str(q): float(tail(q) @ returns / q) for q in TAILS if q in levels},
    }
