"""Weights that carry the logged steps to where a target goes.

A model's error in a value is the sum of its one-step errors over the target's steps, each priced by
the value of what follows (the simulation lemma). The weights are the least that give the logged
steps the target's mean features, so the same sum can be taken over the log.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.episodes import rows_of
from ris_lightning.models.dropout import dropout_of
from ris_lightning.models.values.dynamics.basis import RIDGE, Basis, Ridge
from ris_lightning.models.values.dynamics.transitions import Transitions
from ris_lightning.models.variables import Variables

REWEIGHTED_STEPS = 200_000


class Weighted(NamedTuple):
    """Some logged steps."""

    rows: Array
    features: Array
    weights: Array  # of their rewards
    prices: Array | None  # (rows, size) of the features of what follows, unless they are final


def _stand_ins(log: Transitions) -> Array:
    """(N,) how many steps each stands for. Only steps that went on are ever cut, so without these
    the rest would seem to end too often."""
    dropout = dropout_of(Variables(log.episodes, log.units))
    log_factors = np.zeros(log.episodes.steps) if dropout is None else dropout.log_factors
    return np.exp(log_factors).astype(np.float32)


class Reweighting:
    def __init__(self, log: Transitions, gamma: float) -> None:
        self.log = log
        self.basis = Basis(log)
        self.discounts = gamma * log.horizon.going_on
        self.rows = rows_of(log.episodes, np.unique(log.units.sample(REWEIGHTED_STEPS)))
        weights = log.units.step_weights.values
        onward = self.rows[(log.continued | log.ended)[self.rows]]
        self._stand_ins = _stand_ins(log)
        self.onward = Ridge(self.basis.logged, onward, weights * self._stand_ins)
        final = self.rows[log.final[self.rows]]
        self.final = Ridge(self.basis.logged, final, weights) if len(final) else None
        # By step, the chance that its reward is that of a final step.
        self.stopping = 1 - log.horizon.going_on if len(final) else np.zeros(len(self.discounts))

    def values(self, last: Array, reward: Array, transition: Array) -> Array:
        """(T + 1, size) a value function's coefficients at each step, by backward induction."""
        values = np.zeros((len(self.discounts) + 1, len(reward)))
        for time in reversed(range(len(self.discounts))):
            earned = reward + self.stopping[time] * (last - reward)
            values[time] = earned + self.discounts[time] * (transition @ values[time + 1])
        return values

    def weigh(self, occupancy: Array, values: Array) -> Iterator[Weighted]:
        """`occupancy` (T, size) holds the target's discounted mean features at each step."""
        of_rewards = self.onward.solve((1 - self.stopping) @ occupancy)
        priced = occupancy.T @ (self.discounts[:, None] * values[1:])
        of_features = self.onward.solve(priced).astype(np.float32)
        for rows, features in self.onward.pieces():
            scaled = features * self._stand_ins[rows, None]
            yield Weighted(rows, features, scaled @ of_rewards, scaled @ of_features)
        if self.final is not None:
            of_rewards = self.final.solve(self.stopping @ occupancy)
            for rows, features in self.final.pieces():
                yield Weighted(rows, features, features @ of_rewards, None)

    def unmatched(self, occupancy: Array) -> float:
        """How much of a typical step's features the weights fail to match."""
        ridge = self.onward if len(self.onward.rows) or self.final is None else self.final
        wanted = occupancy.sum(axis=0)
        return float(RIDGE * np.linalg.norm(ridge.solve(wanted)[1:]) / wanted[0])

    def total(self, by_step: Array) -> tuple[float, Array]:
        """The sum of (N,) values over the log, and each episode's influence on it."""
        cases = self.log.units.weights
        by_episode = np.add.reduceat(by_step, self.log.episodes.offsets[:-1])
        return float(cases.sum(by_episode)), cases.influence(by_episode - cases.mean(by_episode))
