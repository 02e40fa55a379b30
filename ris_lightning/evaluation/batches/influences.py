"""Every unit's influence on every estimate, in a space that does not grow with the log.

Units are put into groups at random, and a group's influence is the sum of theirs. Groups are as
independent as units are, so intervals, lifts and rankings treat them as the units.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.checks.clusters import episode_codes, excess_variance, most_inflating
from ris_lightning.episodes import Episodes
from ris_lightning.evaluation.batches.views import View
from ris_lightning.keys import Draw, parts_of
from ris_lightning.models.cells import as_series
from ris_lightning.tallies import Tally
from ris_lightning.thresholds import ROUNDING
from ris_lightning.units import Units

# A code's group is its remainder, so neighbours stay neighbours. This is a prime because ids are
# often multiples of a power of 2 or of 10, and would then crowd into a few groups.
CODE_GROUPS = 16_381


class Grouper(NamedTuple):
    size: int  # how many groups there are
    clusters: Array | None = None  # every one's key, if there are so few that each is a group
    suspect: str | None = None  # the column that makes the units, if the user named none

    def groups(self, view: View) -> Array:
        """(m,)"""
        if self.clusters is not None:
            return np.searchsorted(self.clusters, view.batch.keys)
        keys = view.batch.keys if self.suspect is None else column_keys(view.episodes, self.suspect)
        return parts_of(keys, self.size, Draw.GROUP)


@dataclass(frozen=True, eq=False)
class Influences(Tally):
    """Of some named columns of (m,) values, after a first column of ones."""

    by_group: dict[Hashable, Array]  # weighted sums
    gram: Array  # of the episodes' weighted values

    @classmethod
    def of(cls, columns: Mapping[Hashable, Array], view: View, grouper: Grouper) -> "Influences":
        named = {None: np.ones(len(view.episodes)), **columns}
        weighted = view.weights.times(np.array(list(named.values())))
        groups = grouper.groups(view)
        sums = (np.bincount(groups, own, grouper.size) for own in weighted)
        return cls(dict(zip(named, sums, strict=True)), weighted @ weighted.T)

    def mean(self, name: Hashable) -> float:
        return float(self.by_group[name].sum() / self.by_group[None].sum())

    def units(self) -> Units:
        """The groups that have any episode."""
        return Units(np.arange(np.count_nonzero(self.by_group[None]) + 1))

    def on_the_means(self, are_clusters: bool) -> dict[Hashable, Array]:
        """By column, each group's influence on its mean.

        Where the units are episodes their exact covariance is known, and the groups are given it.
        """
        sizes, *columns = self.by_group.values()
        with np.errstate(over="ignore", invalid="ignore"):
            # Column by column, so that one which has overflowed spoils no other.
            groups = (np.array(columns) + self._centring[:, :1] * sizes)[:, sizes > 0]
            if not are_clusters:
                groups = _with_gram(groups, self._centred_gram)
        return dict(zip(list(self.by_group)[1:], groups / sizes.sum(), strict=True))

    def unclustered_variance(self, name: Hashable) -> float:
        place = list(self.by_group).index(name) - 1
        return float(self._centred_gram[place, place] / self.by_group[None].sum() ** 2)

    @property
    def _centring(self) -> Array:
        means = np.array([self.mean(name) for name in list(self.by_group)[1:]])
        return np.c_[-means, np.eye(len(means))]

    @property
    def _centred_gram(self) -> Array:
        is_finite = np.isfinite(np.diag(self.gram))
        centring = np.nan_to_num(self._centring) * is_finite
        gram = centring @ np.where(np.outer(is_finite, is_finite), self.gram, 0) @ centring.T
        return np.where(np.outer(is_finite[1:], is_finite[1:]), gram, np.inf)


def _with_gram(groups: Array, gram: Array) -> Array:
    """(k, groups) moved a little, so that their products are those of `gram`."""
    kept = np.isfinite(np.diag(gram)) & (np.diag(gram) > 0) & np.isfinite(groups).all(axis=1)
    sizes = np.sqrt(np.diag(gram)[kept])
    scaled = groups[kept] / sizes[:, None]
    wanted = gram[np.ix_(kept, kept)] / np.outer(sizes, sizes)
    # Along the axes of `wanted`, so that a difference which is nearly exact stays so.
    variances, axes = np.linalg.eigh(wanted)
    is_spanned = variances > ROUNDING**1.5
    roots = axes[:, is_spanned] * np.sqrt(variances[is_spanned])
    left, _, right = np.linalg.svd(np.linalg.pinv(roots) @ scaled, full_matrices=False)
    found = groups.copy()
    found[kept] = roots @ left @ right * sizes[:, None]
    return found


def column_keys(episodes: Episodes, name: str) -> Array:
    """(m,) of each episode's first cell. Whole numbers keep their order."""
    assert episodes.origin is not None
    values = episodes.origin.column(name)[episodes.offsets[:-1]]
    if values.dtype.kind in "biuf":
        return np.nan_to_num(values).astype(np.int64)
    return as_series(values).hash().to_numpy()


def possible_clusters(episodes: Episodes) -> dict[str, bool]:
    """The unused columns that may group episodes, and whether each is a number.

    A sample seldom has two episodes of one user, so even a column of ids may.
    """
    if episodes.origin is not None and episodes.origin.clusters is not None:
        return {}
    return {each.column: each.is_numeric for each in episode_codes(episodes)}


@dataclass(frozen=True, eq=False)
class Suspects(Tally):
    """One estimate's influences, by the values of each column that may be a cluster."""

    by_value: dict[str, Array]  # (3, groups) sums of the weights, the influences and their squares
    fourths: float

    @classmethod
    def of(cls, names: Mapping[str, bool], view: View, values: Array) -> "Suspects":
        parts = view.weights.times(values)
        sums = view.weights.given, parts, parts**2
        by_value = {}
        for name in names:
            groups = (column_keys(view.episodes, name) % CODE_GROUPS).astype(np.int64)
            by_value[name] = np.array([np.bincount(groups, own, CODE_GROUPS) for own in sums])
        return cls(by_value, float(np.square(sums[2]).sum()))

    def likeliest(self, are_numeric: Mapping[str, bool]) -> str | None:
        excesses = {}
        for name, by_value in self.by_value.items():
            sizes, totals, squares = by_value[:, by_value[0] > 0]
            if np.isfinite(self.fourths) and self.fourths > 0:
                centred = totals - sizes * totals.sum() / sizes.sum()
                excesses[name] = excess_variance(centred, squares, self.fourths, are_numeric[name])
        return most_inflating(excesses)
