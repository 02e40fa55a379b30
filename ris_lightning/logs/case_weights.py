"""The columns that say what a row stands for: its count, and its sampling weight."""

from dataclasses import replace

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.errors import require
from ris_lightning.logs.arranging import Arrangement
from ris_lightning.logs.cells import numbers
from ris_lightning.logs.columns import ColumnFinder
from ris_lightning.logs.layout import Layout

MOST_COPIES = 10**15  # a float holds every sum up to this exactly


def with_case_weights(find: ColumnFinder, layout: Layout, arranged: Arrangement) -> Arrangement:
    """An episode of count or weight 0 is left out. The table must still be in its own order."""
    counts = _of_episodes(find, "count", layout.count, arranged)
    weights = _of_episodes(find, "weight", layout.weight, arranged)
    given = [own for own in (counts, weights) if own is not None]
    if not given:
        return arranged
    table = find.table
    kept = np.logical_and.reduce([own > 0 for own in given])
    require(kept.any(), f"{table.source}: every episode has a count or a weight of 0.")
    if counts is not None:
        require(counts.sum() <= MOST_COPIES, f"The counts add up to more than {MOST_COPIES:.0e}.")
        table.note(f"By their counts, the rows stand for {counts[kept].sum():,.0f} episodes.")
        counts = counts.astype(np.int64) if counts.max() > 1 else None
    if weights is not None and np.ptp(weights[kept]) == 0:
        weights = None
    arranged = replace(arranged, counts=counts, sampling_weights=weights)
    if kept.all():
        return arranged
    table.note(f"{(~kept).sum():,} episode(s) have a count or a weight of 0, and are left out.")
    return arranged.select(np.flatnonzero(kept))


def _of_episodes(
    find: ColumnFinder, role: str, name: str | None, arranged: Arrangement
) -> Array | None:
    if name is None:
        return None
    column = find.needed(role, name)
    table = find.table if arranged.order is None else find.table.at(arranged.order)
    values = numbers(table, column if arranged.order is None else column.gather(arranged.order))
    firsts = values[arranged.firsts]
    changed = values != np.repeat(firsts, arranged.lengths)
    problems = {f"is negative, which no {role} can be.": values < 0}
    if role == "count":
        problems["is not a whole number. For a sampling weight, use --weight."] = values % 1 > 0
    problems[f"is not the {role} that the episode began with. It must keep one."] = changed
    for problem, wrong in problems.items():
        if wrong.any():
            row = int(wrong.argmax())
            table.reject(column, row, f"{values[row]:.15g} {problem}")
    return firsts
