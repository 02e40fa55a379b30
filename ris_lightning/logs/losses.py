"""Episodes that left the log early, and rewards that nobody saw."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from ris_lightning.arrays import Array
from ris_lightning.episodes import offsets_of
from ris_lightning.errors import require
from ris_lightning.logs.arranging import Arrangement
from ris_lightning.logs.cells import blanks
from ris_lightning.logs.columns import ColumnFinder
from ris_lightning.logs.flags import read_flag
from ris_lightning.logs.layout import Layout
from ris_lightning.logs.spellings import MISSING_AMONG_NUMBERS
from ris_lightning.logs.table import Table
from ris_lightning.origin import Ending

SAY_WHAT_IT_MEANS = "If it was never seen, pass --blank-rewards missing. If it is 0, pass zero."


class Losses(NamedTuple):
    arranged: Arrangement
    reward: pl.Series  # in the table's order, with 0 in each blank that is accounted for
    unseen: Array | None = None  # (m,) whether the last step's reward was never seen
    uncounted: Array | None = None  # (m,) whether a stated outcome came too early to be final


def read_losses(
    find: ColumnFinder, layout: Layout, arranged: Arrangement, reward: pl.Series
) -> Losses:
    """The table must still be in its own order."""
    table = find.table
    empty = blanks(reward).to_numpy()
    if layout.censored is None and not empty.any():
        return Losses(arranged, reward)
    rows = arranged.rows
    firsts = arranged.firsts
    lasts = arranged.lasts
    closing = rows[lasts] if arranged.closing_rows is None else arranged.closing_rows
    lengths = arranged.lengths
    left = _censored(find, layout, rows, arranged.offsets, closing)
    cases = arranged.case_weights
    if layout.censored is not None:
        table.note(f"{cases.count(left):,} episode(s) are censored.")

    blank = empty[rows]
    if layout.blank_rewards == "zero" and layout.outcome is None and lengths.max() > 1:
        _require_one_meaning(table, reward, rows[lasts[left & blank[lasts]]])
    is_outcome = layout.outcome is not None or bool(np.delete(blank, lasts).all())
    if is_outcome:  # it is blank only if none of the episode's rows states it
        stated = np.logical_or.reduceat(~blank, firsts) | ~empty[closing]
        blank = np.zeros(len(rows), dtype=bool)
        blank[lasts] = ~stated
    unseen = np.zeros(len(rows), dtype=bool)
    unseen[lasts] = blank[lasts] & left
    if (unexplained := blank & ~unseen).any():
        if layout.blank_rewards is None:
            problem = "the cell is empty, or not a finite number."
            if layout.outcome:
                problem = "this episode has no outcome."
            table.reject(reward, int(rows[unexplained.argmax()]), f"{problem} {SAY_WHAT_IT_MEANS}")
        meaning = "0" if layout.blank_rewards == "zero" else "never seen"
        count = cases.repeated(lengths).count(unexplained)
        table.note(f"{count:,} blank(s) of {reward.name!r} count as {meaning}.")
        if layout.blank_rewards == "missing":
            unseen = blank
    if lengths.max() == 1 and (stated_anyway := left & ~unseen).any():
        table.reject(
            reward,
            int(rows[stated_anyway.argmax()]),
            "the episode is censored, but its only reward is filled in. If that was never seen, "
            "leave it blank. For a time to an event, give a row for each period at risk.",
        )

    lost = np.logical_or.reduceat(unseen, firsts)
    require(not lost.all(), f"{table.source}: no episode has all of its {reward.name!r} filled in.")
    filled = _with_zeros(reward, rows[blank])
    if not (lost.any() or left.any()):
        return Losses(arranged, filled)
    if lengths.max() == 1:
        return Losses(arranged, filled, lost)
    endings = _endings(arranged, left)
    # A missing outcome belongs to an episode that ended. Any other blank hides whether it did.
    endings[lost & (left | (not is_outcome))] = Ending.CUT
    arranged = replace(arranged, endings=endings)
    if not is_outcome:
        arranged = _cut_at_first_unseen(unseen, arranged, rows, closing, table)
    uncounted = left & (endings == Ending.CUT) if layout.outcome else None
    return Losses(arranged, filled, lost if lost.any() else None, uncounted)


def with_missing_words_blank(column: pl.Series, layout: Layout) -> pl.Series:
    """Once the user has said that some are missing, R's NA and the like are blanks."""
    if column.dtype != pl.String or (layout.censored is None and layout.blank_rewards is None):
        return column
    words = column.str.strip_chars().str.to_lowercase()
    return column.set(words.is_in(MISSING_AMONG_NUMBERS).fill_null(False), None)


def _require_one_meaning(table: Table, reward: pl.Series, censored_blanks: Array) -> None:
    if len(censored_blanks):
        table.reject(
            reward,
            int(censored_blanks[0]),
            "on a censored row, this blank could be a 0 or a reward that was never seen. Write the "
            "zeros in, and leave out --blank-rewards zero.",
        )


def _censored(
    find: ColumnFinder, layout: Layout, rows: Array, offsets: Array, closing: Array
) -> Array:
    """(m,) whether each episode is censored. The flag is on its last row, or on all of them."""
    if layout.censored is None:
        return np.zeros(len(closing), dtype=bool)
    flags = read_flag(find, "censored", layout.censored)
    assert flags is not None
    left = flags[closing]
    if (misplaced := _misplaced(flags[rows], left, offsets)).any():
        find.table.reject(
            find.many("censored", layout.censored)[0],
            int(rows[misplaced.argmax()]),
            "the episode is censored here, but has later rows. Flag only its last row, or all.",
        )
    return left


def _misplaced(flags: Array, left: Array, offsets: Array) -> Array:
    throughout = np.logical_and.reduceat(flags, offsets[:-1]) & left
    misplaced = flags & ~np.repeat(throughout, np.diff(offsets))
    misplaced[offsets[1:] - 1] &= ~left
    return misplaced


def _endings(arranged: Arrangement, left: Array) -> Array:
    """Whoever is censored at the greatest length has met the end of the study."""
    lengths = arranged.lengths
    usual = Ending.ENDED if arranged.endings is None else arranged.endings
    stopped = np.where(lengths == lengths.max(), Ending.TIME_LIMIT, Ending.CUT)
    return np.where(left, stopped, usual).astype(np.int8)


def _with_zeros(column: pl.Series, rows: Array) -> pl.Series:
    if column.dtype.is_numeric() or column.dtype == pl.Boolean:
        return column.cast(pl.Float64).clone().scatter(np.sort(rows), 0.0)
    return column.cast(pl.String).clone().scatter(np.sort(rows), "0")


def _cut_at_first_unseen(
    unseen: Array, arranged: Arrangement, rows: Array, closing: Array, table: Table
) -> Arrangement:
    """An episode's return is unknown from its first unseen reward on."""
    firsts = arranged.firsts
    before = unseen.cumsum() - unseen
    kept = before == np.repeat(before[firsts], arranged.lengths)
    if not kept.all():
        table.note(
            f"{(~kept).sum():,} step(s) follow a reward that was never seen, and are dropped."
        )
    offsets = offsets_of(np.add.reduceat(kept.astype(np.int64), firsts))
    lasts = offsets[1:] - 1
    closing = np.where(unseen[kept][lasts], rows[kept][lasts], closing)
    return replace(arranged, offsets=offsets, order=rows[kept], closing_rows=closing)


def with_placeholders(rewards: Array, losses: Losses) -> Array:
    """An unseen reward has no weight. The mean of those that were seen holds its place."""
    if losses.unseen is None and losses.uncounted is None:
        return rewards
    rewards = rewards.copy()
    lasts = losses.arranged.lasts
    if losses.uncounted is not None:
        rewards[lasts[losses.uncounted]] = 0
    if losses.unseen is not None:
        is_paid_once = not np.delete(rewards, lasts).any()
        seen = lasts if is_paid_once else np.arange(len(rewards))
        seen = np.setdiff1d(seen, lasts[losses.unseen], assume_unique=True)
        weights = losses.arranged.case_weights.repeated(losses.arranged.lengths)
        rewards[lasts[losses.unseen]] = weights.at(seen).mean(rewards[seen])
    return rewards
