"""A first look at a log's source: about how large it is, and whether it can be read in pieces."""

import zipfile
from collections.abc import Collection
from pathlib import Path, PurePath
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ris_lightning.arrays import Array
from ris_lightning.errors import InputError
from ris_lightning.logs.batches.groups import densest_row_bytes
from ris_lightning.logs.batches.shapes import row_bytes_of
from ris_lightning.logs.batches.spill import detached
from ris_lightning.logs.file_names import may_be_prose, partition_columns, partitions
from ris_lightning.logs.flattening import flat_table
from ris_lightning.logs.formats.columnar import is_parquet, scan_parquet
from ris_lightning.logs.formats.content import Content
from ris_lightning.logs.formats.detection import naming_damage
from ris_lightning.logs.formats.footers import RowGroup, row_groups
from ris_lightning.logs.formats.stretches import first_table, has_a_row_a_line, top_of
from ris_lightning.logs.sources import (
    FoundFile,
    files_in,
    find_files,
    has_columns,
    name_of,
    paths_of,
)
from ris_lightning.logs.table import NoRowsError, Table
from ris_lightning.progress import hushed

FIRST_CELLS = 200_000
FIRST_BYTES = 4e6
PLACES_TRIED = 4
FILES_TRIED = 5
FRAME = "the log"  # its name in messages


class Glimpse(NamedTuple):
    """The start of one file."""

    table: Table | None  # None unless it can be read in pieces
    rows: float  # about as many as the file has
    unpacked: float  # its bytes, about


class Survey(NamedTuple):
    name: str
    source: list[FoundFile] | pl.LazyFrame
    skipped: list[PurePath]
    table: Table | None  # some first rows. None unless all that was tried can be read in pieces
    rows: int
    unpacked: float  # bytes
    largest: float  # of those, in one file

    @property
    def row_bytes(self) -> float:
        """The footers of Parquet and Arrow also know of long text that the table missed."""
        assert self.table is not None
        stated = self.unpacked / max(self.rows, 1) if self.table.lines is None else 0
        return max(row_bytes_of(self.table), stated)

    @property
    def may_gain_columns(self) -> bool:
        """JSON lines have no header, so a key may first appear on any line."""
        return self.table is not None and self.table.lines is not None and not self.table.delimiter


def columnar_scan(content: Content) -> pl.LazyFrame | None:
    """None unless the file is Parquet or Arrow."""
    if is_parquet(content):
        return scan_parquet(content)
    return pl.scan_ipc(content.held, glob=False) if content.head.startswith(b"ARROW1") else None


def first_rows(name: str, scan: pl.LazyFrame) -> Table:
    rows = max(FIRST_CELLS // max(len(scan.collect_schema()), 1), 100)
    return flat_table(name, scan.head(rows).collect(engine="streaming"))


def _spread_rows(name: str, scan: pl.LazyFrame, count: int, row_bytes: float) -> Table:
    """From several places, since a column may begin late, or its text may grow."""
    rows = min(FIRST_CELLS / max(len(scan.collect_schema()), 1), FIRST_BYTES / max(row_bytes, 1))
    rows = max(int(rows / PLACES_TRIED), 25)
    if count <= PLACES_TRIED * rows:
        return flat_table(name, scan.collect())
    starts = np.linspace(0, count - rows, PLACES_TRIED).astype(int).tolist()
    parts = [detached(scan.slice(start, rows).collect(engine="streaming")) for start in starts]
    return flat_table(name, pl.concat(parts))


def widest_rows(name: str, scan: pl.LazyFrame) -> Table:
    """A few, with the longest list of each column, since each of its items becomes a column."""
    parts = [scan.head(100)]
    for column, dtype in scan.collect_schema().items():
        if isinstance(dtype, pl.List):
            length = pl.col(column).list.len()
            most = scan.select(length.max()).collect(engine="streaming").item()
            parts.append(scan.filter(length == (most or 0)).head(1))
    return flat_table(name, pl.concat([part.collect(engine="streaming") for part in parts]))


def count_rows(scan: pl.LazyFrame) -> int:
    return int(scan.select(pl.len()).collect(engine="streaming").item())


def glimpse(content: Content, expected: Collection[str]) -> Glimpse:
    table: Table | None
    with naming_damage(content), hushed():
        if (scan := columnar_scan(content)) is not None:
            count = count_rows(scan)
            groups = row_groups(content, count)
            table = _spread_rows(content.name, scan, count, densest_row_bytes(groups))
            return Glimpse(table, count, sum(group.in_memory for group in groups))
        if content.head.startswith(b"PK\x03\x04"):
            with content.open() as file, zipfile.ZipFile(file) as archive:
                return Glimpse(None, 0, sum(member.file_size for member in archive.infolist()))
        top = top_of(content)
        table = first_table(top, expected) if has_a_row_a_line(top, expected) else None
        rows = 0 if table is None else len(table) / top.share
        return Glimpse(table, rows, top.content.size / top.share)


def stored_bytes(source: Any) -> float | None:
    """None for a source that is neither files nor lazy, and for a stream."""
    if isinstance(source, pl.LazyFrame):
        return float("inf")
    paths = [file.path for file in find_files(paths_of(source), [])]
    if not paths or not all(path.is_file() or path.is_dir() for path in paths):
        return None
    return sum(map(_bytes_in, paths))


def _bytes_in(path: Path) -> int:
    return sum(file.stat().st_size for file in files_in(path))


def _places_tried(sizes: Array) -> Array:
    """Each file is drawn in proportion to its size."""
    shares = (np.arange(FILES_TRIED) + 0.5) / FILES_TRIED
    return np.searchsorted(sizes.cumsum(), shares * sizes.sum())


def surveyed_files(source: Any, expected: Collection[str], encoding: str | None) -> list[Content]:
    """Those that `survey` would open."""
    if isinstance(source, pl.LazyFrame):
        return []
    files = _without_prose(find_files(paths_of(source), []), expected, encoding, [])
    places = _places_tried(np.array([_bytes_in(file.path) for file in files]))
    paths = dict.fromkeys(files[at].path for at in places)
    return [Content(str(path), path) for path in paths if path.is_file()]


def stated_groups(content: Content) -> list[RowGroup]:
    """Empty unless the file is Parquet or Arrow. No rows are read."""
    with naming_damage(content):
        scan = columnar_scan(content)
        return [] if scan is None else row_groups(content, count_rows(scan))


def survey(source: Any, expected: Collection[str], encoding: str | None) -> Survey:
    """Of many files a few are tried, and the rest are taken to be like them."""
    if isinstance(source, pl.LazyFrame):
        return Survey(FRAME, source, [], first_rows(FRAME, source), count_rows(source), 0, 0)
    paths = paths_of(source)
    skipped: list[PurePath] = []
    files = _without_prose(find_files(paths, skipped), expected, encoding, skipped)
    sizes = np.array([_bytes_in(file.path) for file in files])
    places = _places_tried(sizes)
    tried = {at: _tried(files[at], sizes[at], expected, encoding) for at in set(places.tolist())}
    rows, unpacked = (
        np.mean([np.array(tried[at][1:]) / sizes[at] for at in places], 0) * sizes.sum()
    )
    table = None
    if all(each.table is not None for each in tried.values()):
        table = _with_folders(tried[places[-1]].table, files[places[-1]], files)
    return Survey(
        name_of(paths),
        files,
        skipped,
        table,
        int(rows),
        unpacked,
        unpacked * sizes.max() / sizes.sum(),
    )


def _tried(file: FoundFile, size: int, expected: Collection[str], encoding: str | None) -> Glimpse:
    try:
        if file.path.is_file():
            return glimpse(Content(str(file.path), file.path, encoding), expected)
    except NoRowsError:
        pass
    return Glimpse(None, 0, size)


def _with_folders(table: Table | None, file: FoundFile, files: list[FoundFile]) -> Table | None:
    assert table is not None
    keys, table.constants = partition_columns(
        [(partitions(f.path.parent), f.relative) for f in files]
    )
    for key in keys:
        table.add_constant(key, partitions(file.path.parent).get(key))
    return table


def _without_prose(
    files: list[FoundFile], expected: Collection[str], encoding: str | None, skipped: list[PurePath]
) -> list[FoundFile]:
    kept = []
    for file in files:
        is_data = True
        if may_be_prose(file.relative):
            top = top_of(Content(str(file.path), file.path, encoding)).content
            is_data = has_columns(top, None, expected)
        if is_data:
            kept.append(file)
        else:
            skipped.append(file.relative)
    if not kept:
        raise InputError("The log holds no data files.")
    return kept
