"""The value of still running at each step. It needs nothing of the target.

With it, `wdr` is `wpdis` made indifferent to a constant in the final reward.
"""

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.episodes import Episodes, cut_steps
from ris_lightning.models.values.base import ValueProblem


def baseline_values(problem: ValueProblem) -> tuple[Array, Array]:
    return baseline_of(problem.episodes, problem.gamma)


def baseline_of(episodes: Episodes, gamma: float) -> tuple[Array, Array]:
    times, whole = episodes.times, ~cut_steps(episodes)
    counts = np.bincount(times, whole).clip(min=1)
    earned = np.bincount(times, whole * episodes.rewards) / counts
    going_on = np.r_[np.bincount(times)[1:], 0] / counts
    value = np.zeros(len(counts) + 1)
    for time in reversed(range(len(counts))):
        value[time] = earned[time] + gamma * going_on[time] * value[time + 1]
    return value[times], value[times]
