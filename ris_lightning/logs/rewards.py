"""Each step's reward, from a column of rewards or of outcomes."""

import numpy as np
import polars as pl

from ris_lightning.arrays import Array
from ris_lightning.logs.arranging import Arrangement
from ris_lightning.logs.cells import blanks, numbers, numbers_or_nan
from ris_lightning.logs.table import Table

FEWEST_REPEATS = 10  # of a reward, before it looks copied


def read_rewards(table: Table, raw: pl.Series, arranged: Arrangement, is_outcome: bool) -> Array:
    """`raw` is in the table's own order, since a final observation's row may hold the outcome."""
    lasts = arranged.lasts
    column = raw if arranged.order is None else raw.gather(arranged.order)
    closing = closing_values(table, raw, arranged)
    is_stated = ~np.isnan(closing)
    empty = blanks(column).to_numpy()
    only_at_ends = empty.any() and np.delete(empty, lasts).all()
    if is_outcome or (only_at_ends and (is_stated.any() or not empty[lasts].any())):
        rewards = np.zeros(len(column))
        rewards[lasts] = _outcomes(table, raw, arranged, closing)
        if not is_outcome:
            table.note(
                f"{raw.name!r} is blank until each last row: {empty.sum():,} cells count as 0."
            )
        return rewards
    rewards = numbers(table, column)
    _note_copies(table, raw.name, rewards, arranged)
    if is_stated.any():
        rewards = rewards.copy()
        rewards[lasts[is_stated]] += closing[is_stated]
        table.note(f"{is_stated.sum():,} reward(s) on a final observation go to the step before.")
    return rewards


def closing_values(table: Table, raw: pl.Series, arranged: Arrangement) -> Array:
    """(m,) what the row of each episode's final observation states, or else NaN."""
    values = np.full(len(arranged.offsets) - 1, np.nan)
    if arranged.order is not None and arranged.closing_rows is not None:
        has_own = arranged.closing_rows != arranged.order[arranged.lasts]
        values[has_own] = numbers_or_nan(table, raw, arranged.closing_rows[has_own])
    return values


def episode_ranges(values: Array, closing: Array, arranged: Arrangement) -> tuple[Array, Array]:
    """(m,) the least and the most that each episode states, or NaN if it states nothing."""
    least = np.fmin(np.fmin.reduceat(values, arranged.firsts), closing)
    most = np.fmax(np.fmax.reduceat(values, arranged.firsts), closing)
    return least, most


def _outcomes(table: Table, raw: pl.Series, arranged: Arrangement, closing: Array) -> Array:
    """(m,) the one value that each episode states, in any of its rows."""
    least, most = episode_ranges(numbers_or_nan(table, raw, arranged.rows), closing, arranged)
    if (wrong := least != most).any():
        episode = int(wrong.argmax())
        problem = "this episode has no outcome."
        if not np.isnan(least[episode]):
            problem = f"this episode has outcomes of both {least[episode]:g} and {most[episode]:g}."
        table.reject(raw, int(arranged.lasts[episode]), f"{problem} It needs exactly one.")
    return least


def _note_copies(table: Table, name: str, rewards: Array, arranged: Arrangement) -> None:
    """An outcome that is copied to every row would be counted once for each step."""
    firsts = arranged.firsts
    changes = rewards[1:] != rewards[:-1]
    if not changes.any():
        return
    changes[firsts[1:] - 1] = False
    if changes.any():
        return
    repeats = arranged.case_weights.unweighted.sum((arranged.lengths - 1) * (rewards[firsts] != 0))
    if repeats >= FEWEST_REPEATS:
        table.note(
            f"{name!r} differs between episodes but never within one, and is added up over the "
            f"steps. If it is one outcome copied to every row, pass --outcome {name}.",
            doubtful=True,
        )
