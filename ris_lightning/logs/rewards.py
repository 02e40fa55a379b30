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
    offsets, order = arranged.offsets, arranged.order
    lasts = offsets[1:] - 1
    column = raw if order is None else raw.gather(order)
    closing = None
    if order is not None and arranged.closing_rows is not None:
        after = raw.gather(arranged.closing_rows)
        stated = ~blanks(after).to_numpy() & (arranged.closing_rows != order[lasts])
        if stated.any():  # the last step earns what its final observation's row states
            closing = np.zeros(len(lasts))
            closing[stated] = numbers(table.at(arranged.closing_rows[stated]), after.filter(stated))
    empty = blanks(column).to_numpy()
    on_last_rows = bool(empty.any()) and empty.sum() - empty[lasts].sum() == len(empty) - len(lasts)
    on_last_rows = on_last_rows and (closing is not None or not empty[lasts].any())
    if not (is_outcome or on_last_rows):
        rewards = numbers(table, column)
        _note_copies(table, raw.name, rewards, arranged)
        if closing is not None:
            rewards = rewards.copy()
            rewards[lasts] += closing
            table.note(f"{stated.sum():,} reward(s) on a final observation go to the step before.")
        return rewards
    values = numbers_or_nan(table, raw, np.arange(len(raw)) if order is None else order)
    least, most = (pick.reduceat(values, offsets[:-1]) for pick in (np.fmin, np.fmax))
    if closing is not None:
        final = np.where(stated, closing, np.nan)
        least, most = np.fmin(least, final), np.fmax(most, final)
    if (wrong := least != most).any():
        episode = int(wrong.argmax())
        problem = f"this episode has outcomes of both {least[episode]:g} and {most[episode]:g}."
        problem = "this episode has no outcome." if np.isnan(least[episode]) else problem
        table.reject(column, int(lasts[episode]), f"{problem} It needs exactly one.")
    if not is_outcome:
        table.note(f"{raw.name!r} is blank until each last row: {empty.sum():,} cells count as 0.")
    rewards = np.zeros(len(column))
    rewards[lasts] = least
    return rewards


def _note_copies(table: Table, name: str, rewards: Array, arranged: Arrangement) -> None:
    """An outcome that is copied to every row would be counted once for each step."""
    firsts = arranged.offsets[:-1]
    changes = rewards[1:] != rewards[:-1]
    if not changes.any():
        return
    changes[firsts[1:] - 1] = False
    repeats = arranged.case_weights.unweighted.sum((arranged.lengths - 1) * (rewards[firsts] != 0))
    if not changes.any() and repeats >= FEWEST_REPEATS:
        table.note(
            f"{name!r} differs between episodes but never within one, and is added up over the "
            f"steps. If it is one outcome copied to every row, pass --outcome {name}.",
            doubtful=True,
        )
