"""A log's rows as pieces that can each be read alone, with one set of columns and types."""

import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from ris_lightning.arrays import Array
from ris_lightning.errors import require, require_for_batches
from ris_lightning.logs.batches.base import Plan
from ris_lightning.logs.batches.groups import (
    FOOTER_SHARE,
    densest_row_bytes,
    require_room_for_footer,
    spans_of,
    turn_to_read,
)
from ris_lightning.logs.batches.shapes import row_bytes_of
from ris_lightning.logs.batches.spill import SHARED_FOLDER, read_spilled, write_spilled
from ris_lightning.logs.batches.survey import Survey, columnar_scan, count_rows, widest_rows
from ris_lightning.logs.file_names import partitions
from ris_lightning.logs.flattening import flat_table
from ris_lightning.logs.formats.columnar import is_parquet
from ris_lightning.logs.formats.content import Content
from ris_lightning.logs.formats.detection import naming_damage
from ris_lightning.logs.formats.footers import RowGroup, row_groups
from ris_lightning.logs.formats.stretches import has_a_row_a_line, text_tables, top_of
from ris_lightning.logs.joining import require_same_columns, stacked, widened
from ris_lightning.logs.library_layouts import note_foreign_columns
from ris_lightning.logs.sources import FoundFile, note_skipped
from ris_lightning.logs.table import Table, canonical
from ris_lightning.memory import Budget
from ris_lightning.origin import Note
from ris_lightning.progress import working
from ris_lightning.workers import Workers

ROW = "__ris_row"  # from 0, through all the files
LINE = "__ris_line"  # from 1, in its own file
NESTING = re.compile(r"\.|_\d+(?=[._]|$)")  # where the name of a field or an item begins
Schema = dict[str, pl.DataType]


class Piece(NamedTuple):
    path: Path
    rows: int
    start: int | None  # in a Parquet or Arrow file. None for a spilled file, which is read whole
    first_row: int = 0  # in the log
    folders: tuple[tuple[str, str | None], ...] = ()  # the columns that its folders stand for
    is_in_large_group: bool = False

    def columns(self) -> list[pl.Series]:
        if self.start is None:
            return read_spilled(self.path).get_columns()
        content = Content(str(self.path), self.path)
        with naming_damage(content), turn_to_read(self.is_in_large_group):
            scan = columnar_scan(content)
            assert scan is not None
            frame = scan.slice(self.start, self.rows).collect(engine="streaming")
        require(len(frame) == self.rows, f"{self.path} has changed while it was being read.")
        lines = pl.int_range(self.start + 1, self.start + 1 + self.rows, eager=True)
        return [*flat_table(content.name, frame).columns, lines.alias(LINE)]

    def extremes(self, name: str) -> pl.Series:
        """The least and the most of a column, unless it is part of a nested one."""
        if self.start is None:
            scan = read_spilled(self.path).lazy()
        else:
            found = columnar_scan(Content(str(self.path), self.path))
            assert found is not None
            scan = found
        if name not in scan.collect_schema():
            return pl.Series(dtype=pl.Int64)
        ends = scan.select(least=pl.col(name).min(), most=pl.col(name).max())
        return pl.concat(ends.collect(engine="streaming").get_columns()).drop_nulls()


@dataclass
class _File:
    name: str
    pieces: list[Piece] = field(default_factory=list)
    types: list[tuple[str, pl.DataType]] = field(default_factory=list)  # Null where all is blank
    groups: list[RowGroup] = field(default_factory=list)  # a spilled piece is one
    notes: list[Note] = field(default_factory=list)
    delimiter: str | None = None
    is_text: bool = False

    def add(self, table: Table, piece: Piece) -> None:
        names = [canonical(column.name) for column in table.columns]
        require_for_batches(len(set(names)) == len(names), f"{self.name} repeats a column's name.")
        types = (
            (c.name, pl.Null() if c.null_count() == len(c) and self.is_text else c.dtype)
            for c in table.columns
        )
        self.pieces.append(piece)
        self.types = list(dict.fromkeys([*self.types, *types]))
        self.notes = list(dict.fromkeys(self.notes + table.notes))
        self.delimiter = table.delimiter

    def spill(self, tables: Iterable[Table], stem: Path) -> "_File":
        for table in tables:
            before = sum(piece.rows for piece in self.pieces)
            lines = np.arange(len(table)) + before + 1 if table.lines is None else table.lines
            path = stem.with_name(f"{stem.name}-{len(self.pieces)}")
            self.add(table, Piece(path, len(table), None))
            write_spilled(pl.DataFrame([*table.columns, pl.Series(LINE, lines)]), path)
            size = int(len(table) * row_bytes_of(table))
            self.groups.append(RowGroup(len(table), size, size))
        if self.is_text and self.delimiter is None:
            self._drop_blank_parents()
        return self

    def _drop_blank_parents(self) -> None:
        """A key that is null all through one stretch may hold lists or objects in another."""
        filled = {name for name, dtype in self.types if dtype != pl.Null}
        names = {name for name, _ in self.types}
        parents = {name[: at.start()] for name in names for at in NESTING.finditer(name)}
        self.types = [own for own in self.types if own[0] in filled or own[0] not in parents]


@dataclass(frozen=True, eq=False)
class Catalog:
    name: str
    rows: int
    row_bytes: float  # where the rows are longest
    first_rows: Array  # of each file
    files: list[str]
    schema: Schema
    like: Table  # with none of the log's rows, but with what its tables share

    def frame(self, pieces: Iterable[Piece]) -> pl.DataFrame:
        return pl.concat(map(self._frame, pieces), rechunk=False)

    def _frame(self, piece: Piece) -> pl.DataFrame:
        found = {canonical(column.name): column for column in piece.columns()}
        lines = found.pop(canonical(LINE))
        others = found.keys() - set(map(canonical, self.schema))
        if odd := sorted(key for key in others if found[key].count()):
            require_same_columns(f"The start of {piece.path}", "the rest", odd)
        folders = {canonical(key): value for key, value in piece.folders}
        columns = []
        for name, dtype in self.schema.items():
            column = found.get(canonical(name))
            if column is None:
                column = pl.repeat(
                    folders.get(canonical(name)), piece.rows, dtype=dtype, eager=True
                )
            columns.append(
                (column if column.dtype == dtype else widened(column).cast(dtype)).alias(name)
            )
        rows = pl.int_range(piece.first_row, piece.first_row + piece.rows, eager=True)
        return pl.DataFrame([*columns, rows.alias(ROW), lines])

    def table(self, frame: pl.DataFrame) -> Table:
        """The frame's rows must be in the log's order."""
        starts = np.searchsorted(frame[ROW].to_numpy(), self.first_rows).tolist()
        ends = [*starts[1:], len(frame)]
        parts = [(a, name) for a, b, name in zip(starts, ends, self.files, strict=True) if a < b]
        return replace(
            self.like,
            columns=[frame[name] for name in self.schema],
            lines=frame[LINE].to_numpy(),
            parts=parts if len(self.files) > 1 else [],
            notes=list(self.like.notes),
            decided=dict(self.like.decided),
        )


def catalog_of(
    found: Survey,
    expected: Collection[str],
    encoding: str | None,
    plan: Plan,
    folder: Path,
    workers: Workers,
) -> tuple[Catalog, list[Piece]]:
    """Text, a lazy frame and any large Arrow batch are read once, into `folder`."""
    skipped = list(found.skipped)
    stretch_bytes = plan.stretch_bytes
    assert found.table is not None
    if isinstance(found.source, pl.LazyFrame):
        with working("Running the lazy frame", True):
            files = [_File(found.name).spill(_frames(found, stretch_bytes), folder / "frame")]
    else:
        job = partial(_opened, expected, encoding, stretch_bytes, plan.budget, folder)
        items = [(at, str(file.path), file.path.absolute()) for at, file in enumerate(found.source)]
        files = list(workers.results("Opening the files", job, items, len(items)))
        _add_folders(files, found.source, {column.name for column in found.table.columns})
        skipped += [
            given.relative
            for given, file in zip(found.source, files, strict=True)
            if not file.pieces
        ]
    files = [file for file in files if file.pieces]
    require(files, f"{found.name} has no rows of data.")
    pieces = [piece for file in files for piece in file.pieces]
    starts = np.cumsum([0, *(piece.rows for piece in pieces)]).tolist()
    pieces = [piece._replace(first_row=at) for piece, at in zip(pieces, starts, strict=False)]
    firsts = np.cumsum([0, *(sum(piece.rows for piece in file.pieces) for file in files)])
    schema = _common_schema(files)
    like = Table(
        files[0].name if len(files) == 1 else found.name,
        [pl.Series(name, [None], dtype) for name, dtype in schema.items()],
        delimiter=next((file.delimiter for file in files if file.delimiter), None),
        line_word="line" if any(file.is_text for file in files) else "row",
    )
    for note in dict.fromkeys(note for file in files for note in file.notes):
        like.note(*note)
    if len(files) > 1:
        like.note(f"{len(files):,} files are read as one log.")
    note_skipped(like, skipped)
    note_foreign_columns(like, expected)
    row_bytes = densest_row_bytes([group for file in files for group in file.groups])
    names = [file.name for file in files]
    return Catalog(found.name, starts[-1], row_bytes, firsts[:-1], names, schema, like), pieces


def _frames(found: Survey, stretch_bytes: int) -> Iterator[Table]:
    assert isinstance(found.source, pl.LazyFrame) and found.table is not None
    rows = int(2 * stretch_bytes / row_bytes_of(found.table)) + 1
    for frame in found.source.collect_batches(chunk_size=rows):
        if len(frame):
            yield flat_table(found.name, frame)


def _slices(name: str, span: pl.LazyFrame, stretch_bytes: int) -> Iterator[Table]:
    frame = span.collect(engine="streaming")
    rows = int(2 * stretch_bytes * len(frame) / max(frame.estimated_size(), 1)) + 1
    return (flat_table(name, part) for part in frame.iter_slices(rows))


def _opened(
    expected: Collection[str],
    encoding: str | None,
    stretch_bytes: int,
    budget: Budget,
    folder: Path,
    item: tuple[int, str, Path],
) -> _File:
    """One file's pieces. `item` has its place among the files, its name and its whole path."""
    place, name, path = item
    require_for_batches(
        path.is_file(), f"{name} is a folder of its own kind, and cannot be read in batches."
    )
    content = Content(name, path, encoding)
    with naming_damage(content):
        require_room_for_footer(content, FOOTER_SHARE * budget.for_data(), budget)
        if (scan := columnar_scan(content)) is not None:
            file = _File(name, groups=row_groups(content, count_rows(scan)))
            for start, rows, is_large in list(spans_of(name, file.groups, budget)):
                span = scan.slice(start, rows)
                with turn_to_read(is_large):
                    if is_large and not is_parquet(content):
                        # Any slice of an Arrow batch unpacks all of it, and keeps all of it alive.
                        require(folder.is_dir(), f"A worker cannot read {folder}. {SHARED_FOLDER}")
                        file.spill(_slices(name, span, stretch_bytes), folder / f"arrow-{place}")
                    else:
                        piece = Piece(path, rows, start, is_in_large_group=is_large)
                        file.add(widest_rows(name, span), piece)
            return file
    require_for_batches(
        has_a_row_a_line(top_of(content), expected),
        f"{name} cannot be read in batches, as the log's other files can. Save it as they are.",
    )
    tables = text_tables(content, expected, stretch_bytes)
    return _File(name, is_text=True).spill(tables, folder / f"text-{place}")


def _add_folders(files: list[_File], given: list[FoundFile], columns: set[str]) -> None:
    """`columns` has those that the survey found, and any folder above the log that was named."""
    folders = [partitions(each.path.parent) for each in given]
    keys = [key for key in dict.fromkeys(key for own in folders for key in own) if key in columns]
    for file, own in zip(files, folders, strict=True):
        names = {canonical(name) for name, _ in file.types}
        added = tuple((key, own.get(key)) for key in keys if canonical(key) not in names)
        file.types += [(key, pl.String()) for key, _ in added]
        file.pieces = [piece._replace(folders=added) for piece in file.pieces]


def _common_schema(files: list[_File]) -> Schema:
    names = {canonical(name): name for name, _ in reversed(files[0].types)}
    types: dict[str, set[pl.DataType]] = {canonical(name): set() for name, _ in files[0].types}
    for file in files:
        odd = types.keys() ^ {canonical(name) for name, _ in file.types}
        require_same_columns(files[0].name, file.name, sorted(odd))
        for name, dtype in file.types:
            types[canonical(name)].add(dtype)
    return {names[key]: _common_type(key, own - {pl.Null()}, files) for key, own in types.items()}


def _common_type(key: str, types: set[pl.DataType], files: list[_File]) -> pl.DataType:
    """Among other types, that of long integers depends on how large they are."""
    parts = [pl.Series(dtype=dtype) for dtype in types or [pl.String]]
    for file in files if len(types) > 1 else ():
        for name, dtype in file.types:
            if canonical(name) == key and dtype in (pl.Int64, pl.UInt64):
                parts += [piece.extremes(name) for piece in file.pieces]
    return stacked(parts).dtype
