"""What the names of a log's files say: which hold data, their order, and Hive's columns."""

import re
from collections.abc import Iterable, Sequence
from pathlib import PurePath
from typing import Any, TypeVar
from urllib.parse import unquote

SIDE_SUFFIXES = (".crc", ".md", ".yaml", ".yml", ".lock", ".tmp", ".sas7bcat")
PARTITION = re.compile(r"([^=]+)=(.*)")
NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
COMPRESSED = re.compile(r"\.(gz|bz2|xz)$")
ROTATED = re.compile(r"(.+?)(?:\.(\d{1,3})|[-.](\d{4}[-\d_]{4,}))")

AnyPath = TypeVar("AnyPath", bound=PurePath)


def is_side_file(relative: PurePath) -> bool:
    """Whether a file only sits beside the data, as _SUCCESS and README do."""
    parts = (part for part in relative.parts if not re.match(r"_\w+=", part))
    hidden = any(part.startswith(("_", ".", "~$")) for part in parts)
    described = relative.stem.upper() in ("README", "LICENSE", "LICENCE")
    return hidden or described or relative.suffix.lower() in SIDE_SUFFIXES


def may_be_prose(relative: PurePath) -> bool:
    """A .log file may hold the steps, or a program's messages. Only its content tells."""
    return relative.suffix.lower() == ".log"


def in_order(paths: Iterable[AnyPath]) -> list[AnyPath]:
    """part-2 comes before part-10, and events.log.2 before events.log.1 before events.log."""
    names = {path: COMPRESSED.sub("", str(path)) for path in paths}
    present = set(names.values())

    def key(path: AnyPath) -> tuple[Any, ...]:
        rotated = ROTATED.fullmatch(names[path])
        if rotated and rotated[1] in present:
            return _natural(rotated[1]), -int(rotated[2] or 1), rotated[3] or ""
        return _natural(names[path]), 0, str(path)

    return sorted(names, key=key)


def _natural(name: str) -> list[Any]:
    return [int(p) if at % 2 else p for at, p in enumerate(re.split(r"([0-9]+)", name))]


def partitions(folder: PurePath) -> dict[str, str | None]:
    """The columns that folders such as day=3 stand for."""
    pairs = (match.groups() for part in folder.parts if (match := PARTITION.fullmatch(part)))
    return {unquote(key): None if value == NO_VALUE else unquote(value) for key, value in pairs}


def partition_columns(
    files: Sequence[tuple[dict[str, str | None], PurePath]],
) -> tuple[list[str], dict[str, str | None]]:
    """From each file's partitions and its path below what was given: the columns, and the rest.

    A folder such as day=3 is a column if it is below what was given, or differs between the files.
    """
    keys = []
    constants = {}
    for key in dict.fromkeys(key for folders, _ in files for key in folders):
        values = {folders[key] for folders, _ in files if key in folders}
        if len(values) > 1 or any(key in partitions(relative.parent) for _, relative in files):
            keys.append(key)
        elif all(key in folders for folders, _ in files):
            constants[key] = values.pop()
    return keys, constants
