"""The columns that an answer is broken down by: its segments, and its further metrics."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import polars as pl

from ris_lightning.arrays import Array
from ris_lightning.errors import require
from ris_lightning.logs.arranging import Arrangement
from ris_lightning.logs.cells import blanks, joint_labels, numbers_or_nan, parse_numbers
from ris_lightning.logs.columns import ColumnFinder, Names
from ris_lightning.logs.layout import Layout
from ris_lightning.logs.losses import Losses, with_missing_words_blank, with_placeholders
from ris_lightning.logs.number_marks import bare
from ris_lightning.logs.rewards import closing_values, episode_ranges
from ris_lightning.logs.spellings import MISSING_AMONG_NUMBERS
from ris_lightning.logs.table import Table, canonical, some
from ris_lightning.logs.value_labels import value_labelled
from ris_lightning.origin import Ending, Metrics, Segments

MOST_SEGMENTS = 50
MOST_NUMBERED_SEGMENTS = 12  # a number with more values is cut at its quartiles
BLANK = "(blank)"
WRITTEN_NUMBER = r"^[-+]?[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?%?$"  # whichever its decimal mark is


def read_segments(
    find: ColumnFinder, by: Names, arranged: Arrangement, results: Collection[str]
) -> Segments | None:
    """`results` has the canonical names of the columns that come with or after an action."""
    if by is None:
        return None
    table = find.table
    firsts = arranged.firsts
    at_start = table.at(arranged.rows[firsts])
    columns = find.many("by", by)
    require(columns, "--by needs a column.")
    for column in columns:
        require(
            canonical(column.name) not in results,
            f"--by {column.name}: a segment must be known before the episode's first action.",
        )
        if not column.eq_missing(column.gather(np.repeat(firsts, arranged.lengths))).all():
            table.note(f"{column.name!r} changes within episodes. Each goes by its first value.")
    weights = arranged.case_weights.values
    parts = [_as_labels(at_start, column.gather(firsts), weights) for column in columns]
    codes, labels = joint_labels(at_start, parts)
    require(
        len(labels) <= MOST_SEGMENTS,
        f"--by makes {len(labels):,} segments, and the limit is {MOST_SEGMENTS}. Group its values.",
    )
    return Segments(tuple(column.name for column in columns), codes, labels)


def _as_labels(table: Table, column: pl.Series, weights: Array) -> pl.Series:
    if (labelled := value_labelled(table, column)) is not None:
        column = labelled.alias(column.name)
    if column.dtype in (pl.Categorical, pl.Enum):
        column = column.cast(pl.String)
    empty = _blanks_of_segments(table, column)
    name = column.name
    key = name, "quarters"
    has_many = key in table.decided or column.filter(~empty).n_unique() > MOST_NUMBERED_SEGMENTS
    if has_many and not column.dtype.is_temporal():
        values = parse_numbers(table, column).set(empty, None)
        if values.null_count() == empty.sum():
            table.note(f"{name!r} has many values, so its segments are its quarters.")
            if key not in table.decided:
                table.decided[key] = _Quarters.of(values.to_numpy(), weights)
            column = table.decided[key].labels(values.to_numpy()).alias(name)
    if not empty.any():
        return column
    return column.cast(pl.String).set(empty, BLANK)


def _blanks_of_segments(table: Table, column: pl.Series) -> pl.Series:
    """Among numbers NA is a blank, but among words it may be North America."""
    empty = blanks(column)
    if column.dtype != pl.String:
        return empty
    text = column.str.strip_chars()
    missing = empty | text.str.to_lowercase().is_in(MISSING_AMONG_NUMBERS)
    words = text.filter(missing & ~empty)
    if words.is_empty() or missing.all():
        return empty
    if not bare(text.filter(~missing).unique()).str.contains(WRITTEN_NUMBER).all():
        return empty
    table.note(f"Among the numbers of {column.name!r}, {some(words.unique().sort())} is a blank.")
    return missing


class _Quarters(NamedTuple):
    tops: Array  # the greatest value of each
    names: list[str]

    @classmethod
    def of(cls, values: Array, weights: Array) -> "_Quarters":
        is_known = ~np.isnan(values)
        known = values[is_known]
        levels = [0.25, 0.5, 0.75]
        edges = np.quantile(known, levels, method="inverted_cdf", weights=weights[is_known])
        bins = np.unique(np.searchsorted(np.unique(edges), known), return_inverse=True)[1]
        ends = [(known[bins == at].min(), known[bins == at].max()) for at in range(bins.max() + 1)]
        whole_digits = len(f"{np.abs(known).max():.0f}")
        for digits in range(max(whole_digits, 4), 310):  # as few as tell the ranges apart
            names = [f"{least:.{digits}g} to {most:.{digits}g}" for least, most in ends]
            if len(set(names)) == len(names):
                break
        return cls(np.array([most for _, most in ends]), names)

    def labels(self, values: Array) -> pl.Series:
        bins = np.where(np.isnan(values), len(self.names), np.searchsorted(self.tops[:-1], values))
        return pl.Series([*self.names, BLANK]).gather(bins)


def read_metrics(find: ColumnFinder, layout: Layout, losses: Losses, rewards: Array) -> Metrics:
    columns: dict[str, Array] = {}
    asked = {}
    for text in find.listed(layout.metric):
        names = [text] if canonical(text) in find.keys else text.split("/")
        require(len(names) < 3 and all(names), f"--metric is COLUMN or A/B, not {text!r}.")
        parts = [find.needed("metric", name.strip()) for name in names]
        columns |= {
            part.name: _metric_values(find.table, part.name, layout, losses, rewards)
            for part in parts
        }
        asked["/".join(part.name for part in parts)] = tuple(part.name for part in parts)
    return Metrics(asked, columns)


def _metric_values(
    table: Table, name: str, layout: Layout, losses: Losses, rewards: Array
) -> Array:
    """(N,) what each step earns of it. It may be blank wherever the reward is."""
    arranged = losses.arranged
    lasts = arranged.lasts
    raw = with_missing_words_blank(next(c for c in table.columns if c.name == name), layout)
    values = numbers_or_nan(table, raw, arranged.rows)
    closing = closing_values(table, raw, arranged)
    least, most = episode_ranges(values, closing, arranged)
    require(not np.isnan(least).all(), f"{table.source}: the metric {name!r} is always blank.")

    is_constant = not (least < most).any() and len(lasts) < len(values)
    only_at_ends = np.isnan(np.delete(values, lasts)).all()
    uncounted = None
    if is_constant and (layout.outcome is not None or only_at_ends):
        table.note(f"{name!r} is taken for one value an episode, like an outcome.")
        values = np.zeros(len(values))
        values[lasts] = least
        uncounted = None if arranged.endings is None else arranged.endings == Ending.CUT
    else:
        stated = ~np.isnan(closing)
        values[lasts[stated]] = np.nan_to_num(values[lasts[stated]]) + closing[stated]
        if is_constant and np.nanmin(least) < np.nanmax(least):
            table.note(f"{name!r} never changes within an episode, and is added up over steps.")
    blank = np.isnan(values)
    for excused in (losses.unseen, uncounted):
        if excused is not None:
            blank[lasts] &= ~excused
    if (unexcused := blank & ~((rewards == 0) & (layout.blank_rewards == "zero"))).any():
        problem = "the metric is blank, though the reward is not. Fill it in."
        table.reject(raw, int(unexcused.argmax()), problem)
    if blank.any():
        table.note(f"{blank.sum():,} blank(s) of {name!r} count as 0.")
    return with_placeholders(np.nan_to_num(values), losses._replace(uncounted=uncounted))
