"""Where a target copies the logged action, from counts of all rows.

A batch may have too few steps of a state to tell copying from chance.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
import polars as pl

from ris_lightning.arrays import Array
from ris_lightning.case_weights import CaseWeights
from ris_lightning.checks.copying import (
    Agreement,
    Partition,
    agreeing_steps,
    log_bar,
    partitions_of,
)
from ris_lightning.episodes import Episodes
from ris_lightning.evaluation.batches.views import Segment, View
from ris_lightning.features import extended_keys
from ris_lightning.keys import Draw, parts_of
from ris_lightning.models.cells import state_keys
from ris_lightning.models.variables import Variables

BITS = 64  # of the sketch that counts a cell's clusters, which may span batches
CELL = "group", "action", "agrees"


class Copier(NamedTuple):
    target: str
    segment: Segment


@dataclass(frozen=True, eq=False)
class AgreementCounts:
    """Of one partition, by the group, the action, and whether the target is sure of that action."""

    table: pl.DataFrame | None  # None once there are too many cells
    most: int

    @classmethod
    def of(cls, rows: pl.DataFrame, episodes: pl.Expr, most: int) -> "AgreementCounts":
        table = rows.group_by(CELL).agg(
            pl.col("steps").sum(), episodes.cast(pl.Int64), pl.col("sketch").bitwise_or()
        )
        return cls(table if len(table) <= most else None, most)

    def __add__(self, other: "AgreementCounts") -> "AgreementCounts":
        if self.table is None or other.table is None:
            return AgreementCounts(None, self.most)
        both = pl.concat([self.table, other.table])
        return AgreementCounts.of(both, pl.col("episodes").sum(), self.most)

    def copied(self, bar: float) -> Array:
        """The keys of the groups in which the target copies."""
        if self.table is None:
            return np.empty(0, np.int64)
        table = self.table.sort(CELL)
        keys, actions, agrees, steps = (table[name].to_numpy() for name in (*CELL, "steps"))
        keys, groups = np.unique(keys, return_inverse=True)
        free_share = 1 - pl.col("sketch").bitwise_count_ones() / BITS
        units = table.select(pl.min_horizontal("episodes", -BITS * free_share.log())).to_series()
        found = Agreement.of(groups, actions, agrees, CaseWeights(len(table), steps))
        distinct = np.bincount(groups, units.to_numpy())
        return keys[found.with_small_groups(found.beyond_chance(bar, lambda _: distinct))]


class CopiedGroups(NamedTuple):
    keys: dict[Partition, Array]

    def regions(self, episodes: Episodes) -> Iterator[tuple[Array, str]]:
        """(N,) marks of copied steps, and where they are in words."""
        for partition, keys in self.keys.items():
            yield np.isin(_keys(partition, episodes), keys), partition.where


@dataclass(frozen=True, eq=False)
class CopySearch:
    targets: tuple[str, ...]  # those that may copy
    partitions: list[Partition]
    bar: float
    most_cells: int

    @classmethod
    def of(cls, targets: tuple[str, ...], variables: Variables, most_cells: int) -> "CopySearch":
        partitions = [Partition("everywhere", ()), *partitions_of(variables, state_keys)]
        return cls(targets, partitions, log_bar(variables), most_cells // len(partitions))

    def __call__(self, view: View) -> dict[Copier, list[AgreementCounts]]:
        return {Copier(name, view.segment): self._counts(name, view) for name in self.targets}

    def _counts(self, target: str, view: View) -> list[AgreementCounts]:
        episodes = view.episodes
        sketches: Array = np.full(len(episodes), 2**BITS - 1, np.uint64)  # countless clusters
        if view.has_clusters:
            sketches = 1 << parts_of(view.batch.keys, BITS, Draw.GROUP).astype(np.uint64)
        rows = pl.DataFrame(
            {
                "action": episodes.actions,
                "agrees": agreeing_steps(view.scored(target).target),
                "steps": np.ones(episodes.steps, np.int64),
                "episodes": np.repeat(np.arange(len(episodes)), episodes.lengths),
                "sketch": np.repeat(sketches, episodes.lengths),
            }
        )
        grouped = (rows.with_columns(group=_keys(each, episodes)) for each in self.partitions)
        distinct = pl.col("episodes").n_unique()
        return [AgreementCounts.of(own, distinct, self.most_cells) for own in grouped]

    def found(self, counts: list[AgreementCounts]) -> CopiedGroups:
        copied = zip(self.partitions, (own.copied(self.bar) for own in counts), strict=True)
        return CopiedGroups({partition: keys for partition, keys in copied if len(keys)})


def _keys(partition: Partition, episodes: Episodes) -> Array:
    parts = (read(episodes) for read in partition.parts)
    return reduce(extended_keys, parts, np.ones(episodes.steps, np.int64))
