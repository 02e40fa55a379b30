"""The learnt system's errors on held-out steps, weighted to where the target goes.

Their sum corrects the value, as in double reinforcement learning (Kallus and Uehara, 2020). Their
spread gives a standard error that shrinks as the log grows.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array

from ris_lightning.arrays import Array, pieces
from ris_lightning.models.values.dynamics.basis import RIDGE, Basis, Ridge
from ris_lightning.models.values.dynamics.reweighting import Reweighting, Weighted
from ris_lightning.models.values.dynamics.rollouts import Visits
from ris_lightning.models.values.dynamics.system import LearntSystem
from ris_lightning.models.values.dynamics.transitions import MEMBERS
from ris_lightning.thresholds import LARGE_SHARE, MIN_SAMPLE
from ris_lightning.units import sample_rows

DRAWN_STEPS = 200_000  # in all, within these bounds on the draws for each logged step
DRAWN_CELLS = 10_000_000
DRAW_BOUNDS = 2, 12
VALUED_VISITS = 50_000
VALUE_RIDGE = 0.002  # for each visit. A value function must stay calm where the target never goes


class Calibration(NamedTuple):
    correction: float
    influence: Array  # (m,) on the correction
    standard_error: float
    noise_ratio: float  # the size of the held-out errors, over that of the model's own noise
    unmatched: float  # how much of the target's features the weights could not reach

    def can_judge(self, yardstick: float) -> bool:
        """Whether the weights are even enough to show an error that matters."""
        return self.standard_error < LARGE_SHARE * yardstick


class HeldOutDraws:
    """What follows each logged step, in the member that never saw it. No target enters."""

    def __init__(self, system: LearntSystem, reweighting: Reweighting) -> None:
        self.reweighting = reweighting
        log = system.log
        rows = reweighting.rows
        steps = min(DRAWN_STEPS, DRAWN_CELLS // (log.situations.shape[1] or 1))
        count = int(np.clip(steps // len(rows), *DRAW_BOUNDS))
        self.rewards = np.empty((count, len(rows)))
        self.ended = np.empty((count, len(rows)), dtype=bool)
        self.following = np.empty((count, len(rows), log.situations.shape[1]))
        rng = np.random.default_rng([log.units.seed, MEMBERS])
        for member in range(MEMBERS):
            own = np.flatnonzero(log.folds[rows] == member)
            for places in (own[piece] for piece in pieces(len(own))):
                given = log.situations[rows[places]], log.logged_inputs[rows[places]]
                for draw in range(count):
                    outcome = system.draw(member, *given, system.luck(rng, len(places)))
                    self.rewards[draw, places] = outcome.rewards
                    self.ended[draw, places] = outcome.ended
                    self.following[draw, places] = outcome.following

    @np.errstate(over="ignore", invalid="ignore")
    def calibrate(self, visits: Visits) -> Calibration:
        reweighting = self.reweighting
        log = reweighting.log
        occupancy = _occupancy(reweighting.basis, visits)
        unmatched = reweighting.unmatched(occupancy)
        errors, deviations = np.zeros((2, log.episodes.steps))
        for piece in reweighting.weigh(occupancy, _values(reweighting, visits)):
            rows = piece.rows
            logged = log.episodes.rewards[rows], log.ended[rows], log.following[rows]
            drawn = np.array([self._worth(piece, *draw) for draw in self._draws_at(rows)])
            errors[rows] = self._worth(piece, *logged) - drawn.mean(axis=0)
            deviations[rows] = drawn.std(axis=0, ddof=1) * math.sqrt(1 + 1 / len(drawn))
        observed, expected = (
            float(np.linalg.norm(log.units.step_weights.influence(own)))
            for own in (errors, deviations)
        )
        if not math.isfinite(observed + expected):  # the value function diverged
            return Calibration(0.0, np.zeros(len(log.episodes)), math.inf, 1.0, unmatched)
        correction, influence = reweighting.total(errors)
        # The log may have been spared a rare event where it would have counted most.
        influence *= max(expected / observed, 1) if observed else 1
        error = float(np.linalg.norm(influence))
        ratio = observed / expected if expected else 1.0
        return Calibration(correction, influence, error, ratio, unmatched)

    def _draws_at(self, rows: Array) -> Iterator[list[Array]]:
        places = np.searchsorted(self.reweighting.rows, rows)
        for draw in zip(self.rewards, self.ended, self.following, strict=True):
            yield [own[places] for own in draw]

    def _worth(self, piece: Weighted, rewards: Array, ended: Array, following: Array) -> Array:
        """What these steps add to the value if this follows them."""
        worth = piece.weights * rewards
        if piece.prices is None:
            return worth
        onward = np.einsum("nk,nk->n", piece.prices, self.reweighting.basis(following))
        return worth + ~ended * onward


def _occupancy(basis: Basis, visits: Visits) -> Array:
    steps = len(basis.log.horizon.going_on)
    count = len(visits.times)
    by_time = coo_array((visits.shares, (visits.times, np.arange(count))), (steps, count)).tocsc()
    occupancy = np.zeros((steps, basis.size))
    for piece in pieces(count):
        occupancy += by_time[:, piece] @ basis(visits.situations[piece], visits.acted[piece])
    return occupancy


def _values(reweighting: Reweighting, visits: Visits) -> Array:
    """The target's value function in the model. An error in it only slightly biases the sum."""
    basis = reweighting.basis
    is_last = visits.times == len(reweighting.discounts) - 1

    def ridge_on(marks: Array) -> Ridge:
        rows = np.flatnonzero(marks)
        rows = rows[sample_rows(len(rows), VALUED_VISITS, basis.log.units.seed)]
        return Ridge(
            lambda own: basis(visits.situations[own]),
            rows,
            np.ones(len(marks)),
            VALUE_RIDGE * len(rows) + RIDGE,
        )

    ridge = ridge_on(~is_last)
    reward = last = ridge.fit(visits.rewards.take)
    transition = ridge.fit(lambda own: basis(visits.following[own]) * ~visits.ended[own, None])
    if is_last.sum() >= MIN_SAMPLE:
        last = ridge_on(is_last).fit(visits.rewards.take)
    return reweighting.values(last, reward, transition)
