"""The target's distribution of returns, from the weighted episodes."""

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.case_weights import CaseWeights

QUANTILES = 0.1, 0.25, 0.5, 0.75, 0.9
TAILS = 0.1, 0.25
FEWEST_IN_A_TAIL = 5  # effective episodes, among the very ones that make the tail


def return_distribution(
    returns: Array, log_weights: Array, copies: CaseWeights, minimize: bool = False
) -> dict[str, dict[str, float]]:
    """Quantiles, and the mean of each worst tail (CVaR). `returns` must be in rising order.

    A level is left out if too few effective episodes lie beyond it.
    """
    if minimize:
        order = np.arange(len(returns))[::-1]
        mirrored = return_distribution(-returns[order], log_weights[order], copies.at(order))
        upper_tails = {level: 0.0 - mean for level, mean in mirrored["cvar"].items()}  # never −0
        return return_distribution(returns, log_weights, copies) | {"cvar": upper_tails}
    of_a_copy = np.exp(log_weights - log_weights.max())
    of_a_copy /= copies.sum(of_a_copy)
    weights = copies.times(of_a_copy)
    below = weights.cumsum()

    def tail(level: float) -> tuple[slice, Array]:
        """The episodes on the shorter side of this quantile, and their weights within it."""
        edge = min(int(np.searchsorted(below, level)), len(below) - 1)
        rows = slice(edge + 1) if level <= 0.5 else slice(edge, None)
        inside = (level - (below[rows] - weights[rows])).clip(0, weights[rows])
        return rows, inside if level <= 0.5 else weights[rows] - inside

    found: dict[str, dict[str, float]] = {"quantiles": {}, "cvar": {}}
    for level in QUANTILES:
        rows, part = tail(level)
        if part.sum() ** 2 >= FEWEST_IN_A_TAIL * (part @ np.minimum(part, of_a_copy[rows])):
            found["quantiles"][str(level)] = float(returns[np.searchsorted(below, level - 1e-12)])
            if level in TAILS:
                found["cvar"][str(level)] = float(part @ returns[rows] / level)
    return found
