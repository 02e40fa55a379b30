"""A Q function by counting: the counted MDP, solved for the target."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ris_lightning.arrays import Array, pair_codes
from ris_lightning.codebook import Codebook
from ris_lightning.episodes import rows_by_time, states_of
from ris_lightning.labels import places_in
from ris_lightning.models.base import Fitted, Model
from ris_lightning.models.values.base import TargetedEpisodes
from ris_lightning.models.values.counted_mdp import CodedSteps, CountedMDP
from ris_lightning.models.values.horizon import Fate, Horizon
from ris_lightning.scores import Choices


class _CodedLog:
    """What every fit to one log shares: its codes, and the target. Neither holds a reward."""

    def __init__(self, log: TargetedEpisodes, horizon: Horizon) -> None:
        episodes, target = log.episodes, log.target
        assert isinstance(target, Choices)
        self.states = Codebook.of(states_of(episodes), episodes.state_labels)
        self.actions = target.labels
        states = self.states.places(states_of(episodes), episodes.state_labels)
        self.steps = steps = CodedSteps(episodes, states, horizon)
        examples = np.zeros(steps.state_count, dtype=np.int64)
        examples[steps.state_of] = steps.example
        self.chance = target.probabilities(examples)[steps.state_of, steps.action_of]
        # For a target that looks at more than the state: by step, states and their mean chances.
        self.by_step: list[tuple[Array, Array]] = []
        rows = target.table if target.row_of is None else target.row_of
        if len(steps.moved) and not np.array_equal(rows, rows[examples][states]):
            self.by_step = list(_mean_chances(target.probabilities(), episodes.times, states))


def _mean_chances(chances: Array, times: Array, states: Array) -> Iterator[tuple[Array, Array]]:
    groups = pair_codes(times, states)
    sizes = np.bincount(groups)
    means = np.column_stack([np.bincount(groups, column) / sizes for column in chances.T])
    example = np.zeros(len(sizes), dtype=np.int64)
    example[groups] = np.arange(len(groups))
    ends = np.bincount(times[example]).cumsum()[:-1]
    yield from zip(np.split(states[example], ends), np.split(means, ends), strict=True)


@dataclass(frozen=True, eq=False)
class _TabularQ(Fitted[TargetedEpisodes]):
    """An action that the log lacks in a state has that state's mean value, and a new state the mean
    of them all.

    One that only this fit lacks also gains what it gains in other states. The fits of other folds
    know its value, and `wdr` is biased by however much this one differs from theirs on average.
    """

    coded: _CodedLog
    mdp: CountedMDP
    gamma: float
    borrows: bool

    def predict(self, episodes: TargetedEpisodes) -> Array:
        log, target = episodes.episodes, episodes.target
        assert isinstance(target, Choices)
        states = self.coded.states.places(states_of(log), log.state_labels)
        columns = places_in(self.coded.actions, target.labels)
        by_time = rows_by_time(log)
        values = np.zeros((log.steps, 2))
        for time, usual, advantages in self._backward():
            if time < len(by_time):
                rows = by_time[time]
                here = states[rows]
                own = advantages[here[:, None], columns]
                values[rows, 0] = usual[here] + own[np.arange(len(rows)), log.actions[rows]]
                values[rows, 1] = usual[here] + np.einsum(
                    "na,na->n", target.probabilities(rows), own
                )
        return values

    def _backward(self) -> Iterator[tuple[int, Array, Array]]:
        """Each step's mean value by state, and its advantages by state and action.

        The last row and the last column, which −1 finds, are for states and actions that are new.
        """
        coded, mdp = self.coded, self.mdp
        state_of, action_of = coded.steps.state_of, coded.steps.action_of
        going_on = coded.steps.horizon.going_on
        state_visits = np.r_[np.bincount(state_of, mdp.visits), 0]
        size = len(state_visits)
        advantages = np.zeros((size, len(coded.actions) + 1))
        shares = mdp.visits / state_visits[state_of].clip(min=1e-300)
        contrasts = np.bincount(action_of, mdp.visits * (1 - shares)).clip(min=1e-9)
        q = mdp.rewards[Fate.FINAL]
        for time in reversed(range(len(going_on))):
            totals = np.bincount(state_of, mdp.visits * q, size)
            usual = np.full(size, totals.sum() / state_visits.sum())
            np.divide(totals, state_visits, out=usual, where=state_visits > 0)
            of_cells = np.where(mdp.visits > 0, q - usual[state_of], 0)
            if self.borrows and not mdp.visits.all():
                gains = np.bincount(action_of, mdp.visits * of_cells) / contrasts
                of_cells = np.where(mdp.visits > 0, of_cells, gains[action_of])
            advantages[state_of, action_of] = of_cells
            yield time, usual, advantages
            v = usual + np.bincount(state_of, coded.chance * of_cells, size)
            if time < len(coded.by_step):
                here, chances = coded.by_step[time]
                v[here] = usual[here] + np.einsum("na,na->n", chances, advantages[here, :-1])
            q = mdp.action_values(mdp.surviving(mdp.onward(self.gamma * v), going_on[time - 1]))


@dataclass(frozen=True, eq=False)
class CountedQ(Model[TargetedEpisodes]):
    horizon: Horizon
    gamma: float
    as_in_paper: bool = False  # one mean reward a cell, and nothing borrowed from other states

    def fit(self, episodes: TargetedEpisodes, weights: Array) -> _TabularQ:
        return self._fitted(_CodedLog(episodes, self.horizon), weights)

    def fit_folds(self, episodes: TargetedEpisodes, folds: Array) -> Iterable[_TabularQ]:
        coded = _CodedLog(episodes, self.horizon)
        return (self._fitted(coded, 1.0 * (folds != fold)) for fold in range(folds.max() + 1))

    def _fitted(self, coded: _CodedLog, weights: Array) -> _TabularQ:
        step_weights = np.repeat(weights, coded.steps.episodes.lengths)
        mdp = CountedMDP(coded.steps, step_weights, pool_rewards=self.as_in_paper)
        return _TabularQ(coded, mdp, self.gamma, borrows=not self.as_in_paper)
