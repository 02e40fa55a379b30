"""A column that orders the steps, as numbers that sort the same way."""

from typing import NoReturn

import numpy as np
import polars as pl

from ris_lightning.arrays import Array
from ris_lightning.logs.cells import numbers, parse_numbers, require_filled
from ris_lightning.logs.table import Table
from ris_lightning.logs.times.choice import Candidate, candidate, plausible, with_wraps
from ris_lightning.logs.times.parts import DAY
from ris_lightning.logs.times.readings import (
    PERIOD_NAMES,
    Reading,
    holds_times,
    require_fit,
    time_readings,
)

MINUS = r"^(\D*\s)-(\d)"  # as in "day -2", but not "visit-2"
CHANGE_MONTHS = (3, 4, 9, 10, 11)  # in which clocks go back, on a Sunday before dawn


def step_readings(table: Table, column: pl.Series) -> list[Reading]:
    """Each way to read the whole column. Only times can have several."""
    require_filled(table, column)
    if column.dtype == pl.Categorical:
        column = column.cast(pl.String)
    if not holds_times(column):
        return [Reading(pl.Series(_step_numbers(table, column)))]
    readings = time_readings(column)
    require_fit(table, column, readings[0])
    return readings


def _step_numbers(table: Table, column: pl.Series) -> Array:
    if column.dtype.is_integer():
        return column.cast(pl.Int64, strict=False).to_numpy()
    if isinstance(column.dtype, pl.Enum):  # its categories are in order
        return column.to_physical().to_numpy().astype(int)
    if column.dtype == pl.String:
        text = column.str.strip_chars()
        if not (whole_numbers := text.cast(pl.Int64, strict=False)).has_nulls():
            return whole_numbers.to_numpy()
        # As in "visit 2" or "2021-Q3": the same words around one number, or a year and a part.
        signs = 1 - 2 * text.str.contains(MINUS).cast(pl.Int64)
        text = text.str.replace(MINUS, "$1$2")
        same_words = text.str.replace_all(r"\d+", "#").n_unique() == 1
        if same_words and parse_numbers(table, column).has_nulls():
            found = text.str.extract_groups(r"^\D*(?:(\d{4})\D+)?(\d{1,9})\D*$").struct.unnest()
            year, part = (group.cast(pl.Int64) for group in found)
            if not part.has_nulls():
                return (year.fill_null(0) * 10**9 + signs * part).to_numpy()
    return numbers(table, column, hint=" A step is a number, a date or a time.")


def chosen_steps(table: Table, column: pl.Series, readings: list[Reading], ids: Array) -> Array:
    """Where readings order the steps differently, the choice is said, or the log is refused."""
    readings = with_wraps(readings, ids)
    chosen = readings[0] if len(readings) == 1 else _choose(table, column, readings, ids)
    if isinstance(column.dtype, pl.Datetime) and column.dtype.time_zone is None:
        _note_clock_change(table, column, ids)
    elif chosen.form and not chosen.period and chosen.local:
        _note_clock_change(table, chosen.times.cast(pl.Datetime("us")).alias(column.name), ids)
    return chosen.times.to_numpy()


def _choose(table: Table, column: pl.Series, readings: list[Reading], ids: Array) -> Reading:
    candidates = [candidate(reading, ids) for reading in readings]
    chosen, *others = plausible(candidates)
    if rival := _rival(chosen, others):
        _reject(table, column, chosen, rival)
    if rival := _rival(chosen, candidates):
        table.note(
            f"{column.name!r} is read as {chosen.reading.form}. As {rival.reading.form}, which "
            "fits the log less well, the steps would have another order."
        )
    if chosen.reading.period and not chosen.rises:
        _note_reordering(table, column.name, chosen, ids)
    return chosen.reading


def _rival(chosen: Candidate, others: list[Candidate]) -> Candidate | None:
    return next((other for other in others if (other.order != chosen.order).any()), None)


def _reject(table: Table, column: pl.Series, one: Candidate, other: Candidate) -> NoReturn:
    row = int(one.order[(one.order != other.order).argmax()])
    forms = one.reading.form, other.reading.form
    doubt = f"could be read as {forms[0]} or as {forms[1]}"
    remedy = "Write the dates as YYYY-MM-DD."
    if forms[0] == forms[1]:
        doubt = "is among times whose zones are unknown or have several meanings"
        remedy = "Give each time its offset from UTC, as in 2031-01-31T09:30-05:00."
    elif set(forms) == {"day-month-year", "month-day-year"}:
        doubt = "could be day-first or month-first"
    elif one.reading.period == DAY:
        remedy = "Give each time its date, or number the steps."
    problem = f"{str(column[row])!r} {doubt}, and that changes the order of the steps. {remedy}"
    table.reject(column, row, problem)


def _note_reordering(table: Table, name: str, chosen: Candidate, ids: Array) -> None:
    """The rows may have been in order already, in episodes that last over a day, or a year."""
    period = PERIOD_NAMES[chosen.reading.period or DAY]
    together = np.count_nonzero(np.diff(ids)) < len(np.unique(ids))  # so the rows are not shuffled
    table.note(
        f"{name!r} has no full date, and sorting by it changes the order of the rows. That is "
        f"wrong for any episode that lasts over a {period}: if one does, add the dates.",
        doubtful=bool(together) and not chosen.falls,
    )


def _note_clock_change(table: Table, times: pl.Series, ids: Array) -> None:
    """Local times with no zone repeat an hour when summer time ends."""
    rows = np.argsort(ids, kind="stable")
    moves = np.diff(times.to_numpy()[rows])
    back = (moves < np.timedelta64(0, "s")) & (np.diff(ids[rows]) == 0)
    if not back.any() or moves[back].min() < np.timedelta64(-1, "h"):
        return
    when = times.gather(rows[1:][back]).dt
    if ((when.weekday() == 7) & (when.hour() < 4) & when.month().is_in(CHANGE_MONTHS)).all():
        table.note(
            f"The rows are in the order of {times.name!r} except around "
            f"{table.place(int(rows[1:][back][0]))}, where the clocks may have gone back. They "
            "are sorted as written. If these are local times, add their offsets from UTC.",
            doubtful=True,
        )
