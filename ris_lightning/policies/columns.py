"""The columns that a user's policy may read, with the names, order and types of the table."""

from collections.abc import Iterable

import numpy as np
import polars as pl

from ris_lightning.arrays import Array
from ris_lightning.episodes import Episodes, features_of
from ris_lightning.labels import spelled
from ris_lightning.logs.typed_columns import PolarsColumn
from ris_lightning.origin import Column, Feature


def column_names(episodes: Episodes) -> list[str]:
    """The table's own, and then `state` and `step` if it has none of those names."""
    origin = episodes.origin
    names = feature_columns(episodes)
    if origin is not None:
        held = {*names, *origin.typed}  # the user may have replaced the observations
        names = [name for name in origin.headers if name in held] + names
    if episodes.states is not None and not (origin and origin.state):
        names.append("state")
    return list(dict.fromkeys([*names, "step"]))


def feature_columns(episodes: Episodes) -> list[str]:
    return list(dict.fromkeys(feature.column for feature in features_of(episodes)))


def named_columns(episodes: Episodes, names: Iterable[str] | None = None) -> dict[str, Column]:
    """These columns, or else all, in the order of the steps."""
    origin = episodes.origin
    places = feature_places(episodes)
    found: dict[str, Column] = {}
    for name in column_names(episodes) if names is None else names:
        if origin and name in origin.number_types and Feature(name) in places:
            found[name] = _as_type(origin.number_types[name], _numbers(episodes, name, places))
        elif origin and name in origin.typed:
            column = origin.typed[name]
            found[name] = column if origin.rows is None else column.take(origin.rows)
        else:
            found[name] = PolarsColumn(pl.Series(_own_array(episodes, name, places)))
    return found


def untyped_columns(episodes: Episodes, dates_as_floats: bool) -> dict[str, Array]:
    """As version 0.2 gave them: a feature as floats, unless it is text or has blanks."""
    origin = episodes.origin
    places = feature_places(episodes)
    encoded = {feature.column for feature in places if feature.name != feature.column}
    found = {}
    for name in column_names(episodes):
        plain = Feature(name) in places and name not in encoded
        if origin and name in origin.columns and not (plain and dates_as_floats):
            found[name] = origin.column(name)
        else:
            found[name] = _own_array(episodes, name, places)
    return found


def feature_places(episodes: Episodes) -> dict[Feature, int]:
    return {feature: place for place, feature in enumerate(features_of(episodes))}


def _own_array(episodes: Episodes, name: str, places: dict[Feature, int]) -> Array:
    """A column that the episodes hold themselves."""
    if Feature(name) in places:
        return _numbers(episodes, name, places)
    if name == "state" and episodes.states is not None:
        return spelled(episodes.states, episodes.state_labels)
    return episodes.times


def _numbers(episodes: Episodes, name: str, places: dict[Feature, int]) -> Array:
    """A numeric feature, with NaN in place of what filled its blanks."""
    assert episodes.observations is not None
    numbers = episodes.observations[:, places[Feature(name)]]
    marker = places.get(Feature(name, blank=True))
    if marker is None:
        return numbers
    return np.where(episodes.observations[:, marker] > 0.5, np.nan, numbers)


def holds_whole_numbers(column: Column) -> bool:
    return column.to_numpy().dtype.kind in "biu"


def _as_type(empty: Column, numbers: Array) -> Column:
    if holds_whole_numbers(empty) and (numbers % 1 > 0).any():  # the user has replaced them
        return PolarsColumn(pl.Series(numbers))
    return empty.holding(numbers)
