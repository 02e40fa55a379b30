"""A Q function by counting: the counted MDP, solved for the target."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ris_lightning.arrays import CACHED_CELLS, Array, pair_codes
from ris_lightning.codebook import Codebook
from ris_lightning.episodes import offsets_of, states_of
from ris_lightning.labels import places_in
from ris_lightning.models.base import Fitted, Model
from ris_lightning.models.values.base import TargetedEpisodes
from ris_lightning.models.values.counted_mdp import CodedSteps, CountedMDP, example_rows
from ris_lightning.models.values.horizon import Fate, Horizon
from ris_lightning.scores import Choices


class _CodedLog:
    """What every fit to one log shares: its codes, and the target. Neither holds a reward."""

    def __init__(self, log: TargetedEpisodes, horizon: Horizon) -> None:
        episodes = log.episodes
        target = log.target
        assert isinstance(target, Choices)
        self.states = Codebook.of(states_of(episodes), episodes.state_labels)
        self.actions = target.labels
        states = self.states.places(states_of(episodes), episodes.state_labels)
        self.steps = steps = CodedSteps(episodes, states, horizon)
        examples = steps.example[example_rows(steps.state_of)]
        self._chances = target.probabilities(examples)[steps.state_of, steps.action_of]
        # For a target that looks at more than the state: by step, states and their mean chances.
        self._by_step: list[tuple[Array, Array]] = []
        rows = target.table if target.row_of is None else target.row_of
        if len(steps.moved) and not np.array_equal(rows, rows[examples][states]):
            self._by_step = list(_mean_chances(target.probabilities(), episodes.times, states))

    def chances_at(self, time: int) -> Array:
        """(cells,) the target's chance of each cell's action."""
        if time >= len(self._by_step):
            return self._chances
        states, chances = self._by_step[time]
        row_of = np.full(self.steps.state_count, -1)
        row_of[states] = np.arange(len(states))
        rows = row_of[self.steps.state_of]
        return np.where(rows >= 0, chances[rows, self.steps.action_of], self._chances)


def _mean_chances(chances: Array, times: Array, states: Array) -> Iterator[tuple[Array, Array]]:
    groups = pair_codes(times, states)
    sizes = np.bincount(groups)
    means = np.column_stack([np.bincount(groups, column) / sizes for column in chances.T])
    example = example_rows(groups)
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
        log = episodes.episodes
        target = episodes.target
        assert isinstance(target, Choices)
        states = self.coded.states.places(states_of(log), log.state_labels)
        columns = places_in(self.coded.actions, target.labels)
        states = states % (len(self.coded.states) + 1)  # a new one, at −1, is the tables' last
        order = np.argsort(log.times, kind="stable")
        starts = offsets_of(np.bincount(log.times))
        values = np.zeros((log.steps, 2))
        for first, tables in self._tables():
            start, stop = starts[np.minimum([first, first + len(tables)], len(starts) - 1)]
            rows = order[start:stop]
            places = (log.times[rows] - first) * tables.shape[1] + states[rows]
            q = tables[:, :, columns].reshape(-1, len(columns)).take(places, axis=0)
            values[rows, 0] = q[np.arange(len(rows)), log.actions[rows]]
            values[rows, 1] = np.einsum("na,na->n", target.probabilities(rows), q)
        return values

    def _tables(self) -> Iterator[tuple[int, Array]]:
        """Runs of steps, from the last: each run's first, and its Q by step, state and action.

        The last state and the last action, which −1 finds, stand for any that are new.
        """
        steps = self.coded.steps
        shape = steps.state_count + 1, len(self.coded.actions) + 1
        backward = self._backward()
        first = len(steps.horizon.going_on)
        while run := list(islice(backward, max(1, CACHED_CELLS // (shape[0] * shape[1])))):
            usual, advantages = (np.array(part[::-1]) for part in zip(*run, strict=True))
            tables = np.repeat(usual[..., None], shape[1], axis=2)
            tables[:, steps.state_of, steps.action_of] += advantages
            first -= len(run)
            yield first, tables

    def _backward(self) -> Iterator[tuple[Array, Array]]:
        """For each step from the last: the states' mean values, and the cells' advantages."""
        coded = self.coded
        mdp = self.mdp
        state_of = coded.steps.state_of
        action_of = coded.steps.action_of
        going_on = coded.steps.horizon.going_on
        size = coded.steps.state_count + 1
        state_visits = np.bincount(state_of, mdp.visits, size)
        new_states = np.flatnonzero(state_visits == 0)
        new_cells = np.flatnonzero(mdp.visits == 0)
        shares = mdp.visits / state_visits[state_of].clip(min=1e-300)
        overall_shares = mdp.visits / mdp.visits.sum()
        # One visit beside one of another action makes a half. With less, there is no contrast.
        contrasts = np.bincount(action_of, mdp.visits * (1 - shares)).clip(min=0.5)
        q = mdp.rewards[Fate.FINAL]
        for time in reversed(range(len(going_on))):
            usual = np.bincount(state_of, shares * q, size)
            usual[new_states] = overall_shares @ q
            advantages = q - usual[state_of]
            if len(new_cells) and not self.borrows:
                advantages[new_cells] = 0
            elif len(new_cells):
                gains = np.bincount(action_of, mdp.visits * advantages) / contrasts
                advantages[new_cells] = gains[action_of[new_cells]]
            yield usual, advantages
            v = usual + np.bincount(state_of, coded.chances_at(time) * advantages, size)
            q = mdp.action_values(mdp.surviving(mdp.onward(self.gamma * v), going_on[time - 1]))


@dataclass(frozen=True, eq=False)
class CountedQ(Model[TargetedEpisodes]):
    horizon: Horizon
    gamma: float
    as_in_paper: bool = False  # one mean reward a cell, and nothing borrowed from other states
    stand_ins: Array | None = None  # (N,) how many steps each stands for, where some were lost

    def fit(self, episodes: TargetedEpisodes, weights: Array) -> _TabularQ:
        return self._fitted(_CodedLog(episodes, self.horizon), weights)

    def fit_folds(
        self, episodes: TargetedEpisodes, weights: Sequence[Array]
    ) -> Iterable[_TabularQ]:
        coded = _CodedLog(episodes, self.horizon)
        return (self._fitted(coded, own) for own in weights)

    def _fitted(self, coded: _CodedLog, weights: Array) -> _TabularQ:
        step_weights = np.repeat(weights, coded.steps.episodes.lengths)
        if self.stand_ins is not None and step_weights @ self.stand_ins > 0:
            step_weights = step_weights * self.stand_ins
        mdp = CountedMDP(coded.steps, step_weights, pool_rewards=self.as_in_paper)
        return _TabularQ(coded, mdp, self.gamma, borrows=not self.as_in_paper)
