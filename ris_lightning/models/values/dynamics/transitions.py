"""A log as the problem of predicting what follows each step."""

from functools import cached_property

import numpy as np

from ris_lightning.arrays import Array, column_scales, one_hot
from ris_lightning.episodes import Episodes
from ris_lightning.models.values.dynamics.limits import Limits
from ris_lightning.models.values.horizon import Fate, Horizon
from ris_lightning.policies.situations import Moment
from ris_lightning.thresholds import MIN_SAMPLE
from ris_lightning.units import Units

MEMBERS = 4  # of each ensemble. Each is kept from one fold of the log
FEW_STATES = 5
OVERSHOOT = 0.1  # deviations of a change. A network passes a natural bound by less
FURTHEST_INPUT = 10.0  # deviations


class Transitions:
    """A situation is the observations, and then an indicator for each discrete state.

    Of its columns, `moving` ones are amounts, `switching` ones have two values, `state` ones are
    the indicators, and the rest never change within an episode.

    `acted`, `changes` and `rewards` are the log's, standardised for the networks.
    """

    def __init__(self, episodes: Episodes, horizon: Horizon, units: Units) -> None:
        self.episodes = episodes
        self.horizon = horizon
        self.units = units
        self.folds = np.repeat(units.folds(MEMBERS).argmax(axis=0), episodes.lengths)
        fates = horizon.fates(episodes)
        self.continued = fates == Fate.WENT_ON
        self.ended = fates == Fate.ENDED
        self.ending_known = fates != Fate.FINAL
        self.final = (fates == Fate.FINAL) | (fates == Fate.STOPPED)  # the last, by the clock
        self._has_endings = bool(self.ended.any())
        self._has_final_steps = bool(self.final.any())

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
        self.has_few_states = situations.shape[1] <= FEW_STATES
        # With many states, a rollout that leaves the log's range seldom finds its way back.
        self.limits = Limits.of(situations[:, self.moving], episodes.times > 0, self.has_few_states)

        self.action_count = int(episodes.actions.max()) + 1 if episodes.discrete else 0
        if not episodes.discrete:
            self.action_mean, self.action_deviation = column_scales(episodes.actions)
        self.acted = self.scaled_actions(episodes.actions)
        (self.reward_mean,), (self.reward_deviation,) = column_scales(episodes.rewards[:, None])
        self.rewards = (episodes.rewards - self.reward_mean) / self.reward_deviation
        self._reward_range = episodes.rewards.min(), episodes.rewards.max()

    def scaled(self, situations: Array) -> Array:
        return ((situations - self.mean) / self.deviation).clip(-FURTHEST_INPUT, FURTHEST_INPUT)

    def scaled_changes(self, before: Array, after: Array) -> Array:
        return ((after - before)[:, self.moving] - self.change_mean) / self.change_deviation

    def unscaled_rewards(self, scaled: Array) -> Array:
        return (self.reward_mean + self.reward_deviation * scaled).clip(*self._reward_range)

    def scaled_actions(self, actions: Array) -> Array:
        """A discrete action that the log lacks has no indicator."""
        if self.episodes.discrete:
            return 1.0 * (actions[:, None] == np.arange(self.action_count))
        return (actions - self.action_mean) / self.action_deviation

    def inputs(self, situations: Array, acted: Array, memory: Array, final: Array | bool) -> Array:
        """The last step before a time limit is marked, since it may settle what is left."""
        marks = np.broadcast_to(final & self._has_final_steps, len(acted))[:, None]
        parts = self.scaled(situations), acted, memory, marks
        return np.concatenate(parts, axis=1, dtype=np.float32).clip(-FURTHEST_INPUT, FURTHEST_INPUT)

    def events(self, ended: Array, following: Array) -> Array:
        """The outcomes that are not amounts: the ending, the switches and the next state."""
        high = following[:, self.switching] == self.most[self.switching]
        onward = np.hstack([high, following[:, self.state]]) * ~ended[:, None]
        return np.column_stack([ended, onward])

    def is_pinned(self, wanted: Array) -> Array:
        """Whether these moving amounts clearly pass a limit that is only the end of the log."""
        return np.any(self.limits.overshoot(wanted) > OVERSHOOT * self.change_deviation, axis=1)

    def may_end(self, situations: Array) -> Array:
        """Not far from every logged ending, where a network would only be extrapolating."""
        low, high = self._ending_range
        amounts = situations[:, self.moving]
        return np.all((low <= amounts) & (amounts <= high), axis=1) & self._has_endings

    @cached_property
    def _ending_range(self) -> tuple[Array | float, Array | float]:
        amounts = self.situations[self.ended][:, self.moving]
        if len(amounts) < MIN_SAMPLE:
            return -np.inf, np.inf
        room = np.maximum(np.ptp(amounts, axis=0), self.deviation[self.moving])
        return amounts.min(axis=0) - room, amounts.max(axis=0) + room

    def moment(self, situations: Array, time: Array | int, starts: Array) -> Moment:
        """What a policy is shown."""
        observations = situations[:, : self.observed] if self.observed else None
        if self.episodes.states is None:
            return Moment(observations, None, time, starts)
        return Moment(observations, situations[:, self.observed :].argmax(axis=1), time, starts)

    def logged_moment(self, rows: Array) -> Moment:
        starts = np.searchsorted(self.episodes.offsets, rows, side="right") - 1
        return self.moment(self.situations[rows], self.episodes.times[rows], starts)

    @staticmethod
    def memory(acted: Array, changes: Array) -> Array:
        """What a step leaves for the next, since observations often omit speeds or momentum."""
        return np.hstack([acted, changes, np.ones((len(acted), 1))])

    @cached_property
    def logged_inputs(self) -> Array:
        memory = np.roll(self.memory(self.acted, self.changes), 1, axis=0)
        memory[self.episodes.offsets[:-1]] = 0
        return self.inputs(self.situations, self.acted, memory, self.final)
