"""Whether the order of a log's episodes may stand for time, or was made by sorting them."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.episodes import Episodes, is_sequential
from ris_lightning.thresholds import LARGE_SHARE, MIN_SAMPLE, MOST_SHARE
from ris_lightning.units import SUMMARY_STEPS, sample_rows


class Order(NamedTuple):
    name: str
    places: Callable[[Episodes], Array]  # (m,) each episode's place in that order
    is_sorted: bool  # by something that came with or after an action


def orders_of(episodes: Episodes) -> list[Order]:
    """By the episodes' ids, and by the table's rows if those are in another order."""
    found = {"row order": _by_id}
    if np.abs(_by_row(episodes) - _by_id(episodes)).max() > len(episodes) / 10:
        found = {"episode order": _by_id, "row order": _by_row}
    results = list(_results(episodes))
    orders = []
    for name, places in found.items():
        order = slice(None) if places is _by_id else np.argsort(places(episodes))
        orders.append(Order(name, places, any(_looks_sorted(each[order]) for each in results)))
    return orders


def _by_id(episodes: Episodes) -> Array:
    if episodes.origin is not None and episodes.origin.progress is not None:
        return episodes.origin.progress[:, 0] * len(episodes)
    return np.arange(len(episodes))


def _by_row(episodes: Episodes) -> Array:
    if episodes.origin is not None and episodes.origin.progress is not None:
        return episodes.origin.progress[:, 1] * len(episodes)
    if episodes.origin is None or episodes.origin.rows is None:
        return _by_id(episodes)
    return np.argsort(np.argsort(episodes.origin.rows[episodes.offsets[:-1]]))


def _results(episodes: Episodes) -> Iterator[Array]:
    """(m,) each summary of the actions and the rewards that a log might be sorted by."""
    firsts = episodes.offsets[:-1]
    actions = episodes.actions.reshape(episodes.steps, -1).T
    for values in (*actions, episodes.rewards):
        yield values[firsts]
        if is_sequential(episodes):
            totals = np.add.reduceat(values, firsts)
            yield from (totals, totals / episodes.lengths, values[episodes.offsets[1:] - 1])
            yield from (np.minimum.reduceat(values, firsts), np.maximum.reduceat(values, firsts))
    yield episodes.lengths


def _looks_sorted(values: Array) -> bool:
    """Whether it goes against its trend far less often than in a random order.

    So do the actions of a policy that went from seldom to nearly always treating. But its turns
    are lone exceptions, while each turn of a sorted log starts a new run.
    """
    counts = np.unique(values[sample_rows(len(values), SUMMARY_STEPS)], return_counts=True)[1]
    ties = float(np.square(counts / counts.sum()).sum())
    by_chance = len(values) * (1 - ties) / 2
    turns = min((values[1:] > values[:-1]).sum(), (values[1:] < values[:-1]).sum())
    if by_chance < MIN_SAMPLE / 2 or turns >= LARGE_SHARE * by_chance:
        return False
    lone = ((values[2:] == values[:-2]) & (values[2:] != values[1:-1])).sum()
    return bool(lone <= MOST_SHARE * turns)
