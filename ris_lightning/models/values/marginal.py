"""Marginalised importance sampling with RIS weights: the model of counts, solved for the target.

A cell is a state and an action. With d(c) the target's discounted visits to cell c in the model,
and n(c) the log's, the estimate is Σ_steps d(c) / n(c) × reward. No weight grows with the horizon.
"""

import math
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array, dense_codes, pair_codes
from ris_lightning.episodes import Episodes, states_of
from ris_lightning.estimators.uncertain import Uncertain
from ris_lightning.models.values.base import Modelled
from ris_lightning.models.values.counts import centred_rewards
from ris_lightning.models.values.horizon import Horizon
from ris_lightning.models.values.steadiness import Steadiness
from ris_lightning.shared import Shared

SAME = 1e-6
FEW_VISITS = 10
MOST_WORK = 3e8  # steps of the horizon × transitions
UNSEEN_REACH = 2.0  # an unseen action may be this many of the seen ones' deviations better or worse


class _Counts:
    def __init__(self, episodes: Episodes, states: Array, rewards: Array, horizon: Horizon) -> None:
        assert episodes.target_logp is not None
        self.cells = cells = pair_codes(states, episodes.actions)
        self.visits = np.bincount(cells)
        self.state_of = np.zeros(len(self.visits), dtype=np.int64)
        self.state_of[cells] = states
        self.size = int(states.max()) + 1
        chances = np.exp(episodes.target_logp)
        chance = np.bincount(cells, chances) / self.visits
        covered = np.bincount(self.state_of, chance)
        self.follows_state = np.abs(chances - chance[cells]).max() < SAME and covered.max() < 1.01
        self.unseen = np.where(covered < 1 - SAME, 1 - covered, 0)
        self.habit = self.visits / np.bincount(states)[self.state_of]
        # What the target puts on unseen actions goes to the seen ones, as the log took them.
        self.policy = chance + self.unseen[self.state_of] * self.habit
        self.policy /= np.bincount(self.state_of, self.policy)[self.state_of]
        self.reward = np.bincount(cells, rewards) / self.visits
        self.followed = np.bincount(cells, ~horizon.hidden)
        self.rows = np.flatnonzero(~(horizon.hidden | horizon.ended))
        self.pairs = (
            pair_codes(cells[self.rows], states[self.rows + 1]) if len(self.rows) else self.rows
        )
        counts = np.bincount(self.pairs)
        self.source, self.following = np.zeros((2, len(counts)), dtype=np.int64)
        self.source[self.pairs], self.following[self.pairs] = (
            cells[self.rows],
            states[self.rows + 1],
        )
        self.chance = counts / self.followed[self.source]
        self.start = np.bincount(states[episodes.offsets[:-1]], minlength=self.size) / len(episodes)
        self.blind = self.followed == 0  # seen only at a time limit, so taken to stay where it is
        if horizon.ended.any():
            self._free_traps(np.bincount(cells, horizon.ended) > 0)

    def _free_traps(self, ends: Array) -> None:
        """A few visits that happened to lead in a circle would hold the target there for ever."""
        taken = self.policy > SAME
        free = np.bincount(self.state_of, taken & ends) > 0
        while True:
            leads_out = np.bincount(self.source, free[self.following], len(taken)) > 0
            more = free | (np.bincount(self.state_of, taken & leads_out) > 0)
            if (more == free).all():
                break
            free = more
        trapped = ~free & (np.bincount(self.state_of, self.policy * self.visits) < FEW_VISITS)
        self.policy = np.where(trapped[self.state_of], self.habit, self.policy)
        self.unseen[trapped] = 1


class _Solution(NamedTuple):
    first_values: Array  # (states,)
    visits: Array  # (cells,) d(c)
    onward: Array  # (pairs,) Σ_t d_t(c) γ V_t+1(s′)
    q: Array  # (cells,) averaged over the target's times there
    unseen: float  # discounted steps on unseen actions
    unfinished: float


def _solve(counts: _Counts, horizon: Horizon, gamma: float) -> _Solution:
    c, here, visits = counts, counts.start, []
    for going_on in horizon.going_on:
        visits.append(here)
        taken = here[c.state_of] * c.policy
        moved = np.bincount(c.following, taken[c.source] * c.chance, c.size)
        here = gamma * going_on * (moved + np.bincount(c.state_of, taken * c.blind))
        if here.sum() < 1e-12:
            break
    unfinished = float(moved.sum()) if len(visits) == len(horizon.going_on) else 0.0
    value: Array = np.zeros(c.size)
    onward, blind = np.zeros(len(c.source)), 0.0
    q_sum, total = np.zeros(len(c.visits)), np.zeros(c.size)
    for time, here in reversed(list(enumerate(visits))):
        later, taken = gamma * horizon.going_on[time] * value, here[c.state_of] * c.policy
        onward += taken[c.source] * later[c.following]
        q = c.reward + np.bincount(c.source, c.chance * later[c.following], len(c.visits))
        q += c.blind * later[c.state_of]
        value = np.bincount(c.state_of, c.policy * q)
        q_sum, total = q_sum + here[c.state_of] * q, total + here
        blind += float(taken @ c.blind) * (horizon.going_on[time] > 0)
    q = q_sum / np.maximum(total, 1e-300)[c.state_of]
    unseen = float(total @ c.unseen + blind)
    return _Solution(value, total[c.state_of] * c.policy, onward, q, unseen, unfinished)


def marginal_estimate(
    episodes: Episodes, horizon: Horizon, gamma: float, shared: Shared
) -> Modelled | None:
    """None if the target looks at more than the state and the step, or takes no logged action."""
    rewards, bonus = episodes.rewards, 0.0
    if gamma == 1:
        rewards, bonus = shared.once("centred rewards", lambda: centred_rewards(episodes, True))
    states = dense_codes(states_of(episodes))
    counts = _Counts(episodes, states, rewards, horizon)
    if not counts.follows_state:
        states = pair_codes(states, episodes.times)
        counts = _Counts(episodes, states, rewards, horizon)
    if counts.unseen.min() == 1:
        return None
    if not counts.follows_state or len(horizon.going_on) * (len(counts.source) + 5e3) > MOST_WORK:
        return None
    solution, cells, firsts = _solve(counts, horizon, gamma), counts.cells, episodes.offsets[:-1]
    visits = np.maximum(solution.visits, 1e-300)

    # A step's surprise is how much more it brought than its cell does, now and later.
    surprises = np.zeros(episodes.steps)
    surprises[counts.rows] = (solution.onward / visits[counts.source])[counts.pairs]
    usual = np.bincount(cells, surprises) / np.maximum(counts.followed, 1)
    surprises -= usual[cells] * ~horizon.hidden
    surprises *= (counts.visits / np.maximum(counts.followed, 1))[cells]
    surprises += rewards - counts.reward[cells]
    weights = solution.visits / counts.visits
    started = solution.first_values[states[firsts]]
    influence = np.add.reduceat(weights[cells] * surprises, firsts)
    influence += (started - started.mean()) / len(episodes)

    error = math.sqrt(influence @ influence)
    noise, spread = _noise_and_spread(counts, solution, surprises)
    # A cell's own mean hides one visit's worth of its noise, which is all of it if it has one.
    for_rare = 1.96 * (math.sqrt(error**2 + noise * weights @ weights) - error)
    slack = for_rare + UNSEEN_REACH * spread * solution.unseen
    steps = float(solution.visits.sum())
    effective = steps**2 / float(weights**2 @ counts.visits)
    value = float(started.mean()) + bonus
    estimate = Uncertain(value, influence, min(effective, len(episodes)), slack=(slack, slack))
    diagnostics = {
        "effective_steps": effective,
        "unseen_share": solution.unseen / steps,
        "widened_share": slack / ((slack + 1.96 * error) or 1),
        "unfinished_share": solution.unfinished * horizon.open,
    }
    test = shared.once(
        ("steadiness", counts.size), lambda: Steadiness(episodes, cells, states, horizon)
    )
    leanings = (counts.policy - counts.habit) / (counts.policy + counts.habit)
    leanings -= np.bincount(counts.state_of, counts.habit * leanings)[counts.state_of]
    found = test.dependences(surprises, leanings[cells])
    return Modelled("counts", {"mis": estimate}, "mis", diagnostics, found)


def _noise_and_spread(
    counts: _Counts, solution: _Solution, surprises: Array
) -> tuple[Array, float]:
    """Each cell's likely variance, and how far the true values of one state's actions differ."""
    c, reached = counts, solution.visits > 0
    squares, freedom = np.bincount(c.cells, surprises**2), (c.visits - 1) * reached
    pooled = float(squares @ reached / max(freedom.sum(), 1))
    by_state = (np.bincount(c.state_of, squares * reached) + 5 * pooled) / (
        np.bincount(c.state_of, freedom) + 5
    )
    noise = by_state[c.state_of]
    # DerSimonian and Laird's moment estimate, taken at the top of its range.
    gaps = solution.q - np.bincount(c.state_of, c.habit * solution.q)[c.state_of]
    in_play = np.bincount(c.state_of, solution.visits)[c.state_of] > 0
    expected = noise * (1 - c.habit) * in_play
    excess = float(c.visits @ (gaps**2 * in_play) - expected.sum())
    excess = max(excess, 0) + 2 * math.sqrt(2 * expected @ expected)
    size = float(c.visits @ ((1 - c.habit) * in_play))
    if size == 0:  # no state has two actions to compare
        return noise, math.sqrt(pooled + float(np.var(solution.q))) or float(np.abs(c.reward).max())
    return noise, math.sqrt(excess / size)
