"""Cross-fitted q and v, from the learners of the reward and a backward regression of the rest.

    Q_t(s, a) = baseline_t + reward(s, a) + future_t(s, a)

The baseline is taken out first, so that Q follows a constant in the rewards exactly. One model of
the reward serves every step. What follows each step is then regressed in turn, from the last.
"""

import zlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ris_lightning.arrays import Array, derive_seed
from ris_lightning.case_weights import CaseWeights
from ris_lightning.episodes import is_sequential, rows_by_time
from ris_lightning.models.base import CrossFitted, Fitted
from ris_lightning.models.values.base import TargetedEpisodes
from ris_lightning.models.values.baseline import Baseline, StepValues
from ris_lightning.models.values.stack.cases import Cases, Inputs
from ris_lightning.models.values.stack.learners import FEWEST_STEPS, FoldedLearners, Stack
from ris_lightning.models.values.stack.options import Options, options_of
from ris_lightning.models.values.stack.regressor import Regressor
from ris_lightning.models.values.stack.ridge import Ridge
from ris_lightning.models.variables import Variables
from ris_lightning.units import Units

Futures = dict[int, Fitted[Cases]]  # by step


def _with_present(cases: Cases, rows: Array, of_rewards: Array) -> Cases:
    """These cases, with the value of their own reward as one more number. A state that lasts will
    pay again what it pays now, in a shape that a ridge could not find by itself."""
    cases = cases.select(rows)
    return replace(cases, numbers=np.c_[cases.numbers, of_rewards[rows, 1]])


def _values_of(future: Fitted[Cases], cases: Cases, options: Options) -> Array:
    return options.values(future.predict(replace(cases, actions=options.actions)))


@dataclass(frozen=True, eq=False)
class _FittedStack(Fitted[TargetedEpisodes]):
    inputs: Inputs
    baseline: StepValues
    rewards: Stack
    futures: Futures
    seed: int

    def predict(self, episodes: TargetedEpisodes) -> Array:
        log = episodes.episodes
        cases = self.inputs.cases_in(log)
        # Each batch of a log needs draws of its own, or their noise would not average out.
        seed = derive_seed(self.seed, zlib.crc32(log.actions.tobytes()))
        units = Units(log.offsets, seed=seed, case_weights=CaseWeights.of(log))
        options = options_of(log, episodes.target, units)
        of_rewards = self.rewards.values(cases, options, np.arange(log.steps))
        values = of_rewards + self.baseline.predict(log)[:, None]
        for time, rows in enumerate(rows_by_time(log) if self.futures else ()):
            if time in self.futures:
                own = _with_present(cases, rows, of_rewards)
                values[rows] += _values_of(self.futures[time], own, options.select(rows))
        return values


class StackedQ:
    """`actions` are the logged ones as the learners see them, or None for a value of the state."""

    def __init__(
        self, variables: Variables, actions: Array | None, gamma: float, regressor: Any = None
    ) -> None:
        self.episodes = episodes = variables.episodes
        self.units = variables.units
        self.inputs = Inputs.of(variables)
        self.own = None if regressor is None else Regressor(regressor, len(variables.coded))
        self.discounts = np.full(episodes.steps, float(gamma))
        self.discounts[episodes.offsets[1:] - 1] = 0
        self.baseline = StepValues(np.zeros(1))
        outcomes = episodes.rewards
        if is_sequential(episodes) and regressor is None:  # a user's may need outcomes over 0
            self.baseline = Baseline(gamma).fit(episodes, self.units.weights.values)
            usual = self.baseline.predict(episodes)
            outcomes = outcomes + self.discounts * np.roll(usual, -1) - usual
        cases = Cases.of(variables, outcomes)
        self.cases = replace(cases, actions=None if actions is None else actions[:, None])
        self.rewards = FoldedLearners(self.cases, variables, self.own)

    def values(self, options: Options) -> Array:
        """(N, 2) q and v, each step's from fits to the other folds."""
        return self.cross_fitted(options).predictions

    def cross_fitted(self, options: Options) -> CrossFitted[TargetedEpisodes]:
        found = np.zeros((self.episodes.steps, 2))
        fits: list[Fitted[TargetedEpisodes]] = []
        for fold, stack in enumerate(self.rewards.stacks(options)):
            of_episodes = self.units.weights.over_counts(self.rewards.folds[fold])
            shares = np.repeat(of_episodes, self.episodes.lengths)
            rows = np.flatnonzero(shares)
            futures: Futures = {}
            if is_sequential(self.episodes):
                of_rewards = stack.values(self.cases, options, np.arange(len(found)))
                values, futures = self._with_futures(of_rewards, options, fold)
                own = values[rows]
            else:
                own = stack.values(self.cases, options, rows)
            found[rows] += shares[rows, None] * own
            fits.append(_FittedStack(self.inputs, self.baseline, stack, futures, self.units.seed))
        found += self.baseline.predict(self.episodes)[:, None]
        return CrossFitted(found, fits, self.rewards.folds)

    def _with_futures(
        self, of_rewards: Array, options: Options, fold: int
    ) -> tuple[Array, Futures]:
        values = np.vstack([of_rewards, [0, 0]])
        futures: Futures = {}
        split = self.rewards.split
        training = split.weights.by_group(split.rows, split.folds != fold, len(of_rewards))
        for time, rows in reversed(list(enumerate(rows_by_time(self.episodes)[:-1]))):
            weights = training[rows]
            if not weights.any():
                continue
            cases = _with_present(self.cases, rows, of_rewards)
            cases = replace(cases, outcomes=self.discounts[rows] * values[rows + 1, 1])
            has_enough = weights.sum() >= FEWEST_STEPS
            learner = self.own if self.own and has_enough else Ridge(curved=has_enough)
            futures[time] = learner.fit(cases, weights)
            values[rows] += _values_of(futures[time], cases, options.select(rows))
        return values[:-1], futures
