"""A log as the problem of predicting what follows each step."""

import numpy as np

from ris_lightning.arrays import Array, column_scales, one_hot
from ris_lightning.episodes import Episodes
from ris_lightning.models.values.horizon import Fate, Horizon
from ris_lightning.units import Units

FURTHEST_INPUT = 10.0  # deviations


class Transitions:
    """A situation is the observations, and then an indicator for each discrete state.

    Of its columns, `moving` ones are amounts, `switching` ones have two values, `state` ones are
    the indicators, and the rest never change within an episode.
    """

    def __init__(self, episodes: Episodes, horizon: Horizon, units: Units) -> None:
        self.episodes = episodes
        self.horizon = horizon
        self.units = units
        self.held_out = np.repeat(units.held_out(one_in=10), episodes.lengths)
        fates = horizon.fates(episodes)
        self.continued = fates == Fate.WENT_ON
        self.ended = fates == Fate.ENDED
        self.ending_known = fates != Fate.FINAL

        seen = episodes.observations
        seen = np.empty((episodes.steps, 0)) if seen is None else seen
        self.observed = seen.shape[1]
        if episodes.states is not None:
            seen = np.hstack([seen, one_hot(episodes.states, int(episodes.states.max()) + 1)])
        self.situations = situations = seen.astype(np.float64)
        self.least = situations.min(axis=0)
        self.most = situations.max(axis=0)
        self.mean, self.deviation = column_scales(situations)
        self.following = np.roll(situations, -1, axis=0)
        self.following[~self.continued] = situations[~self.continued]

        changes = self.following - situations
        varies = np.abs(changes).max(axis=0) > 0
        places = np.arange(situations.shape[1])
        two_valued = ((situations == self.least) | (situations == self.most)).all(axis=0)
        self.moving = places[varies & ~two_valued]
        self.switching = places[varies & two_valued & (places < self.observed)]
        self.state = places[self.observed :] if varies[self.observed :].any() else places[:0]
        moves = changes[self.continued if self.continued.any() else slice(None)][:, self.moving]
        self.change_mean, self.change_deviation = column_scales(moves)
        self.changes = self.scaled_changes(situations, self.following)

        self.action_count = int(episodes.actions.max()) + 1 if episodes.discrete else 0
        if not episodes.discrete:
            self.action_mean, self.action_deviation = column_scales(episodes.actions)
        self.acted = self.scaled_actions(episodes.actions)
        (self.reward_mean,), (self.reward_deviation,) = column_scales(episodes.rewards[:, None])
        self.rewards = (episodes.rewards - self.reward_mean) / self.reward_deviation

    def scaled(self, situations: Array) -> Array:
        return ((situations - self.mean) / self.deviation).clip(-FURTHEST_INPUT, FURTHEST_INPUT)

    def scaled_changes(self, before: Array, after: Array) -> Array:
        return ((after - before)[:, self.moving] - self.change_mean) / self.change_deviation

    def scaled_actions(self, actions: Array) -> Array:
        """A discrete action that the log lacks has no indicator."""
        if self.episodes.discrete:
            return 1.0 * (actions[:, None] == np.arange(self.action_count))
        return (actions - self.action_mean) / self.action_deviation

    def inputs(self, situations: Array, acted: Array, memory: Array) -> Array:
        parts = self.scaled(situations), acted, memory
        return np.concatenate(parts, axis=1, dtype=np.float32).clip(-FURTHEST_INPUT, FURTHEST_INPUT)

    @staticmethod
    def memory(acted: Array, changes: Array) -> Array:
        """What a step leaves for the next, since observations often omit speeds or momentum."""
        return np.hstack([acted, changes, np.ones((len(acted), 1))])

    def logged_inputs(self) -> Array:
        memory = np.roll(self.memory(self.acted, self.changes), 1, axis=0)
        memory[self.episodes.offsets[:-1]] = 0
        return self.inputs(self.situations, self.acted, memory)
