"""A second opinion that needs no model of the noise: fitted Q evaluation on random features.

It goes by backward induction, with the steps pooled over time. It is linear in the rewards, so it
also gives weights for the logged steps, which show its standard error and its support.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array, pieces
from ris_lightning.models.values.dynamics.reweighting import Reweighting
from ris_lightning.policies.acting import ROWS_COMPARED, Actor
from ris_lightning.units import sample_rows

ACTION_DRAWS = 4
MOST_UNMATCHED = 0.025  # beyond it, fitted Q was far off on the tuning systems


class FittedQ(NamedTuple):
    value: float
    standard_error: float


def fitted_q(reweighting: Reweighting, target: Actor, yardstick: float) -> FittedQ | None:
    """None where the log does not support it, or its error is as large as the `yardstick`."""
    if _follows_the_clock(reweighting, target):
        return None
    with np.errstate(over="ignore", invalid="ignore"):  # without support, the induction diverges
        induction = _Induction(reweighting, target)
        occupancy = induction.occupancy()
        if not reweighting.unmatched(occupancy) <= MOST_UNMATCHED:
            return None
        value = float(occupancy[0] @ induction.values[0])
        error = float(np.linalg.norm(induction.influence(occupancy, value)))
    return FittedQ(value, error) if error < yardstick else None


def _follows_the_clock(reweighting: Reweighting, target: Actor) -> bool:
    """With the steps pooled, such a target would be taken for another."""
    log = reweighting.log
    rows = reweighting.rows[log.episodes.times[reweighting.rows] > 0]
    if not len(rows):
        return False
    moment = log.logged_moment(rows[sample_rows(len(rows), ROWS_COMPARED, log.units.seed)])
    noise = target.noise(np.random.default_rng(log.units.seed), len(moment.starts))
    return not np.allclose(target.act(moment, noise), target.act(moment._replace(time=1), noise))


class _Induction:
    def __init__(self, reweighting: Reweighting, target: Actor) -> None:
        self.reweighting = reweighting
        self.log = log = reweighting.log
        self.targets_features = _TargetsFeatures(reweighting, target)
        self.reward = reweighting.onward.fit(log.episodes.rewards.take)
        self.last = (reweighting.final or reweighting.onward).fit(log.episodes.rewards.take)
        self.transition = reweighting.onward.fit(self._following)
        self.values = reweighting.values(self.last, self.reward, self.transition)
        self.starts = reweighting.rows[log.episodes.times[reweighting.rows] == 0]
        self.start_weights = log.units.step_weights.values[self.starts]

    def _following(self, rows: Array) -> Array:
        continued = self.log.continued[rows]
        return self.targets_features(rows + continued) * continued[:, None]

    def _at_starts(self) -> Iterator[tuple[slice, Array]]:
        for piece in pieces(len(self.starts)):
            yield piece, self.targets_features(self.starts[piece])

    def occupancy(self) -> Array:
        """(T, size) the target's discounted mean features, as the fitted transition moves them."""
        occupancy = np.empty_like(self.values[1:])
        shares = self.start_weights / self.start_weights.sum()
        occupancy[0] = sum(shares[piece] @ features for piece, features in self._at_starts())
        for time, discount in enumerate(self.reweighting.discounts[:-1]):
            occupancy[time + 1] = discount * occupancy[time] @ self.transition
        return occupancy

    def influence(self, occupancy: Array, value: float) -> Array:
        rewards = self.log.episodes.rewards
        errors = np.zeros(len(rewards))
        for rows, features, weights, prices in self.reweighting.weigh(occupancy, self.values):
            fitted = features @ (self.last if prices is None else self.reward)
            errors[rows] = weights * (rewards[rows] - fitted)
            if prices is not None:
                surprises = self._following(rows) - features @ self.transition
                errors[rows] += np.einsum("nk,nk->n", prices, surprises)
        total = self.start_weights.sum()
        for piece, features in self._at_starts():
            errors[self.starts[piece]] += (features @ self.values[0] - value) / total
        return self.reweighting.total(errors)[1]


class _TargetsFeatures:
    """The mean features of the target's actions in logged situations."""

    def __init__(self, reweighting: Reweighting, target: Actor) -> None:
        self.basis = reweighting.basis
        self.rows = rows = reweighting.rows
        log = reweighting.log
        rng = np.random.default_rng(log.units.seed)
        moment = log.logged_moment(rows)
        self.acted = [
            log.scaled_actions(target.act(moment, target.noise(rng, len(rows))))
            for _ in range(ACTION_DRAWS)
        ]

    def __call__(self, rows: Array) -> Array:
        situations = self.basis.log.situations[rows]
        places = np.searchsorted(self.rows, rows)
        return np.mean([self.basis(situations, own[places]) for own in self.acted], axis=0)
