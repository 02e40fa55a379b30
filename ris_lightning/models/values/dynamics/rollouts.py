"""Running a policy in the learnt system."""

import math
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.models.values.dynamics.system import LearntSystem, Outcome
from ris_lightning.models.values.dynamics.transitions import MEMBERS, Transitions
from ris_lightning.policies.acting import Actor
from ris_lightning.units import proportional_rows, sample_rows

ROLLOUT_STEPS = 100_000  # for each member, at the log's mean length
ROLLOUT_BOUNDS = 200, 4_000
FEWEST_FOLLOWED = 100  # rollouts of each member whose steps are kept
FOLLOWED_STEPS = 15_000  # or as many as make so many steps
MOST_FOLLOWED_CELLS = 3_000_000


class Visits(NamedTuple):
    """Steps of some rollouts."""

    times: Array
    shares: Array  # each one's weight in the value: its discount, over the number of rollouts
    situations: Array
    acted: Array
    rewards: Array
    ended: Array
    following: Array
    pinned: Array

    @classmethod
    def joined(cls, parts: "list[Visits]") -> "Visits":
        return cls(*(np.concatenate(own) for own in zip(*parts, strict=True)))


class Rollouts(NamedTuple):
    returns: Array  # (members, rollouts)
    starts: Array  # (rollouts,) the logged episode that each began as
    visits: Visits
    unfinished: float  # the share still running when the horizon came
    early_returns: Array  # over as many steps as the longest logged episode

    @property
    def values(self) -> Array:
        """(members,)"""
        return self.returns.mean(axis=1)


def roll_out(system: LearntSystem, actor: Actor, gamma: float) -> Rollouts:
    """In each member. Every policy meets the same random numbers, or `luck`."""
    starts = _starts(system.log)
    runs = [_in_member(system, member, actor, starts, gamma) for member in range(MEMBERS)]
    return Rollouts(
        np.array([run.returns for run in runs]),
        starts,
        Visits.joined([run.visits for run in runs]),
        float(np.mean([run.unfinished for run in runs])),
        np.array([run.early_returns for run in runs]),
    )


def _starts(log: Transitions) -> Array:
    """Every logged start equally often, if there are not too many."""
    count = len(log.episodes)
    wanted = np.clip(ROLLOUT_STEPS * count // log.episodes.steps, *ROLLOUT_BOUNDS)
    if (weights := log.units.weights.given) is not None:
        return proportional_rows(weights, wanted, log.units.seed)
    if count > wanted and count < log.episodes.steps:
        return np.arange(count)[sample_rows(count, wanted, log.units.seed)]
    return np.tile(np.arange(count), max(1, wanted // count))


def _followed(log: Transitions, count: int, member: int) -> Array:
    """Marks the rollouts whose steps are kept."""
    length = log.episodes.steps / len(log.episodes)
    affordable = MOST_FOLLOWED_CELLS / (length * max(log.situations.shape[1], 1))
    wanted = math.ceil(min(max(FOLLOWED_STEPS / length, FEWEST_FOLLOWED), affordable))
    marks = np.zeros(count, dtype=bool)
    marks[sample_rows(count, wanted, log.units.seed + member)] = True
    return marks


class _Step(NamedTuple):
    system: LearntSystem
    member: int
    situations: Array
    acted: Array
    memory: Array
    luck: Array

    def outcome(self, going_on: float) -> Outcome:
        """Where the clock may stop the episode, the reward is partly that of a last step."""
        outcome = self._draw(final=going_on == 0)
        if not 0 < going_on < 1:
            return outcome
        last = self._draw(final=True).rewards
        return outcome._replace(rewards=going_on * outcome.rewards + (1 - going_on) * last)

    def _draw(self, final: bool) -> Outcome:
        inputs = self.system.log.inputs(self.situations, self.acted, self.memory, final)
        return self.system.draw(self.member, self.situations, inputs, self.luck)


def _in_member(
    system: LearntSystem, member: int, actor: Actor, starts: Array, gamma: float
) -> Rollouts:
    log = system.log
    count = len(starts)
    rng = np.random.default_rng([log.units.seed, member])
    situations = log.situations[log.episodes.offsets[starts]]
    running = np.arange(count)
    followed = _followed(log, count, member)
    memory = np.zeros_like(log.memory(log.acted[:1], log.changes[:1])).repeat(count, axis=0)
    returns = early = np.zeros(count)
    visits = []
    discount = 1.0
    longest = log.episodes.lengths.max()
    for time, going_on in enumerate(log.horizon.going_on):
        # Drawn for every rollout, so that one ending early does not shift the others' luck.
        luck = system.luck(rng, count)[running]
        chance = actor.noise(rng, count)[running]
        acted = log.scaled_actions(actor.act(log.moment(situations, time, starts[running]), chance))
        step = _Step(system, system.member_at(member, time), situations, acted, memory, luck)
        outcome = step.outcome(going_on)
        returns[running] += discount * outcome.rewards
        early = returns.copy() if time < longest else early
        share = discount / (MEMBERS * followed.sum())
        visits.append(_visits(time, share, situations, acted, outcome, followed[running]))
        goes = ~outcome.ended
        memory = log.memory(acted, log.scaled_changes(situations, outcome.following))[goes]
        situations = outcome.following[goes]
        running = running[goes]
        discount *= gamma * going_on
        if not len(running) or (discount < 1e-6 and going_on):
            running = running[:0]
            break
    return Rollouts(returns, starts, Visits.joined(visits), len(running) / count, early)


def _visits(
    time: int, share: float, situations: Array, acted: Array, outcome: Outcome, kept: Array
) -> Visits:
    count = int(kept.sum())
    steps = (own[kept] for own in (situations, acted, *outcome))
    return Visits(np.full(count, time), np.full(count, share), *steps)
