"""Columns that were given no part, and the signs that one of them should have been."""

import re
from itertools import product

import numpy as np
import polars as pl

from ris_lightning.arrays import Array
from ris_lightning.logs.arranging import Arrangement
from ris_lightning.logs.cells import parse_numbers
from ris_lightning.logs.columns import ColumnFinder
from ris_lightning.logs.flags import truth_values
from ris_lightning.logs.layout import Layout
from ris_lightning.logs.table import Table, canonical
from ris_lightning.logs.times.choice import with_wraps
from ris_lightning.logs.times.readings import holds_times, time_readings
from ris_lightning.origin import Ending
from ris_lightning.progress import notice
from ris_lightning.thresholds import MOST_SHARE

MOST_NAMED = 12
TIME_NAMES = re.compile(r"(.*_)?(time|timestamp|date|datetime|ts|t|step|year|month|week|day)")
CENSORING_NAMES = re.compile(
    r"((is|was|right)_)?(censor(ed|ing)?|cens|ltfu|lost(_to_follow_?up)?|drop(ped)?_?out|withdr[ae]wn?)"
)
MEANINGS = {"weight": "a sampling weight", "count": "a count of identical episodes"}
# Names that can hardly mean anything else, and then those that can, such as a body's weight.
SURE_NAMES = {
    "weight": re.compile(
        r"(.*_)?(sampl(e|ing)|survey|svy|design|case|row|instance|record|person|household|hh|"
        r"final|pop(ulation)?|downsampl(e|ing)|[pai])_?(weights?|wg?h?t)\d*"
        r"|(per|hh|asec|fnl)wg?t|wt(mec|int|saf|dr|fa|ss)\w*|_?(llcp|final)wt"
    ),
    "count": re.compile(
        r"freq(uency)?|fweight|(row|case|episode)_counts?|(n|num)_(rows|cases|episodes)"
    ),
}
LIKELY_NAMES = {
    "weight": re.compile(r"w|wg?h?t|weights?"),
    "count": re.compile(
        r"n|cnt|counts?|trials|(n_|num_)?impressions|(n|num)_(users|people|patients)"
    ),
}


def note_unused_columns(
    find: ColumnFinder,
    layout: Layout,
    arranged: Arrangement,
    observations: Array | None,
    has_steps: bool,
) -> None:
    """`has_steps` says whether a column gave the steps their order."""
    unused = find.unused()
    if not unused or find.table.own_layout:
        return
    more = ", ..." if len(unused) > MOST_NAMED else ""
    notice(f"Columns not used: {', '.join(map(repr, unused[:MOST_NAMED]))}{more}")
    _note_censoring_flags(find, arranged)
    _note_case_weights(find, layout, arranged.offsets, observations)
    if not has_steps and not layout.one_step:
        _note_backward_time(find, arranged.offsets)


def _note_censoring_flags(find: ColumnFinder, arranged: Arrangement) -> None:
    """Without --censored, the episodes that such a flag marks are taken to have ended."""
    is_short = arranged.lengths < arranged.lengths.max()
    if arranged.endings is not None:
        is_short &= arranged.endings != Ending.CUT
    suspects = [name for name in find.unused() if CENSORING_NAMES.fullmatch(canonical(name))]
    for name in suspects:
        flags = truth_values(find.spare_cells()[name])
        if not flags.has_nulls() and (flags.to_numpy()[arranged.lasts] & is_short).any():
            find.table.note(
                f"The column {name!r} seems to mark episodes that left the log early, but they are "
                f"taken to have ended. If they left, pass --censored {name}.",
                doubtful=True,
            )


def _note_case_weights(
    find: ColumnFinder, layout: Layout, offsets: Array, observations: Array | None
) -> None:
    """It casts doubt on the answer only if the name is sure, or the rows could be totals."""
    roles = [role for role in MEANINGS if getattr(layout, role) is None]
    for name, role in product(find.unused(), roles):
        is_sure = bool(SURE_NAMES[role].fullmatch(canonical(name)))
        is_suspect = is_sure or LIKELY_NAMES[role].fullmatch(canonical(name))
        if is_suspect and _could_be(role, find.table, find.spare_cells()[name], offsets):
            find.table.note(
                f"The column {name!r} looks like {MEANINGS[role]}, but is not used as one. If it "
                f"is one, pass --{role} {name}.",
                doubtful=is_sure or (role == "count" and _recur(observations)),
            )


def _recur(observations: Array | None) -> bool:
    """Episodes can be identical only if their features are coarse."""
    if observations is None:
        return True
    return pl.DataFrame(observations).n_unique() <= MOST_SHARE * len(observations)


def _could_be(role: str, table: Table, column: pl.Series, offsets: Array) -> bool:
    values = parse_numbers(table, column).to_numpy()
    firsts = values[offsets[:-1]]
    if not ((values >= 0).all() and (values == np.repeat(firsts, np.diff(offsets))).all()):
        return False
    if role == "count":
        return bool(firsts.max() > 1 and not (firsts % 1).any())
    return bool(np.ptp(firsts) > 0)


def _note_backward_time(find: ColumnFinder, offsets: Array) -> None:
    """With no step column the rows' order is trusted, unless an unused time says otherwise."""
    within = np.ones(offsets[-1] - 1, dtype=bool)
    within[offsets[1:-1] - 1] = False
    for name, column in find.spare_cells().items():
        dated = holds_times(column)
        if not (dated or TIME_NAMES.fullmatch(canonical(name))) or not within.any():
            continue
        readings = _times(column, offsets) if dated else [column.cast(pl.Float64, strict=False)]
        moves = [np.diff(r.to_numpy())[within] for r in readings if not r.has_nulls()]
        back = min((int((move < 0).sum()) for move in moves), default=0)
        # A number that only sounds like a time may be a duration, which rises as often as it falls.
        if back and (dated or back > 9 * (moves[0] > 0).sum()):
            find.table.note(
                f"The time in {name!r} runs backwards at {back:,} step(s), and the rows' order is "
                f"taken for the steps' order. If it orders them, pass --step {name}.",
                doubtful=True,
            )


def _times(column: pl.Series, offsets: Array) -> list[pl.Series]:
    whole = [reading for reading in time_readings(column) if not reading.times.has_nulls()]
    ids = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
    return [reading.times for reading in with_wraps(whole, ids)]
