"""A finite MDP made by counting. A cell is a state and an action.

What a step earns may depend on what follows it: a failure has its penalty, and an outcome is paid
when the time is up. So each cell has a mean reward for each fate.
"""

from functools import cached_property
from typing import Any

import numpy as np

from ris_lightning.arrays import Array, pair_codes, ratio_or_zero
from ris_lightning.episodes import Episodes
from ris_lightning.models.values.horizon import Fate, Horizon


def example_rows(codes: Array) -> Array:
    """A row that has each code. The codes must count from 0 and skip none."""
    rows = np.zeros(int(codes.max(initial=-1)) + 1, dtype=np.int64)
    rows[codes] = np.arange(len(codes))
    return rows


class CodedSteps:
    """A log's steps as cells, fates and moves. `states` (N,) must count from 0 and skip none."""

    def __init__(self, episodes: Episodes, states: Array, horizon: Horizon) -> None:
        self.episodes = episodes
        self.states = states
        self.horizon = horizon
        self.state_count = int(states.max()) + 1
        self.cells = pair_codes(states, episodes.actions)
        self.example = example_rows(self.cells)
        self.cell_count = len(self.example)
        self.state_of = states[self.example]
        self.action_of = episodes.actions[self.example]
        self.fates = horizon.fates(episodes)
        # A move is a cell and the state that followed it.
        self.moved = rows = np.flatnonzero(self.fates == Fate.WENT_ON)
        self.moves = pair_codes(self.cells[rows], states[rows + 1]) if len(rows) else rows
        of_moves = rows[example_rows(self.moves)]
        self.source = self.cells[of_moves]
        self.following = states[of_moves + 1]

    def __getstate__(self) -> dict[str, Any]:
        """A worker predicts from the cells, and needs none of the steps."""
        kept = "horizon", "state_count", "cell_count", "state_of", "action_of"
        return {name: getattr(self, name) for name in kept}

    @cached_property
    def reward_groups(self) -> Array:
        """(N,) a code for each fate and cell. A cut is no part of the system, so it goes on."""
        fates = np.where(self.fates == Fate.CUT, Fate.WENT_ON, self.fates)
        return fates.astype(np.int64) * self.cell_count + self.cells

    def by_fate(self, values: Array | None) -> Array:
        """(fates, cells) totals of (N,) values, or else counts."""
        totals = np.bincount(self.reward_groups, values, len(Fate) * self.cell_count)
        return totals.reshape(len(Fate), -1)


class CountedMDP:
    """Each cell's mean rewards, its chance of an ending, and the chances of its moves.

    weights       (N,) the times that each step counts; by default, once
    stand_ins     (N,) how many steps each move stands for, where some like it were cut
    pool_rewards  whether a cell has one mean reward whatever follows, as in the paper
    """

    def __init__(
        self,
        steps: CodedSteps,
        weights: Array | None = None,
        stand_ins: Array | None = None,
        pool_rewards: bool = False,
    ) -> None:
        self.state_of = steps.state_of
        self.source = steps.source
        self.following = steps.following
        rewards = steps.episodes.rewards
        self.counts = counts = steps.by_fate(weights)
        self.visits = counts.sum(axis=0)
        self.inner_visits = self.visits - counts[Fate.FINAL]
        self.ending = ratio_or_zero(counts[Fate.ENDED], self.inner_visits)
        totals = steps.by_fate(rewards if weights is None else weights * rewards)
        self.rewards = self._filled(ratio_or_zero(totals, counts))

        if stand_ins is not None:
            weights = stand_ins if weights is None else weights * stand_ins
        moves = np.bincount(steps.moves, None if weights is None else weights[steps.moved])
        self.followed = np.bincount(steps.source, moves, steps.cell_count)
        self.chance = ratio_or_zero(moves, self.followed[steps.source])
        self.stays = self.followed == 0  # the log never shows where it leads
        if pool_rewards:
            self.rewards[:] = ratio_or_zero(totals.sum(axis=0), self.visits)
            self.stays[:] = False

    def _filled(self, means: Array) -> Array:
        """Where a cell never met a fate, it earns its usual reward plus what the clock adds."""
        seen = self.counts > 0
        going_on = means[Fate.WENT_ON]
        # With nothing added by the clock, each of its fates would earn this.
        ending = {Fate.STOPPED: np.zeros_like(self.ending), Fate.FINAL: self.ending}
        usual = {fate: p * means[Fate.ENDED] + (1 - p) * going_on for fate, p in ending.items()}
        comparable = {fate: self.counts[fate] * seen[Fate.WENT_ON] for fate in ending}
        excess = sum(comparable[fate] @ (means[fate] - usual[fate]) for fate in ending)
        survivors = sum(comparable[fate] @ (1 - p) for fate, p in ending.items())
        if survivors > 0:
            bonus = excess / survivors
        else:
            overall = ratio_or_zero((self.counts * means).sum(axis=1), self.counts.sum(axis=1))
            met = [fate for fate in ending if seen[fate].any()]
            bonus = overall[met[-1]] - overall[Fate.WENT_ON] if met else 0.0
        at_limit = np.where(seen[Fate.STOPPED], means[Fate.STOPPED], means[Fate.FINAL])
        means[Fate.WENT_ON] = np.where(seen[Fate.WENT_ON], going_on, at_limit - bonus)
        for fate, p in ending.items():
            guess = p * means[Fate.ENDED] + (1 - p) * (means[Fate.WENT_ON] + bonus)
            means[fate] = np.where(seen[fate], means[fate], guess)
        return means

    def arrivals(self, cells: Array) -> Array:
        """(states,) where this much of each cell goes, if it goes on."""
        size = int(self.state_of.max()) + 1
        moved = np.bincount(self.following, cells[self.source] * self.chance, size)
        return moved + np.bincount(self.state_of, cells * self.stays)

    def onward(self, later: Array) -> Array:
        """(cells,) the value of going on, given each next state's discounted value."""
        moved = np.bincount(self.source, self.chance * later[self.following], len(self.visits))
        return self.rewards[Fate.WENT_ON] + moved + self.stays * later[self.state_of]

    def surviving(self, onward: Array, going_on: float) -> Array:
        """(cells,) the value of not being ended by the system, given the clock's chance."""
        if going_on == 1:
            return onward
        return going_on * onward + (1 - going_on) * self.rewards[Fate.STOPPED]

    def action_values(self, surviving: Array) -> Array:
        return surviving + self.ending * (self.rewards[Fate.ENDED] - surviving)
