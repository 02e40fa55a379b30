"""All that the behavior policy could have seen at each step of a log, as binned variables."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np

from ris_lightning.arrays import Array, row_hashes
from ris_lightning.codebook import Codebook
from ris_lightning.episodes import Episodes, features_of, is_sequential, states_of, sums_to_go
from ris_lightning.features import Features
from ris_lightning.models.binned import BINS, Reader, Variable
from ris_lightning.models.episode_order import Order, orders_of
from ris_lightning.units import Units

ORDER_HANDICAP = 100  # so that shuffling a table's rows all but never changes its report


def _lagged(read: Reader, at_first_steps: float, episodes: Episodes) -> Array:
    values = read(episodes)
    earlier = np.empty(len(values), np.int32 if values.dtype.kind == "i" else np.float64)
    earlier[1:] = values[:-1]
    earlier[episodes.offsets[:-1]] = at_first_steps
    return earlier


def _count_so_far(read: Reader, episodes: Episodes) -> Array:
    onward = sums_to_go(episodes, 1.0 * (read(episodes) == 1))
    return (np.repeat(onward[episodes.offsets[:-1]], episodes.lengths) - onward).astype(np.int32)


def _observation(features: Features, place: int, episodes: Episodes) -> Array:
    return features.observations(episodes)[:, place]


def _level(features: Features, places: list[int], episodes: Episodes) -> Array:
    """Of a text, whose dummies are at these places."""
    ranks = np.zeros(len(features.observed))
    ranks[places] = np.arange(1, len(places) + 1)
    return (features.observations(episodes) @ ranks).astype(np.int64) - 1


def _amount(place: int, episodes: Episodes) -> Array:
    return episodes.actions[:, place]


class Variables:
    """Made once for a log, and shared by every fit, target and check."""

    def __init__(self, episodes: Episodes, units: Units) -> None:
        self.episodes = episodes
        self.units = units

    def _variable(self, name: str, read: Reader) -> Variable:
        return Variable(name, read(self.episodes), read, self.units.summary_rows)

    def named(self, part: str) -> str:
        """The user's columns for the "state" or the "action"."""
        return "|".join(getattr(self.episodes.origin, part, ())) or part

    @cached_property
    def observed(self) -> list[Variable]:
        """The features, but for the dummies of text with many levels, which is in `coded`."""
        observations = self.episodes.observations
        sample = self.units.summary_rows
        if observations is None:
            return []
        read = partial(_observation, self._features)
        found = [
            Variable(feature.name, observations[:, place], partial(read, place), sample, True)
            for place, feature in enumerate(features_of(self.episodes))
            if feature.level is None or feature.column not in self._many_levelled
        ]
        return [variable for variable in found if len(variable.edges)]

    @cached_property
    def _many_levelled(self) -> dict[str, list[int]]:
        """The places of each such column's dummies."""
        places = defaultdict(list)
        for place, feature in enumerate(features_of(self.episodes)):
            if feature.level is not None:
                places[feature.column].append(place)
        return {column: own for column, own in places.items() if len(own) > BINS}

    @cached_property
    def coded(self) -> list[Variable]:
        """The discrete state, and text with many levels."""
        features = features_of(self.episodes)
        found = [] if self.episodes.states is None else [self.state]
        for column, places in self._many_levelled.items():
            labels = tuple(str(features[place].level) for place in places)
            variable = self._variable(column, partial(_level, self._features, places))
            found.append(replace(variable, fitted=True, labels=labels))
        return found

    @cached_property
    def possible_codes(self) -> list[Variable]:
        """Each feature whose values may be labels, such as a shop's number, as codes."""
        units = cache(self.units.unit_of_steps)
        found = []
        for variable in self.observed:
            # Identical episodes repeat an amount too, while a code is seldom a fraction.
            is_whole = not (variable.values[variable.sample] % 1).any()
            may_be_copies = not (is_whole or variable.few_valued) and self.units.clusters is None
            occasions = (lambda: self._originals) if may_be_copies else units
            if codes := variable.as_codes(occasions):
                found.append(codes)
        return found

    @cached_property
    def _originals(self) -> Array:
        """(N,) a code for each step's episode, which identical episodes share."""
        episodes = self.episodes
        assert episodes.observations is not None
        actions = episodes.actions.reshape(episodes.steps, -1)
        keys = row_hashes([*episodes.observations.T, *actions.T, episodes.rewards])
        codes = np.unique(np.add.reduceat(keys, episodes.offsets[:-1]), return_inverse=True)[1]
        return np.repeat(codes, episodes.lengths)

    @cached_property
    def _features(self) -> Features:
        return Features.learn(self.episodes)

    @cached_property
    def state(self) -> Variable:
        """If the log has no discrete state, all of its steps share one."""
        book = Codebook.of(states_of(self.episodes), self.episodes.state_labels)
        found = self._variable(
            self.named("state"), lambda log: book.places(states_of(log), log.state_labels)
        )
        return replace(found, fitted=True, labels=book.names)

    @cached_property
    def action(self) -> Variable:
        """For discrete actions."""
        book = Codebook.of(self.episodes.actions, self.episodes.action_labels)
        found = self._variable(
            self.named("action"), lambda log: book.places(log.actions, log.action_labels)
        )
        return replace(found, labels=book.names)

    @cached_property
    def seen(self) -> list[Variable]:
        """The features, and an indicator for each common state or level."""
        return self.observed + [each for codes in self.coded for each in codes.indicators()]

    def sampled_levels(self, rows: Array | slice) -> list[Variable]:
        return [each for codes in self.coded for each in codes.at(rows).indicators()]

    @cached_property
    def step(self) -> Variable:
        return self._variable("step", lambda log: log.times)

    @cached_property
    def past(self) -> list[Variable]:
        """The step, what came just before it, and the episode's place in the log."""
        return [v for v in (*self._history(), *self.drift) if np.ptp(v.values) > 0]

    @cached_property
    def numeric(self) -> list[Variable]:
        """Both `seen` and `past`, with indicators for the last action."""
        found = list(self.seen)
        for variable in self.past:
            if variable.labels is None:
                found.append(variable)
            elif self.episodes.discrete and variable is self._last_action:
                found += variable.indicators()
        return [variable for variable in found if len(variable.edges)]

    @cached_property
    def outcome(self) -> Array:
        """(N,) a step's reward, and how much more than usual followed it."""
        episodes = self.episodes
        if not is_sequential(episodes):
            return episodes.rewards
        times = episodes.times
        to_go = sums_to_go(episodes, episodes.rewards)
        weights = self.units.step_weights
        later = weights.by_group(times, to_go) - weights.by_group(times, episodes.rewards)
        to_go -= (later / weights.by_group(times))[times]
        return to_go

    @cached_property
    def drift(self) -> list[Variable]:
        """The episode's place in each order of the log that may stand for time.

        A sorted order came after the actions, so allowing for it would bias the estimate.
        """
        count = len(self.episodes)

        def read(order: Order, episodes: Episodes) -> Array:
            places = order.places(episodes) * count // len(episodes)
            return np.repeat(places.astype(np.int32), episodes.lengths)

        return [
            replace(self._variable(order.name, partial(read, order)), handicap=ORDER_HANDICAP)
            for order in self._orders
            if not order.is_sorted
        ]

    @property
    def left_out(self) -> tuple[str, ...]:
        """In words, the orders that are not in `drift`."""
        names = (order.name for order in self._orders if order.is_sorted)
        return tuple(f"{name}, which is sorted by action or return" for name in names)

    @cached_property
    def _orders(self) -> list[Order]:
        """The copies of a counted row did not come one after another."""
        return orders_of(self.episodes) if self.units.weights.counts is None else []

    def _last(self, name: str, read: Reader) -> Variable:
        usual = float(self.units.step_weights.mean(read(self.episodes)))
        return self._variable(f"last {name}", partial(_lagged, read, usual))

    def _last_code(self, variable: Variable) -> Variable:
        found = self._variable(f"last {variable.name}", partial(_lagged, variable.read, -1))
        return replace(found, labels=variable.labels)

    @cached_property
    def _last_action(self) -> Variable:
        return self._last_code(self.action)

    def _history(self) -> Iterator[Variable]:
        episodes = self.episodes
        if not is_sequential(episodes):
            return
        yield self.step
        action = self.named("action")
        if episodes.discrete:
            yield self._last_action
            if self.action.values.max() == 1 and episodes.lengths.max() > 2:
                read = partial(_count_so_far, self.action.read)
                yield self._variable(f"earlier {action} count", read)
        else:
            width = episodes.actions.shape[1]
            names = action.split("|")
            if len(names) != width:
                names = [f"{action}_{place}" for place in range(width)]
            for place, name in enumerate(names):
                yield self._last(name, partial(_amount, place))
        if episodes.states is not None:
            yield self._last_code(self.state)
        yield self._last("reward", lambda log: log.rewards)
