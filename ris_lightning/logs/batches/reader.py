"""Raw rows as a batch. They are read beside some rows of the sample, which are then left out."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from ris_lightning.arrays import Array
from ris_lightning.episodes import with_columns, with_origin
from ris_lightning.errors import require_for_batches
from ris_lightning.features import MOST_FEATURES, Features
from ris_lightning.keys import Draw
from ris_lightning.logs.batches.base import Batch
from ris_lightning.logs.batches.blocks import RawBlock, keys_of, thinned
from ris_lightning.logs.batches.catalog import ROW, Catalog
from ris_lightning.logs.layout import Layout
from ris_lightning.logs.reading import read_table
from ris_lightning.logs.table import Table


@dataclass(frozen=True, eq=False)
class Reader:
    catalog: Catalog
    layout: Layout
    targets: Sequence[Layout]
    clusters: list[str]

    def read(self, frame: pl.DataFrame, table: Table) -> Batch:
        """An episode's place is its first row in the log."""
        episodes, targets = read_table(table, self.layout, self.targets, is_batch=True)
        assert episodes.origin is not None
        firsts = episodes.origin.source_rows()[episodes.offsets[:-1]]
        rows = frame[ROW].to_numpy()[firsts]
        by_row = rows / self.catalog.rows
        # The episodes are in the order of their ids, and were drawn at random.
        by_id = by_row if self.layout.one_step else (np.arange(len(rows)) + 0.5) / len(rows)
        keys = keys_of(frame, self.clusters).to_numpy()[firsts] if self.clusters else rows
        return Batch(with_origin(episodes, progress=np.c_[by_id, by_row]), targets, rows, keys)


@dataclass(frozen=True, eq=False)
class BatchReader:
    reader: Reader
    reference: pl.DataFrame  # the sample's examples, and a few ordinary episodes
    features: Features  # of the sample
    actions: tuple[str, ...] | None
    rows: int  # in a batch

    def batches(self, block: RawBlock, share: float) -> Iterator[Batch]:
        frame = thinned(block.frame(self.reader.catalog), share, Draw.THINNING)
        for part in block.parts(frame, math.ceil(len(frame) / self.rows)) if len(frame) else ():
            if (batch := self._batch(part)) is not None:
                yield batch

    def _batch(self, frame: pl.DataFrame) -> Batch | None:
        """None if the reader leaves all of its episodes out, as for weights of 0."""
        added = self.reference.filter(
            ~_among(self.reference[ROW].to_numpy(), frame[ROW].to_numpy())
        )
        before, after = (
            added.filter(own) for own in (added[ROW] < frame[ROW][0], added[ROW] > frame[ROW][-1])
        )
        if len(before) + len(after) == len(added):  # which saves a copy
            frame = pl.concat([before, frame, after])
        else:
            frame = frame.merge_sorted(added, ROW)
        batch = self.reader.read(frame, self.reader.catalog.table(frame))
        own = np.flatnonzero(~_among(batch.places, added[ROW].to_numpy()))
        return self._as_the_sample(batch.select(own)) if len(own) else None

    def _as_the_sample(self, batch: Batch) -> Batch:
        episodes = batch.episodes
        require_for_batches(
            episodes.action_labels == self.actions,
            f"The log has more than {MOST_FEATURES:,} actions, or spells one in several ways, so "
            "it cannot be read in batches. Raise --max-memory, or group the actions.",
        )
        if episodes.observations is None:
            return batch
        observations = np.asfortranarray(self.features.observations(episodes))
        episodes = with_columns(episodes, observations=observations)
        learnt = {"features": self.features.observed, "time_units": self.features.time_units}
        return replace(batch, episodes=with_origin(episodes, **learnt))


def _among(values: Array, ordered: Array) -> Array:
    """Marks the values that are in a sorted array."""
    if not len(ordered):
        return np.zeros(len(values), dtype=bool)
    return ordered[np.searchsorted(ordered, values).clip(max=len(ordered) - 1)] == values
