"""What is independent in a log, and every split or sample of it. No other module makes one.

A log's order often means something: it may be sorted, or bucketed by id. So nothing here goes by
position. Everything is drawn at random from a seed, and keeps each unit whole.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from ris_lightning.arrays import Array, dense_codes, derive_seed
from ris_lightning.episodes import Episodes, offsets_of

FOLDS = 5
SUMMARY_STEPS = 20_000  # enough to find quantiles and scales


class _Stream(IntEnum):
    """Keys below the user's seed, so that no draw repeats another, or a simulated log's."""

    SHUFFLES = 2
    RANKS = 21
    ROWS = 22
    SIGNS = 23
    UNIFORMS = 24


@dataclass(frozen=True, eq=False)
class Units:
    """A log's independent units: its clusters if it has any, and otherwise its episodes."""

    offsets: Array  # (m + 1,) as in Episodes
    clusters: Array | None = None  # (m,) codes from 0, with none skipped
    seed: int = 0

    @classmethod
    def of(cls, episodes: Episodes, seed: int = 0) -> "Units":
        clusters = None if episodes.origin is None else episodes.origin.clusters
        return cls(episodes.offsets, None if clusters is None else dense_codes(clusters), seed)

    def of_episodes(self, chosen: Array) -> "Units":
        """For a log that has only these episodes."""
        clusters = None if self.clusters is None else dense_codes(self.clusters[chosen])
        return Units(offsets_of(np.diff(self.offsets)[chosen]), clusters, self.seed)

    def of_steps(self, rows: Array) -> "Units":
        """For a log that has each of these steps as an episode. They keep their clusters."""
        clusters = None
        if self.clusters is not None:
            clusters = dense_codes(self.unit_of_steps()[rows])
        return Units(np.arange(len(rows) + 1), clusters, self.seed)

    @property
    def episodes(self) -> int:
        return len(self.offsets) - 1

    @cached_property
    def count(self) -> int:
        return self.episodes if self.clusters is None else int(self.clusters.max()) + 1

    def unit_of_steps(self) -> Array:
        """(N,)"""
        return np.repeat(self._by_episode(np.arange(self.count)), np.diff(self.offsets))

    def totals(self, values: Array) -> Array:
        """(m,) values of the episodes, summed within each unit."""
        return values if self.clusters is None else np.bincount(self.clusters, values)

    def step_totals(self, values: Array) -> Array:
        """(k, N) values of the steps, summed to (k, units)."""
        by_episode = np.add.reduceat(values, self.offsets[:-1], axis=1)
        return np.array([self.totals(row) for row in by_episode])

    def design_effect(self, residuals: Array) -> float:
        """Kish's factor, by which clusters inflate the variance of a sum of (k, N) residuals."""
        if self.clusters is None:
            return 1.0
        centred = residuals - residuals.mean(axis=1, keepdims=True)
        if_independent = float(np.square(centred).sum())
        clustered = float(np.square(self.step_totals(centred)).sum())
        return max(clustered / if_independent, 1.0) if if_independent > 0 else 1.0

    def folds(self, count: int = FOLDS) -> Array:
        """(m,) each episode's fold. There are fewer folds if there are fewer units."""
        return self._divisible._ranks % count

    def held_out(self, one_in: int) -> Array:
        """(m,) marks the episodes of one unit in so many, and of at least one."""
        units = self._divisible
        return units._ranks < max(1, units.count // one_in)

    def validation_split(self, one_in: int) -> tuple[Array, int]:
        """The episodes in a random order, and how many of the first are for training.

        Checkpoints resume only on the same split, so the way that it is drawn must not change.
        """
        units = self._divisible
        places = np.argsort(np.random.default_rng(self.seed).permutation(units.count))
        places = units._by_episode(places)
        training_units = units.count - max(1, units.count // one_in)
        return np.argsort(places, kind="stable"), int((places < training_units).sum())

    def halves(self, resamples: int, pairs_at_once: int = 1) -> Iterator[Array]:
        """(2 × pairs, m) of 0 and 1. Each odd row is the complement of the row before."""
        rng = np.random.default_rng(self.seed)
        pairs = math.ceil(resamples / 2)
        half = (np.arange(self.count) % 2).astype(np.float64)
        for done in range(0, pairs, pairs_at_once):
            counts = np.empty((min(pairs_at_once, pairs - done), 2, self.episodes))
            for pair in counts:
                rng.shuffle(half)
                pair[0] = self._by_episode(half)
                pair[1] = 1 - pair[0]
            yield counts.reshape(-1, self.episodes)

    def signs(self, count: int) -> Array:
        """(count, N) of −1 and 1, each the same throughout a unit, as for a wild bootstrap."""
        rng = np.random.default_rng(derive_seed(self.seed, _Stream.SIGNS))
        of_units = rng.choice(np.array([-1, 1], dtype=np.int8), (self.count, count))
        return np.repeat(self._by_episode(of_units).T, np.diff(self.offsets), axis=1)

    def uniforms(self, width: int) -> Array:
        """(N, width) independent draws from [0, 1)."""
        rng = np.random.default_rng(derive_seed(self.seed, _Stream.UNIFORMS))
        return rng.random((int(self.offsets[-1]), width))

    def sample(self, steps: int, episodes: int = 1, among: Array | None = None) -> Array:
        """In rising order, the episodes of the fewest units that hold so many steps and episodes.

        `among` (m,) marks the episodes that may be drawn.
        """
        chosen = np.arange(self.episodes) if among is None else np.flatnonzero(among)
        lengths = np.diff(self.offsets)[chosen]
        if lengths.sum() <= steps or len(chosen) <= episodes:
            return chosen
        ranks = self._ranks[chosen]
        last_for_steps = np.searchsorted(np.bincount(ranks, lengths).cumsum(), steps)
        last_for_episodes = np.searchsorted(np.bincount(ranks).cumsum(), episodes)
        return chosen[ranks <= max(last_for_steps, last_for_episodes)]

    @cached_property
    def summary_rows(self) -> Array | slice:
        """Single steps, for quantiles and scales. A few long episodes would not show those."""
        return sample_rows(int(self.offsets[-1]), SUMMARY_STEPS, self.seed)

    @cached_property
    def _ranks(self) -> Array:
        """(m,) the place of each episode's unit in one random order."""
        rng = np.random.default_rng(derive_seed(self.seed, _Stream.RANKS))
        return self._by_episode(rng.permutation(self.count))

    @property
    def _divisible(self) -> "Units":
        """A lone cluster cannot be split, so its episodes stand in."""
        return self if self.count > 1 else Units(self.offsets, None, self.seed)

    def _by_episode(self, of_units: Array) -> Array:
        return of_units if self.clusters is None else of_units[self.clusters]


def sample_rows(rows: int, most: int, seed: int = 0) -> Array | slice:
    """At most so many row numbers, in rising order. For summaries, where no unit is at stake."""
    if rows <= most:
        return slice(None)
    rng = np.random.default_rng(derive_seed(seed, _Stream.ROWS))
    return np.sort(rng.choice(rows, most, replace=False, shuffle=False))


def shuffled_rows(rows: int, seed: int, epoch: int) -> Array:
    """The order of one pass over the rows, which the seed and the epoch alone decide."""
    return np.random.default_rng(derive_seed(seed, _Stream.SHUFFLES, epoch)).permutation(rows)


def shuffles_within(groups: Array, count: int, seed: int) -> list[Array]:
    """For a permutation test: orders that keep each row in its group. `groups` must be sorted."""
    rng = np.random.default_rng(seed)
    return [np.argsort(groups + rng.random(len(groups))) for _ in range(count)]


def minibatches(weights: Sequence[Array], size: int, seed: int) -> Iterator[Array]:
    """(len(weights), size) rows without end, each drawn in proportion to its (N,) weight."""
    rng = np.random.default_rng(seed)
    totals = [np.cumsum(own, dtype=np.float64) for own in weights]
    while True:
        yield np.stack(
            [np.searchsorted(own, own[-1] * rng.random(size), "right") for own in totals]
        )
