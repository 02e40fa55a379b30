"""Telling whether the files of a log that was left unread are still as they were."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import polars as pl

from ris_lightning.errors import InputError
from ris_lightning.logs.sources import files_in, find_files, paths_of
from ris_lightning.logs.table import some

Stamps = dict[str, tuple[int, int]]  # each file's size, and when it was last written


def stamps_of(source: Any) -> Stamps:
    if isinstance(source, pl.LazyFrame):
        paths = [*map(Path, _scanned(source))]
    else:
        paths = [file.path for file in find_files(paths_of(source), [])]
    found = {str(file): file.stat() for path in paths for file in files_in(path)}
    return {name: (own.st_size, own.st_mtime_ns) for name, own in found.items()}


def require_unchanged(source: Any, before: Stamps) -> None:
    now: Stamps = {}
    with suppress(InputError, OSError):  # they are gone
        now = stamps_of(source)
    if changed := [name for name in before | now if before.get(name) != now.get(name)]:
        remedy = "Call read_log again."
        if not all(Path(name).is_absolute() for name in changed):
            remedy += " If the working directory changes, a lazy frame needs absolute paths."
        raise InputError(
            "The log was left unread, and files of it have since been changed, added or removed: "
            f"{some(changed)}. {remedy}"
        )


def _scanned(frame: pl.LazyFrame) -> Iterator[str]:
    """The files that it reads, as far as Polars tells. Reading it will name any fault."""
    with suppress(AttributeError, OSError, pl.exceptions.PolarsError):
        plan = frame._ldf.visit()
        nodes = [plan.get_node()]
        while nodes:
            plan.set_node(nodes.pop())
            nodes += plan.get_inputs()
            with suppress(NotImplementedError):
                yield from getattr(plan.view_current_node(), "paths", ())
