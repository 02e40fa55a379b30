"""The columns that mark where episodes end, and the padding that follows an end."""

from typing import NamedTuple

import numpy as np
import polars as pl

from ris_lightning.arrays import Array
from ris_lightning.logs.cells import blanks
from ris_lightning.logs.columns import ColumnFinder, Names
from ris_lightning.logs.table import Table
from ris_lightning.origin import Ending

USUAL_DONE = ("done", "dones", "terminal", "terminals", "terminated")
USUAL_TRUNCATED = ("truncated", "timeouts")
TRUTHS = dict.fromkeys(("true", "t", "yes", "y"), "1") | dict.fromkeys(
    ("false", "f", "no", "n"), "0"
)


class Flags(NamedTuple):
    """For each of the table's rows. `done` is None if only time limits are marked."""

    done: Array | None
    truncated: Array | None

    def ends(self) -> Array:
        return np.logical_or.reduce([flag for flag in self if flag is not None])

    def endings(self, last_rows: Array, lengths: Array) -> Array:
        """(m,) how each episode stopped. An unmarked one of the greatest length met a limit."""
        endings = np.full(len(lengths), Ending.ENDED, dtype=np.int8)
        if self.done is not None:
            unmarked = np.where(lengths == lengths.max(), Ending.TIME_LIMIT, Ending.CUT)
            endings = np.where(self.done[last_rows], endings, unmarked).astype(np.int8)
        if self.truncated is not None:
            limited = self.truncated[last_rows]
            # Some logs call every last step done. In the others, done means that the system ended.
            if self.done is not None and (limited & ~self.done[last_rows]).any():
                limited = limited & ~self.done[last_rows]
            endings[limited] = Ending.TIME_LIMIT
        return endings


def read_flags(find: ColumnFinder, done: Names, truncated: Names) -> Flags | None:
    """None if no episode is marked as ending, since such a column says nothing."""
    flags = Flags(read_flag(find, "done", done), read_flag(find, "truncated", truncated))
    return flags if any(flag is not None and flag.any() for flag in flags) else None


def read_flag(find: ColumnFinder, role: str, names: Names) -> Array | None:
    found = []
    if names is not None:
        found = [flag_values(find.table, column) for column in find.many(role, names)]
    else:
        # A column with a usual name may be something else, such as an airport's terminal.
        for name in USUAL_DONE if role == "done" else USUAL_TRUNCATED:
            usual = find.peek(name)
            if usual is not None and not (values := truth_values(usual)).has_nulls():
                find.one(role, name)
                found.append(values.to_numpy())
    return np.logical_or.reduce(found) if found else None


def flag_values(table: Table, column: pl.Series) -> Array:
    values = truth_values(column)
    if values.has_nulls():
        row = values.is_null().arg_true()[0]
        table.reject(column, row, f"{column[row]!r} is neither true nor false.")
    return values.to_numpy()


def truth_values(column: pl.Series) -> pl.Series:
    """A blank is false, and what is neither true nor false is null."""
    if column.dtype == pl.Boolean:
        return column.fill_null(False)
    empty = blanks(column)
    if not column.dtype.is_numeric():
        text = column.to_physical() if column.dtype.is_temporal() else column
        column = text.cast(pl.String).str.strip_chars().str.to_lowercase().replace(TRUTHS)
    values = column.cast(pl.Float64, strict=False).set(empty, 0)
    return (values == 1).set(~values.is_in([0.0, 1.0]).fill_null(False), None)


def is_copied(flag: Array, starts: Array) -> bool:
    """Whether it differs between groups of several rows, but never within one."""
    later_rows = flag[~starts]
    changes_within = (flag[1:] != flag[:-1])[~starts[1:]].any()
    return bool(later_rows.any() and not later_rows.all() and not changes_within)


def padding(ends: Array, starts: Array, idle: Array) -> Array | None:
    """Which rows only fill a group up after its end, or None if they are further episodes.

    Each argument has a value for each row, in order: whether it is flagged, starts a group, and
    earns nothing. In padding the flag stays on, or never comes back on.
    """
    firsts = np.flatnonzero(starts)
    sizes = np.diff(firsts, append=len(ends))
    flagged_before = np.cumsum(ends) - ends
    after = flagged_before > np.repeat(flagged_before[firsts], sizes)
    if not after.any() or (ends[after].any() and not ends[after].all()):
        return None
    filled_to_one_size = len(sizes) > 1 and np.ptp(sizes) == 0 and not ends.all()
    return after if idle[after].all() or filled_to_one_size else None


def padded_width(ends: Array) -> int | None:
    """With no ids: the one length to which every episode was padded, if there is one."""
    run_ends = np.flatnonzero(ends & ~np.r_[ends[1:], False]) + 1
    width = int(np.gcd.reduce(np.r_[run_ends, len(ends)]))
    if width < 2 or len(run_ends) < 10:
        return None
    blocks = ends.reshape(-1, width)
    return width if (blocks[:, 1:] >= blocks[:, :-1]).all() and blocks[:, :-1].any() else None
