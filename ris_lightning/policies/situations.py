"""Simulated situations as a log, whose columns have the names and types of the real one."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from ris_lightning.arrays import Array
from ris_lightning.episodes import Episodes, features_of, labels_of
from ris_lightning.logs.typed_columns import PolarsColumn
from ris_lightning.origin import Column, Feature, Origin
from ris_lightning.policies.columns import feature_columns, feature_places, holds_whole_numbers

FAR = 1e300  # above any feature's numbers


class Moment(NamedTuple):
    """Several episodes, at one step of theirs."""

    observations: Array | None
    states: Array | None
    time: int | Array
    starts: Array  # the logged episode that each began as


class _Examples(NamedTuple):
    """A logged cell for each number that stands for a value of one column."""

    keys: Array  # rising
    typed: Column
    untyped: Array

    def nearest(self, keys: Array) -> Array:
        return np.searchsorted((self.keys[1:] + self.keys[:-1]) / 2, keys)


@dataclass(frozen=True, eq=False)
class Situations:
    """A simulation moves numbers alone. A date, a category or a state is therefore the logged
    cell whose number is nearest. Columns that it does not follow are left out."""

    log: Episodes

    def as_log(self, moment: Moment) -> Episodes:
        """The moment as one-step episodes."""
        log = self.log
        count = len(moment.starts)
        real = log.origin or Origin(shape=(len(log), log.steps), table_rows=log.steps)
        times = np.broadcast_to(moment.time, count)
        untyped = {name: times + first for name, first in self._counters.items()}
        typed: dict[str, Column] = {n: PolarsColumn(pl.Series(v)) for n, v in untyped.items()}
        for name, examples in self._examples.items():
            nearest = examples.nearest(self._keys(name, moment.observations, moment.states))
            typed[name] = examples.typed.take(nearest)
            untyped[name] = examples.untyped[nearest]
        origin = Origin(
            shape=(count, count),
            table_rows=count,
            state=real.state,
            action=real.action,
            features=features_of(log),
            time_units=real.time_units,
            headers=real.headers,
            columns=untyped,
            typed=typed,
            number_types=real.number_types,
        )
        return Episodes(
            offsets=np.arange(count + 1),
            actions=log.actions[:1].repeat(count, axis=0),
            rewards=np.zeros(count),
            states=moment.states,
            observations=moment.observations,
            state_labels=log.state_labels,
            action_labels=labels_of(log.actions, log.action_labels) if log.discrete else None,
            origin=origin,
        )

    def as_table(self, moment: Moment) -> Episodes:
        """The same for a policy that reads columns, where an integer must stay one."""
        made_up = self.as_log(moment)
        if made_up.observations is None or not self._whole:
            return made_up
        observations = made_up.observations.copy()
        observations[:, self._whole] = np.rint(observations[:, self._whole])
        return replace(made_up, observations=observations)

    @cached_property
    def _places(self) -> dict[Feature, int]:
        return feature_places(self.log)

    @cached_property
    def _whole(self) -> list[int]:
        types = self.log.origin.number_types if self.log.origin else {}
        return [
            self._places[Feature(name)]
            for name, empty in types.items()
            if Feature(name) in self._places and holds_whole_numbers(empty)
        ]

    @cached_property
    def _counters(self) -> dict[str, int]:
        """Each column that only counts the steps, and the number that it starts from."""
        origin = self.log.origin
        found = {} if "step" in feature_columns(self.log) else {"step": 0}
        for name in origin.step if origin else ():
            assert origin is not None
            steps = origin.column(name)
            if steps.dtype.kind in "iuf" and not np.ptp(steps - self.log.times):
                found[name] = steps[0]
        return found

    @cached_property
    def _examples(self) -> dict[str, _Examples]:
        log = self.log
        origin = log.origin
        if origin is None:
            return {}
        found = {}
        states = () if log.states is None else origin.state
        for name in (*states, *feature_columns(log)):
            if name in origin.typed and name not in origin.number_types:
                logged = self._keys(name, log.observations, log.states)
                keys, steps = np.unique(logged, return_index=True)
                rows = origin.source_rows()[steps]
                typed = origin.typed[name].take(rows)
                found[name] = _Examples(keys, typed, origin.columns[name][rows])
        return found

    def _keys(self, name: str, observations: Array | None, states: Array | None) -> Array:
        """(rows,) the number that stands for the column's value."""
        own = {f: place for f, place in self._places.items() if f.column == name}
        if not own or observations is None:
            assert states is not None
            return states
        number = own.pop(Feature(name), None)
        if not own:
            return observations[:, number]
        dummies = observations[:, list(own.values())]  # for its words, and for a blank
        if number is None:
            return dummies.argmax(axis=1)
        beyond_numbers = FAR * (1 + dummies.argmax(axis=1))
        return np.where(dummies.max(axis=1) > 0.5, beyond_numbers, observations[:, number])
