"""The raw rows that one worker holds at a time. A block has every row of its episodes."""

import math
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from ris_lightning.arrays import Array
from ris_lightning.keys import Draw, parts_of, uniforms_of
from ris_lightning.logs.batches.catalog import ROW, Catalog, Piece
from ris_lightning.logs.batches.spill import read_spilled, write_spilled
from ris_lightning.logs.columns import ColumnFinder
from ris_lightning.logs.flags import read_flags
from ris_lightning.logs.layout import Layout
from ris_lightning.logs.spellings import ZERO_FRACTION
from ris_lightning.progress import progress_bar
from ris_lightning.workers import Workers

EPISODE = "__ris_episode"  # a key that the rows of an episode share


class Run(NamedTuple):
    """Rows that follow one another in the log."""

    pieces: list[Piece]

    @property
    def rows(self) -> int:
        return sum(piece.rows for piece in self.pieces)

    def frame(self, catalog: Catalog) -> pl.DataFrame:
        """Each row is an episode."""
        return catalog.frame(self.pieces).with_columns(pl.col(ROW).cast(pl.UInt64).alias(EPISODE))

    @staticmethod
    def parts(frame: pl.DataFrame, count: int) -> Iterable[pl.DataFrame]:
        return frame.iter_slices(math.ceil(len(frame) / count))


class Bucket(NamedTuple):
    """Episodes drawn at random, wherever in the log their rows were."""

    paths: list[Path]
    rows: int

    def frame(self, _catalog: Catalog) -> pl.DataFrame:
        return pl.concat(map(read_spilled, self.paths), rechunk=False)

    @staticmethod
    def parts(frame: pl.DataFrame, count: int) -> Iterable[pl.DataFrame]:
        places = parts_of(frame[EPISODE].to_numpy(), count, Draw.BATCH)
        return (frame.filter(places == place) for place in np.flatnonzero(np.bincount(places)))


RawBlock = Run | Bucket


def thinned(frame: pl.DataFrame, share: float, draw: Draw, seed: int = 0) -> pl.DataFrame:
    """A random share of the episodes. A smaller share is part of a larger one."""
    if share >= 1:
        return frame
    return frame.filter(uniforms_of(frame[EPISODE].to_numpy(), draw, seed) < share)


def runs_of(pieces: list[Piece], rows: int) -> list[Run]:
    """Of at most so many rows each, unless one spilled piece has more."""
    runs = [Run([])]
    held = 0
    for piece in (part for whole in pieces for part in _cut(whole, rows)):
        if held and held + piece.rows > rows:
            runs.append(Run([]))
            held = 0
        runs[-1].pieces.append(piece)
        held += piece.rows
    return runs


def _cut(piece: Piece, most: int) -> Iterator[Piece]:
    if piece.start is None:
        yield piece
        return
    size = math.ceil(piece.rows / math.ceil(piece.rows / most))
    for at in range(0, piece.rows, size):
        rows = min(size, piece.rows - at)
        yield piece._replace(rows=rows, start=piece.start + at, first_row=piece.first_row + at)


def keys_of(frame: pl.DataFrame, names: list[str]) -> pl.Series:
    """Cells that the reader may take for one label, as 7 and 7.0, get one key."""

    def cells(name: str) -> pl.Expr:
        if frame[name].dtype == pl.Categorical:
            return pl.col(name).cast(pl.String)
        if frame[name].dtype != pl.String:
            return pl.col(name)
        return pl.col(name).str.strip_chars().str.normalize("NFC").str.replace(ZERO_FRACTION, "$1")

    return frame.select(map(cells, names)).hash_rows()


def buckets_of(
    runs: list[Run],
    catalog: Catalog,
    ids: list[str],
    layout: Layout,
    folder: Path,
    workers: Workers,
) -> list[Bucket]:
    """As many as there are runs. With no `ids`, the flags tell the episodes apart."""
    label = "Bringing each episode's rows together"
    count = len(runs)
    if ids:
        job = partial(_spill_by_ids, catalog, ids, count, folder)
        sizes = list(workers.results(label, job, enumerate(runs), count))
    else:
        sizes = []
        with progress_bar(label, count) as advance:
            for place, frame in enumerate(_keyed_by_flags(runs, catalog, layout)):
                sizes.append(_spill(frame, place, count, folder))
                advance(1)
    for piece in (piece for run in runs for piece in run.pieces if piece.start is None):
        piece.path.unlink()
    return [
        Bucket([_path(folder, place, run) for run in np.flatnonzero(own).tolist()], int(own.sum()))
        for place, own in enumerate(np.transpose(sizes))
        if own.any()
    ]


def _path(folder: Path, bucket: int, run: int) -> Path:
    return folder / f"bucket-{bucket}-{run}"


def _spill_by_ids(
    catalog: Catalog, ids: list[str], count: int, folder: Path, item: tuple[int, Run]
) -> Array:
    place, run = item
    frame = catalog.frame(run.pieces)
    return _spill(frame.with_columns(keys_of(frame, ids).alias(EPISODE)), place, count, folder)


def _spill(frame: pl.DataFrame, run: int, count: int, folder: Path) -> Array:
    """How many rows went to each bucket."""
    buckets = parts_of(frame[EPISODE].to_numpy(), count, Draw.BLOCK)
    parts = frame.with_columns(__ris_bucket=buckets).partition_by(
        "__ris_bucket", as_dict=True, include_key=False
    )
    for (bucket,), part in parts.items():
        write_spilled(part, _path(folder, bucket, run))
    return np.bincount(buckets, minlength=count)


def _keyed_by_flags(runs: list[Run], catalog: Catalog, layout: Layout) -> Iterator[pl.DataFrame]:
    """A key is the row that follows a stretch of flags, so padding stays with its episode."""
    key = 0
    was_flagged = False
    for run in runs:
        frame = catalog.frame(run.pieces)
        flags = read_flags(ColumnFinder(catalog.table(frame)), layout.done, layout.truncated)
        ends = np.zeros(len(frame), dtype=bool) if flags is None else flags.ends()
        starts = np.r_[was_flagged, ends[:-1]] & (~ends | ends.all())
        keys = np.maximum.accumulate(np.where(starts, frame[ROW].to_numpy(), key))
        key = int(keys[-1])
        was_flagged = bool(ends[-1])
        yield frame.with_columns(pl.Series(EPISODE, keys, pl.UInt64))
