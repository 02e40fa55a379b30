"""Any kind of log, in any number of files, opened as one table."""

import glob
import os
import sys
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice, product, takewhile
from pathlib import Path, PurePath
from typing import Any, NamedTuple

from ris_lightning.errors import InputError, require
from ris_lightning.logs.file_names import (
    in_order,
    is_side_file,
    may_be_prose,
    partition_columns,
    partitions,
)
from ris_lightning.logs.formats.arrays import read_mapping
from ris_lightning.logs.formats.content import Content
from ris_lightning.logs.formats.detection import files_within, read_content
from ris_lightning.logs.formats.minari_dataset import is_minari, read_minari
from ris_lightning.logs.formats.rllib import settle_rllib
from ris_lightning.logs.formats.text import require_known_encoding
from ris_lightning.logs.joining import joined_tables
from ris_lightning.logs.library_layouts import note_foreign_columns
from ris_lightning.logs.table import NoRowsError, Table, canonical, mostly_shared, some
from ris_lightning.progress import hushed

STANDARD_INPUT = "-"
LINES_TRIED = 200


class FoundFile(NamedTuple):
    path: Path
    relative: PurePath  # below the folder or glob that was given; empty for a file that was named


@dataclass
class _Part:
    """One file, which may be inside an archive."""

    content: Content
    relative: PurePath
    folders: dict[str, str | None] = field(default_factory=dict)  # all such as day=3 above it
    table: Table | None = None


def open_table(source: Any, expected: Collection[str], encoding: str | None = None) -> Table:
    """`source` is a mapping of arrays, a frame, or one or more files, folders or globs.

    `encoding` is that of the files' text, in place of what they declare or what is guessed.
    """
    if encoding is not None:
        require_known_encoding(encoding)
    if paths := paths_of(source):
        table = _read_files(paths, expected, encoding)
        settle_rllib(table)
    else:
        table = read_mapping(source)
    note_foreign_columns(table, expected)
    return table


def paths_of(source: Any) -> list[str]:
    """Nothing, unless the source is files, folders or globs."""
    paths = list(source) if isinstance(source, list | tuple) else [source]
    are_paths = all(isinstance(path, str | os.PathLike) for path in paths)
    return [os.fspath(path) for path in paths] if are_paths else []


def absolute_paths(paths: list[str]) -> list[str]:
    folder = str(Path.cwd())
    return [str(Path(folder if Path(p).exists() else glob.escape(folder), p)) for p in paths]


def files_in(path: Path) -> list[Path]:
    return [path] if path.is_file() else [each for each in path.rglob("*") if each.is_file()]


def name_of(paths: list[str]) -> str:
    return ", ".join(paths[:3]) + (", ..." if len(paths) > 3 else "")


def find_files(paths: list[str], skipped: list[PurePath]) -> list[FoundFile]:
    found = [file for path in paths for file in _files(path, skipped)]
    return list({file.path.resolve(): file for file in found}.values())  # each counts once


def _read_files(paths: list[str], expected: Collection[str], encoding: str | None) -> Table:
    name = name_of(paths)
    skipped: list[PurePath] = []
    files = find_files(paths, skipped)
    parts = [part for file in files for part in _parts(file, expected, skipped, encoding)]
    _read_undecided(parts, expected)
    skipped += [part.relative for part in parts if part.table is None]
    tables = [part.table for part in parts if part.table is not None]
    left = f" It has only {some(map(str, skipped))}." if skipped else ""
    require(tables, f"{name} holds no data files, and is not a Minari dataset.{left}")
    constants = _add_partitions([part for part in parts if part.table is not None])
    table = tables[0] if len(tables) == 1 else joined_tables(name, tables)
    table.constants = constants
    note_skipped(table, skipped)
    return table


def note_skipped(table: Table, skipped: list[PurePath]) -> None:
    if skipped:
        # Checksums and markers come last, so that they cannot hide a file that matters.
        skipped.sort(key=lambda path: path.suffix in ("", ".crc") or path.name.startswith("."))
        table.note(
            f"{len(skipped):,} file(s) are empty or seem to be no part of the log, and are "
            f"skipped: {some(map(str, skipped))}."
        )


def _files(given: str, skipped: list[PurePath]) -> Iterator[FoundFile]:
    path = Path(given)
    if given == STANDARD_INPUT or (path.exists() and (not path.is_dir() or is_minari(path))):
        yield FoundFile(path, PurePath())
        return
    if path.is_dir():
        root = path
        found = {file: file.relative_to(path) for file in _walk(path)}
    else:
        matches = glob.glob(given, recursive=True)  # noqa: PTH207 (the pattern may be absolute)
        require(matches, f"{given} does not exist.")
        root = Path(*takewhile(lambda part: glob.escape(part) == part, path.parts))
        found = {
            file: file.relative_to(match.parent)
            for match in map(Path, matches)
            for file in (_walk(match) if match.is_dir() and not is_minari(match) else [match])
        }
    for file in in_order(found):
        if is_side_file(found[file]) or (file.is_file() and not file.stat().st_size):
            skipped.append(file.relative_to(root))
        else:
            yield FoundFile(file, file.relative_to(root))


def _walk(folder: Path, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    """Unlike `rglob`, it enters linked folders, and fails on one that it may not read."""
    if folder.resolve() in above:
        return
    for path in folder.iterdir():
        yield from _walk(path, (*above, folder.resolve())) if path.is_dir() else [path]


def _parts(
    file: FoundFile, expected: Collection[str], skipped: list[PurePath], encoding: str | None
) -> Iterator[_Part]:
    """A file that may be prose is left unread for now."""
    path = file.path
    folders = partitions(path.parent)
    if str(path) == STANDARD_INPUT:
        content = Content("standard input", sys.stdin.buffer.read(), encoding)
    elif path.is_dir():
        yield _Part(Content(str(path), path), file.relative, folders, read_minari(path))
        return
    else:  # a pipe can be read only once
        content = Content(str(path), path if path.is_file() else path.read_bytes(), encoding)
    for inner, within in files_within(content, skipped):
        relative = file.relative / within
        part = _Part(inner, relative, folders | partitions(within.parent))
        if not may_be_prose(relative):
            try:
                part.table = read_content(inner, expected)
            except NoRowsError:  # Spark, for one, writes a file for an empty partition
                if not file.relative.parts:
                    raise
                skipped.append(relative)
                continue
            part.content = Content(inner.name, b"")  # so that its bytes are freed
        yield part


def _read_undecided(parts: list[_Part], expected: Collection[str]) -> None:
    """Such a file is part of the log if its rotated copies are, or if it has the log's columns."""
    read = [part.table for part in parts if part.table is not None]
    known = _names(read[0]) if read else None
    for part in parts:
        if part.table is not None:
            continue
        rotated = any(table.source.startswith(f"{part.content.name}.") for table in read)
        if rotated or has_columns(part.content, known, expected):
            part.table = read_content(part.content, expected)


def has_columns(content: Content, known: set[str] | None, expected: Collection[str]) -> bool:
    """Judged by the first lines, so that a fault further down is not taken for prose."""
    with content.open() as file:
        top = b"".join(islice(file, LINES_TRIED))
    for trial in (Content(content.name, top, content.encoding), content):
        with suppress(InputError), hushed():
            own = _names(read_content(trial, expected))
            return mostly_shared(own, known) if known else len(own.intersection(expected)) > 1
    words = canonical(top.decode(errors="ignore").partition("\n")[0])
    return all(name in words for name in known or ("action", "reward"))


def _names(table: Table) -> set[str]:
    return {canonical(column.name) for column in table.columns}


def _add_partitions(parts: list[_Part]) -> dict[str, str | None]:
    """It returns the folders that merely lie above the log."""
    keys, constants = partition_columns([(part.folders, part.relative) for part in parts])
    for key, part in product(keys, parts):
        assert part.table is not None
        part.table.add_constant(key, part.folders.get(key))
    return constants
