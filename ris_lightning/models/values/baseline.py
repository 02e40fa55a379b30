"""The value of still running at each step. It needs nothing of the target.

With it, `wdr` is `wpdis` made indifferent to a constant in the final reward. It is not
cross-fitted: one mean a step cannot overfit, and in-sample it keeps `wdr` exact on policy.
"""

from dataclasses import dataclass

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.case_weights import CaseWeights
from ris_lightning.episodes import Episodes, lost_steps, with_columns
from ris_lightning.models.base import Fitted, Model
from ris_lightning.tallies import Tally


@dataclass(frozen=True, eq=False)
class StepValues(Fitted[Episodes]):
    values: Array  # by step. The last, 0, is for any later one

    def predict(self, episodes: Episodes) -> Array:
        return self.values[episodes.times.clip(max=len(self.values) - 1)]


@dataclass(frozen=True, eq=False)
class StepTotals(Tally):
    """By step, and weighted."""

    steps: Array
    uncut: Array
    earned: Array  # by those that were not cut

    @classmethod
    def of(cls, episodes: Episodes, weights: Array) -> "StepTotals":
        step_weights = np.repeat(weights, episodes.lengths)
        uncut = step_weights * ~lost_steps(episodes)
        parts = step_weights, uncut, uncut * episodes.rewards
        return cls(*(np.bincount(episodes.times, own) for own in parts))

    def values(self, gamma: float) -> StepValues:
        counts = np.where(self.uncut == 0, 1, self.uncut)
        earned = self.earned / counts
        going_on = np.r_[self.steps[1:], 0] / counts
        values = np.zeros(len(counts) + 1)
        for time in reversed(range(len(counts))):
            values[time] = earned[time] + gamma * going_on[time] * values[time + 1]
        return StepValues(values)


@dataclass(frozen=True)
class Baseline(Model[Episodes]):
    gamma: float

    def fit(self, episodes: Episodes, weights: Array) -> StepValues:
        return StepTotals.of(episodes, weights).values(self.gamma)


def with_baseline(episodes: Episodes, gamma: float) -> Episodes:
    values = Baseline(gamma).fit(episodes, CaseWeights.of(episodes).values).predict(episodes)
    return with_columns(episodes, q=values, v=values)
