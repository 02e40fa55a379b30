"""What is independent in a log, and every split or sample of it. No other module makes one.

A log's order often means something: it may be sorted, or bucketed by id. So nothing here goes by
position. Everything is drawn at random from a seed, and keeps each unit whole. A counted row is
as many units as it has copies, so it is shared out among the parts.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from ris_lightning.arrays import Array, dense_codes, derive_seed
from ris_lightning.case_weights import CaseWeights
from ris_lightning.episodes import Episodes, offsets_of

FOLDS = 5
SUMMARY_STEPS = 20_000  # enough to find quantiles and scales
MOST_DRAWN_EXACTLY = 10**9  # NumPy's limit on the copies in an urn


class _Stream(IntEnum):
    """Keys below the user's seed, so that no draw repeats another, or a simulated log's."""

    SHUFFLES = 2
    RANKS = 21
    ROWS = 22
    SIGNS = 23
    UNIFORMS = 24
    COPIES = 25


@dataclass(frozen=True, eq=False)
class Units:
    """A log's independent units: its clusters if it has any, and otherwise its episodes."""

    offsets: Array  # (m + 1,) as in Episodes
    clusters: Array | None = None  # (m,) codes from 0, with none skipped
    seed: int = 0
    case_weights: CaseWeights | None = None

    @classmethod
    def of(cls, episodes: Episodes, seed: int = 0) -> "Units":
        clusters = None if episodes.origin is None else episodes.origin.clusters
        codes = None if clusters is None else dense_codes(clusters)
        return cls(episodes.offsets, codes, seed, CaseWeights.of(episodes))

    def of_episodes(self, chosen: Array) -> "Units":
        """For a log that has only these episodes."""
        clusters = None if self.clusters is None else dense_codes(self.clusters[chosen])
        weights = self.weights.at(chosen).normalised()
        return Units(offsets_of(np.diff(self.offsets)[chosen]), clusters, self.seed, weights)

    def of_steps(self, rows: Array) -> "Units":
        """For a log that has each of these steps as an episode. They keep their clusters."""
        clusters = None
        if self.clusters is not None:
            clusters = dense_codes(self.unit_of_steps()[rows])
        weights = self.step_weights.at(rows).normalised()
        return Units(np.arange(len(rows) + 1), clusters, self.seed, weights)

    @property
    def episodes(self) -> int:
        """As the log lists them, where a counted one is listed once."""
        return len(self.offsets) - 1

    @cached_property
    def weights(self) -> CaseWeights:
        return self.case_weights or CaseWeights(self.episodes)

    @cached_property
    def step_weights(self) -> CaseWeights:
        return self.weights.repeated(np.diff(self.offsets))

    @property
    def count(self) -> int:
        """How many units there are, where each copy of a counted episode is one."""
        return self.weights.copies if self.clusters is None else self._listed

    @property
    def counts(self) -> Array | None:
        """How many independent units each of `totals` stands for, unless each is one."""
        return self.weights.counts if self.clusters is None else None

    @property
    def has_design_effect(self) -> bool:
        return self.clusters is not None or self.weights.sampling is not None

    def unit_of_steps(self) -> Array:
        """(N,) each step's unit, as a code from 0."""
        return np.repeat(self._by_episode(np.arange(self._listed)), np.diff(self.offsets))

    def totals(self, influence: Array) -> Array:
        """(m,) influences of the episodes, as those of the units."""
        if self.clusters is None:
            return influence
        return np.bincount(self.clusters, self.weights.times_root(influence))

    def step_totals(self, values: Array) -> Array:
        """(k, N) values of the steps, as the (k, units) influences on their sums."""
        by_episode = np.add.reduceat(values, self.offsets[:-1], axis=1)
        return np.array([self.totals(row) for row in self.weights.influence(by_episode)])

    def design_effect(self, residuals: Array) -> float:
        """Kish's factor, by which clusters and sampling weights inflate the variance of a sum of
        (k, N) residuals."""
        if not self.has_design_effect:
            return 1.0
        weights = self.step_weights
        centred = residuals - weights.mean(residuals)[:, None]
        if_simple = float(weights.sum(np.square(centred)).sum())
        parts = weights.influence(centred) if self.clusters is None else self.step_totals(centred)
        return max(float(np.square(parts).sum()) / if_simple, 1.0) if if_simple > 0 else 1.0

    def evidence(self, gains: Array) -> float:
        """The sum of (N,) gains in log-likelihood, less what the design effect takes away."""
        return float(self.step_weights.sum(gains)) / self.design_effect(gains[None])

    def folds(self, count: int = FOLDS) -> Array:
        """(folds, m) each episode's copies in each fold. Few units make fewer folds."""
        units = self._divisible
        if units.counts is None:
            marks = units._ranks % count == np.arange(min(count, units.count))[:, None]
            return marks if self.weights.counts is None else marks * self.weights.counts
        rng = np.random.default_rng(derive_seed(self.seed, _Stream.RANKS))
        left = units.counts
        found = []
        for remaining in range(min(count, units.count), 1, -1):
            found.append(_drawn(left, int(left.sum()) // remaining, rng))
            left = left - found[-1]
        return np.array([*found, left])

    def held_out(self, one_in: int) -> Array:
        """(m,) marks the episodes of one unit in so many, and of at least one."""
        units = self._divisible
        return units._ranks < max(1, units._listed // one_in)

    def validation_split(self, one_in: int) -> tuple[Array, int]:
        """The episodes in a random order, and how many of the first are for training.

        Checkpoints resume only on the same split, so the way that it is drawn must not change.
        """
        units = self._divisible
        places = np.argsort(np.random.default_rng(self.seed).permutation(units._listed))
        places = units._by_episode(places)
        training_units = units._listed - max(1, units._listed // one_in)
        return np.argsort(places, kind="stable"), int((places < training_units).sum())

    def held_out_copies(self, one_in: int) -> Array:
        """(m,) how many of each counted episode's copies are among one in so many."""
        assert self.counts is not None
        return _drawn(self.counts, max(1, self.count // one_in), np.random.default_rng(self.seed))

    def halves(self, resamples: int, pairs_at_once: int = 1) -> Iterator[Array]:
        """(2 × pairs, m) case weights in a half of the units. Each odd row is the other half."""
        rng = np.random.default_rng(self.seed)
        pairs = math.ceil(resamples / 2)
        half = (np.arange(self._listed) % 2).astype(np.float64)
        for done in range(0, pairs, pairs_at_once):
            counts = np.empty((min(pairs_at_once, pairs - done), 2, self.episodes))
            for pair in counts:
                if self.counts is None:
                    rng.shuffle(half)
                    pair[0] = self._by_episode(half)
                else:
                    pair[0] = _drawn(self.counts, self.count // 2, rng) / self.counts
                pair[1] = 1 - pair[0]
            yield self.weights.times(counts.reshape(-1, self.episodes))

    def signs(self, count: int) -> Array:
        """(count, N) of −1 and 1, each the same throughout a unit, as for a wild bootstrap."""
        rng = np.random.default_rng(derive_seed(self.seed, _Stream.SIGNS))
        of_units = rng.choice(np.array([-1, 1], dtype=np.int8), (self._listed, count))
        return np.repeat(self._by_episode(of_units).T, np.diff(self.offsets), axis=1)

    def uniforms(self, width: int) -> Array:
        """(N, width) independent draws from [0, 1)."""
        rng = np.random.default_rng(derive_seed(self.seed, _Stream.UNIFORMS))
        return rng.random((int(self.offsets[-1]), width))

    def sample(self, steps: int, episodes: int = 1, among: Array | None = None) -> Array:
        """In rising order, the episodes of the fewest units that hold so many steps and episodes.

        `among` (m,) marks the episodes that may be drawn. A counted one comes once for each of its
        copies that is.
        """
        chosen = np.arange(self.episodes) if among is None else np.flatnonzero(among)
        lengths = np.diff(self.offsets)[chosen]
        if self.weights.counts is not None:
            return chosen[self._copies(self.weights.counts[chosen], lengths, steps, episodes)]
        if lengths.sum() <= steps or len(chosen) <= episodes:
            return chosen
        ranks = self._ranks[chosen]
        last_for_steps = np.searchsorted(np.bincount(ranks, lengths).cumsum(), steps)
        last_for_episodes = np.searchsorted(np.bincount(ranks).cumsum(), episodes)
        return chosen[ranks <= max(last_for_steps, last_for_episodes)]

    def sample_folds(self, folds: Array, steps: int, episodes: int) -> tuple[Array, Array]:
        """As `sample`, with the fold of each episode drawn. `folds` is as that method gives it."""
        if self.weights.counts is None:
            chosen = self.sample(steps, episodes)
            return chosen, folds[:, chosen].argmax(axis=0)
        lengths = np.repeat(np.diff(self.offsets), len(folds))
        return np.divmod(self._copies(folds.T.ravel(), lengths, steps, episodes), len(folds))

    def _copies(self, counts: Array, lengths: Array, steps: int, episodes: int) -> Array:
        """The row of each copy, in a sample that holds about so many steps and episodes."""
        wanted = max(math.ceil(steps / np.average(lengths, weights=counts)), episodes)
        return _sample_of_copies(counts, wanted, self.seed)

    def single_steps(self, most: int) -> Array | slice:
        """The rows of at most so many steps. A counted one comes once for each copy drawn."""
        counts = self.step_weights.counts
        if counts is None:
            return sample_rows(self.step_weights.rows, most, self.seed)
        return _sample_of_copies(counts, most, self.seed)

    def weighted_steps(self, most: int) -> tuple[Array | slice, CaseWeights]:
        """At most so many rows that stand for the log, and their weights."""
        if self.step_weights.rows <= most:
            return slice(None), self.step_weights
        rows = self.single_steps(most)
        return rows, self.step_weights.of_copies(rows)

    @cached_property
    def summary_rows(self) -> Array | slice:
        """Single steps, for quantiles and scales. A few long episodes would not show those."""
        return self.single_steps(SUMMARY_STEPS)

    @cached_property
    def _listed(self) -> int:
        """How many units there are, where a counted episode is listed once."""
        return self.episodes if self.clusters is None else int(self.clusters.max()) + 1

    @cached_property
    def _ranks(self) -> Array:
        """(m,) the place of each episode's unit in one random order."""
        rng = np.random.default_rng(derive_seed(self.seed, _Stream.RANKS))
        return self._by_episode(rng.permutation(self._listed))

    @property
    def _divisible(self) -> "Units":
        """A lone cluster cannot be split, so its episodes stand in."""
        return self if self.count > 1 else replace(self, clusters=None)

    def _by_episode(self, of_units: Array) -> Array:
        return of_units if self.clusters is None else of_units[self.clusters]


def _drawn(counts: Array, size: int, rng: np.random.Generator) -> Array:
    """How many of each row's copies are among so many, drawn without replacement."""
    total = int(counts.sum())
    if total >= MOST_DRAWN_EXACTLY:
        return rng.binomial(counts, size / total)
    return rng.multivariate_hypergeometric(counts, size)


def _sample_of_copies(counts: Array, most: int, seed: int) -> Array:
    if counts.sum() > most:
        counts = _drawn(counts, most, np.random.default_rng(derive_seed(seed, _Stream.COPIES)))
    return np.repeat(np.arange(len(counts)), counts)


def proportional_rows(weights: Array, size: int, seed: int) -> Array:
    """So many rows in rising order, each as nearly as often as its weight asks as can be."""
    start = np.random.default_rng(derive_seed(seed, _Stream.ROWS)).random()
    totals = weights.cumsum()
    return np.searchsorted(totals, (np.arange(size) + start) / size * totals[-1])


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
