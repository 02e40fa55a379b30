"""Keeping to a budget with row groups, since reading one row takes up all of its group."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from ris_lightning.errors import NotInBatchesError
from ris_lightning.logs.formats.content import Content
from ris_lightning.logs.formats.footers import RowGroup, held_for_footer
from ris_lightning.memory import PROGRAM_BYTES, Budget

GROUP_SHARE = 0.4  # of the data's budget, which one group may take beside the workers' blocks
FOOTER_SHARE = 0.15  # each worker holds a footer of its own
LARGE_GROUP_SHARE = 0.08  # each worker has room for two that take less
SMALL_GROUP_BYTES = 30e6  # any budget allows these
DENSE_ROWS = 1000  # fewer long rows than this do not make a whole block long
_LARGE_GROUP = threading.Lock()


class Span(NamedTuple):
    """One large group, or the small ones between two."""

    start: int
    rows: int
    is_large: bool


def spans_of(name: str, groups: Sequence[RowGroup], budget: Budget) -> Iterator[Span]:
    require_room_for_groups(name, groups, GROUP_SHARE * budget.for_data(), budget)
    large = max(LARGE_GROUP_SHARE * budget.for_data(), SMALL_GROUP_BYTES / 4)
    start = 0
    for is_large, alike in groupby(groups, lambda group: group.held > large):
        counts = [group.rows for group in alike]
        for rows in counts if is_large else [sum(counts)]:
            yield Span(start, rows, is_large)
            start += rows


def turn_to_read(is_large: bool) -> AbstractContextManager[Any]:
    """Large groups are read one at a time."""
    return _LARGE_GROUP if is_large else nullcontext()


def require_room_for_groups(
    name: str, groups: Sequence[RowGroup], room: float, budget: Budget
) -> None:
    held = max((group.held for group in groups), default=0)
    if held > max(room, SMALL_GROUP_BYTES):
        work = f"With its largest row group in one piece, {name}"
        remedy = "Raise --max-memory, or save it in smaller row groups or with fewer columns."
        raise _refusal(work, held / GROUP_SHARE, remedy, budget)


def require_room_for_footer(content: Content, room: float, budget: Budget) -> None:
    held = held_for_footer(content)
    if held > max(room, SMALL_GROUP_BYTES):
        work = f"With so many row groups and columns, {content.name}"
        remedy = "Raise --max-memory, or save it in larger row groups or with fewer columns."
        raise _refusal(work, held / FOOTER_SHARE, remedy, budget)


def _refusal(work: str, for_data: float, remedy: str, budget: Budget) -> NotInBatchesError:
    need = 1.05 * (PROGRAM_BYTES + for_data)  # so that it is enough once rounded
    return NotInBatchesError(str(budget.refusal(work, need, remedy)))


def densest_row_bytes(groups: Sequence[RowGroup]) -> float:
    """The bytes of a row, in the part of the log where they are longest."""
    rows, sizes = np.cumsum([(0, 0), *((own.rows, own.in_memory) for own in groups)], axis=0).T
    window = min(DENSE_ROWS, max(rows[-1], 1))
    return float((np.interp(rows + window, rows, sizes) - sizes).max() / window)
