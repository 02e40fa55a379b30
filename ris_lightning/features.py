"""What a fit sees of each step. Learnt from one log, it applies to any other, and can be saved."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from ris_lightning.arrays import Array, column_scales
from ris_lightning.codebook import Codebook, recoded
from ris_lightning.episodes import Episodes, features_of
from ris_lightning.errors import InputError, require
from ris_lightning.origin import NANOSECONDS_IN, Feature

MOST_FEATURES = 5_000
MOST_FEATURE_CELLS = 1_000_000_000
HASH_FACTOR = 6_364_136_223_846_793_005


class Scale(NamedTuple):
    mean: tuple[float, ...] = ()
    deviation: tuple[float, ...] = ()

    @classmethod
    def of(cls, values: Array | None) -> "Scale":
        if values is None:
            return cls()
        mean, deviation = column_scales(values)
        return cls(tuple(mean.tolist()), tuple(deviation.tolist()))

    def apply(self, values: Array) -> Array:
        scaled = values - np.array(self.mean)
        scaled /= np.array(self.deviation)
        return scaled


@dataclass(frozen=True)
class Features:
    """Standardised observations and one-hot states; then `history` earlier ones, with actions."""

    observed: tuple[Feature, ...]
    observed_scale: Scale
    fills: tuple[float, ...]  # what stands in each observation's blank cells
    states: tuple[str, ...]
    actions: tuple[str, ...]  # if they are discrete
    action_scale: Scale  # if they are not
    history: int
    action_columns: tuple[str, ...] = ()  # if the actions are several named amounts
    time_units: tuple[tuple[str, str], ...] = ()  # each column that is times, and its unit

    @classmethod
    def learn(cls, episodes: Episodes, history: int = 0) -> "Features":
        observed = features_of(episodes)
        discrete = episodes.discrete
        scale = Scale.of(episodes.observations)
        fills = list(scale.mean)
        for place, blank in _blanks(observed, episodes.observations):
            fills[place] = float(episodes.observations[blank.argmax(), place])  # type: ignore[index]
        return cls(
            observed=observed,
            observed_scale=scale,
            fills=tuple(fills),
            states=_seen(episodes.states, episodes.state_labels),
            actions=_seen(episodes.actions if discrete else None, episodes.action_labels),
            action_scale=Scale.of(None if discrete else episodes.actions),
            history=min(history, int(episodes.lengths.max()) - 1),
            action_columns=_action_columns(episodes),
            time_units=() if episodes.origin is None else episodes.origin.time_units,
        )

    def require_order_of_actions(self, episodes: Episodes) -> None:
        ours = self.action_columns
        theirs = _action_columns(episodes)
        require(
            all(name == own or name not in ours for name, own in zip(theirs, ours, strict=False)),
            f"The log's action columns are in another order than the fit's. "
            f"Name them with --action {','.join(ours)}.",
        )

    @property
    def width(self) -> int:
        now = len(self.observed) + len(self.states)
        return now + self.history * (now + len(self.actions) + len(self.action_scale.mean) + 1)

    def apply(self, episodes: Episodes) -> Array:
        """(N, width)"""
        steps = episodes.steps
        require(
            self.width <= MOST_FEATURES and self.width * steps <= MOST_FEATURE_CELLS,
            f"This fit needs {self.width:,} features for each of {steps:,} steps. The limits are "
            f"{MOST_FEATURES:,} features and {MOST_FEATURE_CELLS:,} cells: lower --history, or "
            "give continuous states with --obs rather than --state.",
        )
        columns = [self.observed_scale.apply(self.observations(episodes))]
        if self.states:
            columns.append(np.arange(len(self.states)) == self.state_codes(episodes)[:, None])
        if self.history:
            if episodes.discrete:
                codes = recoded(episodes.actions, episodes.action_labels, self.actions)
                acted = np.arange(len(self.actions)) == codes[:, None]
            else:
                acted = self.action_scale.apply(episodes.actions)
            step = np.hstack([*columns, acted, np.ones((steps, 1))])  # the 1 marks a real step
            for lag in range(1, self.history + 1):
                columns.append(np.roll(step, lag, axis=0) * (episodes.times >= lag)[:, None])
        return columns[0] if len(columns) == 1 else np.hstack(columns)

    def up_to_scale(self, episodes: Episodes) -> Array:
        """The same for a closed form, which ignores scale. It saves copying plain observations."""
        is_plain = self.width == len(self.observed) <= MOST_FEATURES
        return self.observations(episodes) if is_plain else self.apply(episodes)

    def state_codes(self, episodes: Episodes) -> Array:
        """(N,) each step's place in `states`, or −1 for one that is new."""
        if episodes.states is None:
            raise InputError("The fit reads a discrete state, and the log has none. Use --state.")
        codes = recoded(episodes.states, episodes.state_labels, self.states)
        # One step may well be in a rare state, but a whole log of new ones is a mistake.
        if codes.max() < 0 and episodes.origin is not None:
            (first,) = _seen(episodes.states[:1], episodes.state_labels)
            raise InputError(f"The fit never saw any of the log's states, such as {first!r}.")
        return codes

    def context_keys(self, episodes: Episodes) -> Array:
        """(N,) a 64-bit hash of the state and the earlier steps, which is the same in any log."""
        keys = np.zeros(episodes.steps, np.int64)
        if self.states:
            keys += self.state_codes(episodes) + 1
        actions = recoded(episodes.actions, episodes.action_labels, self.actions) + 1
        steps = keys * (len(self.actions) + 1) + actions + 1
        return history_keys(keys, steps, episodes.times, self.history)

    def observations(self, episodes: Episodes) -> Array:
        """(N, observed) a log's observations, in the learnt order and units, with its fills."""
        if not self.observed:
            return np.empty((episodes.steps, 0))
        theirs = features_of(episodes)
        values = episodes.observations
        ours = list(dict.fromkeys(feature.column for feature in self.observed))
        shared = {feature.column for feature in theirs} & set(ours)
        by_name = len(shared) == len(ours)
        by_position = not shared and len(theirs) == len(self.observed)
        if values is None or not (by_name or by_position):
            raise InputError(f"The fit reads the columns {', '.join(ours)}. Name them with --obs.")
        if self.time_units and episodes.origin is not None:
            read_as = self.observed if by_position else theirs
            values = self._in_our_units(values, theirs, read_as, dict(episodes.origin.time_units))
        blanks = _blanks(theirs, values)
        if by_position or (theirs == self.observed and self._has_the_fills(values, blanks)):
            return values
        if changed := sorted((_labelled(theirs) ^ _labelled(self.observed)) & set(ours)):
            raise InputError(
                f"The column {changed[0]!r} is labels in one of the fit and the log, and amounts "
                "in the other. Give it the type that it had, or fit again."
            )
        aligned = np.zeros((episodes.steps, len(self.observed)))  # a level that never occurs is 0
        for place, feature in enumerate(self.observed):
            if feature in theirs:
                aligned[:, place] = values[:, theirs.index(feature)]
        for place, blank in blanks:
            if theirs[place] in self.observed:
                own = self.observed.index(theirs[place])
                aligned[blank, own] = self.fills[own]
        return aligned

    def _in_our_units(
        self,
        values: Array,
        theirs: tuple[Feature, ...],
        read_as: tuple[Feature, ...],
        their_units: Mapping[str, str],
    ) -> Array:
        """A column whose unit either side does not know stays as it is."""
        our_units = dict(self.time_units)
        factors = np.ones(len(theirs))
        for place, (feature, own) in enumerate(zip(theirs, read_as, strict=True)):
            given, wanted = their_units.get(feature.column), our_units.get(own.column)
            if given and wanted and feature == Feature(feature.column):
                factors[place] = NANOSECONDS_IN[given] / NANOSECONDS_IN[wanted]
        return values if (factors == 1).all() else values * factors

    def _has_the_fills(self, values: Array, blanks: list[tuple[int, Array]]) -> bool:
        return all((values[blank, place] == self.fills[place]).all() for place, blank in blanks)

    def to_dict(self) -> dict[str, Any]:
        """Lists, text and numbers alone, for JSON or a checkpoint."""
        return {name: _nested(value, list) for name, value in asdict(self).items()}

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> "Features":
        parts = {name: _nested(value, tuple) for name, value in saved.items()}
        parts["observed"] = tuple(Feature(*feature) for feature in parts["observed"])
        parts |= {name: Scale(*parts[name]) for name in ("observed_scale", "action_scale")}
        return cls(**parts)


def state_features(episodes: Episodes, history: int = 0) -> Array:
    return Features.learn(episodes, history).apply(episodes)


def extended_keys(keys: Array, codes: Array | int) -> Array:
    """Hashes that also tell these codes apart."""
    return (keys ^ (keys >> 29)) * HASH_FACTOR + codes


def history_keys(keys: Array, steps: Array, times: Array, history: int) -> Array:
    """Hashes that also tell apart the codes of so many earlier steps."""
    for lag in range(1, history + 1):
        keys = extended_keys(keys, np.roll(steps, lag) * (times >= lag))
    return keys


def _action_columns(episodes: Episodes) -> tuple[str, ...]:
    names = () if episodes.origin is None or episodes.discrete else episodes.origin.action
    return tuple(names) if len(names) > 1 else ()


def _labelled(features: tuple[Feature, ...]) -> set[str]:
    """The columns that are labels, and not amounts."""
    return {feature.column for feature in features if feature.level is not None}


def _nested(value: Any, kind: type) -> Any:
    return kind(_nested(v, kind) for v in value) if isinstance(value, list | tuple) else value


def _blanks(features: tuple[Feature, ...], values: Array | None) -> list[tuple[int, Array]]:
    """The place of each number that has blanks, and the steps where it is blank."""
    return [
        (features.index(Feature(feature.column)), values[:, place] > 0)
        for place, feature in enumerate(features)
        if values is not None and feature.blank and Feature(feature.column) in features
    ]


def _seen(codes: Array | None, labels: tuple[str, ...] | None) -> tuple[str, ...]:
    if codes is None:
        return ()
    return Codebook.of(codes, labels).names
