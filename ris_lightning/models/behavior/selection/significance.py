"""When a term is worth adding."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from ris_lightning.arrays import Array

SIGNIFICANCE = 0.01  # the chance that a right fit gains any term, over all the candidates
SUGGESTIVE = 0.05
LEAST_SHIFT = 0.5  # standard errors of an estimate
ORDER_HANDICAP = 100  # so that shuffling a table's rows all but never changes its report


def surprise(statistic: Array | float, freedom: Array | float) -> Array:
    """−log p of a χ² statistic. Where p underflows, Chernoff's bound stands in."""
    ratio = np.maximum(statistic / np.maximum(freedom, 1e-9), 1)
    bound = freedom * (ratio - 1 - np.log(ratio)) / 2
    return np.maximum(bound, -np.log(np.maximum(chdtrc(freedom, statistic), 1e-300)))


class Trial(NamedTuple):
    """A term's χ² against the actions, and against the outcome."""

    statistic: float
    freedom: float
    outcome_statistic: float
    columns: int
    steps: int

    def merit(self, candidates: float) -> float:
        """Above 0 if the term is wanted.

        It is wanted if it surely predicts the actions. It is also wanted if it surely predicts the
        outcome, and is unbalanced enough in this log to move an estimate.
        """
        bar = math.log(candidates / SIGNIFICANCE)
        own = float(surprise(self.statistic, self.freedom))
        if own > bar:
            return 1 + (own - bar) / self.columns**0.05  # of two near equals, the simpler
        shift = self.statistic / max(self.freedom, 1) * self.outcome_statistic / self.steps
        matters = surprise(self.outcome_statistic, self.columns) > bar and shift > LEAST_SHIFT**2
        return own / bar if matters and own > -math.log(SUGGESTIVE) else 0.0
