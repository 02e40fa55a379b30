"""The columns that an answer is broken down by: its segments, and its further metrics."""

from collections.abc import Collection

import numpy as np
import polars as pl

from ris_lightning.arrays import Array
from ris_lightning.errors import require
from ris_lightning.logs.cells import blanks, joint_labels, numbers, parse_numbers
from ris_lightning.logs.columns import ColumnFinder, Names, listed
from ris_lightning.logs.layout import Layout
from ris_lightning.logs.losses import Losses, settled_rewards
from ris_lightning.logs.table import Table, canonical
from ris_lightning.origin import Metrics, Segments

MOST_SEGMENTS = 50
MOST_NUMBERED_SEGMENTS = 12  # a number with more values is cut at its quartiles
BLANK = "(blank)"


def read_segments(
    find: ColumnFinder, by: Names, offsets: Array, results: Collection[str]
) -> Segments | None:
    """`results` names the columns that come with or after an action."""
    if by is None:
        return None
    table = find.table
    firsts = offsets[:-1]
    at_start = table.at(firsts if table.order is None else table.order[firsts])
    columns = find.many("by", by)
    require(columns, "--by needs a column.")
    for column in columns:
        require(
            column.name not in results,
            f"--by {column.name}: a segment must be known before the episode's first action.",
        )
        if not column.eq_missing(column.gather(np.repeat(firsts, np.diff(offsets)))).all():
            table.note(f"{column.name!r} changes within episodes. Each goes by its first value.")
    parts = [_as_labels(at_start, column.gather(firsts)) for column in columns]
    codes, labels = joint_labels(at_start, parts)
    require(
        len(labels) <= MOST_SEGMENTS,
        f"--by makes {len(labels):,} segments, and the limit is {MOST_SEGMENTS}. Group its values.",
    )
    return Segments(tuple(column.name for column in columns), codes, labels)


def _as_labels(table: Table, column: pl.Series) -> pl.Series:
    empty = blanks(column)
    if column.filter(~empty).n_unique() > MOST_NUMBERED_SEGMENTS and not column.dtype.is_temporal():
        values = parse_numbers(table, column).set(empty, None)
        if values.null_count() == empty.sum():
            table.note(f"{column.name!r} has many values, so its segments are its quarters.")
            column = _quarters(values.to_numpy()).alias(column.name)
    if not empty.any():
        return column
    return column.cast(pl.String).set(empty, BLANK)


def _quarters(values: Array) -> pl.Series:
    """Numbered, so that they are listed in order."""
    known = values[~np.isnan(values)]
    edges = np.unique(np.quantile(known, [0.25, 0.5, 0.75], method="lower"))
    bins = np.searchsorted(edges, values)
    names = np.full(len(edges) + 1, BLANK, dtype=object)
    for place in np.unique(bins[~np.isnan(values)]):
        inside = known[np.searchsorted(edges, known) == place]
        names[place] = f"{inside.min():g} to {inside.max():g}"
    return pl.Series(names[bins].tolist(), dtype=pl.String)


def read_metrics(find: ColumnFinder, layout: Layout, losses: Losses) -> Metrics:
    columns: dict[str, Array] = {}
    asked = {}
    given = layout.metric
    for text in (
        [given] if isinstance(given, str) and canonical(given) in find.keys else listed(given)
    ):
        names = [text] if canonical(text) in find.keys else text.split("/")
        require(len(names) < 3 and all(names), f"--metric is COLUMN or A/B, not {text!r}.")
        parts = [find.needed("metric", name.strip()) for name in names]
        columns |= {part.name: _values(find.table, part, layout, losses) for part in parts}
        asked["/".join(part.name for part in parts)] = tuple(part.name for part in parts)
    return Metrics(asked, columns)


def _values(table: Table, column: pl.Series, layout: Layout, losses: Losses) -> Array:
    """(N,) what each step earns of it. It may be blank wherever the reward is."""
    offsets = losses.arranged.offsets
    lasts = offsets[1:] - 1
    empty = blanks(column).to_numpy()
    values = np.full(len(column), np.nan)
    filled = np.flatnonzero(~empty)
    require(len(filled), f"{table.source}: the metric {column.name!r} is blank in every row.")
    rows = filled if table.order is None else table.order[filled]
    values[filled] = numbers(table.at(rows), column.gather(filled))

    least, most = (pick.reduceat(values, offsets[:-1]) for pick in (np.fmin, np.fmax))
    is_constant = not (least < most).any() and len(lasts) < len(values)
    is_outcome = is_constant and (layout.outcome is not None or np.delete(empty, lasts).all())
    if is_outcome:
        table.note(f"{column.name!r} is taken for one value an episode, like an outcome.")
        values = np.zeros(len(column))
        values[lasts] = least
    elif is_constant and np.nanmin(least) < np.nanmax(least):
        table.note(f"{column.name!r} never changes within an episode, and is added up over steps.")
    excused = np.full(len(column), layout.blank_rewards == "zero")
    for marks in (losses.unseen, losses.uncounted if is_outcome else None):
        excused[lasts] |= False if marks is None else marks
    if (unexcused := np.isnan(values) & ~excused).any():
        problem = "the metric is blank, though the reward is not. Fill it in."
        table.reject(column, int(unexcused.argmax()), problem)
    losses = losses if is_outcome else losses._replace(uncounted=None)
    return settled_rewards(np.nan_to_num(values), losses)
