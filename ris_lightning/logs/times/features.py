"""A feature that is written as dates or times, as the numbers that a typed column would give."""

import numpy as np
import polars as pl

from ris_lightning.logs.table import Table
from ris_lightning.logs.times.choice import candidate, plausible
from ris_lightning.logs.times.parts import DAY
from ris_lightning.logs.times.readings import Reading, holds_times, require_fit, time_readings


def time_feature(table: Table, text: pl.Series, most_levels: int) -> pl.Series | None:
    """Days or microseconds since 1970, or None for a column that is better read as text.

    Up to `most_levels` different cells can be labels, which are right under any reading.
    """
    if text.is_empty() or not holds_times(text) or not text.cast(float, strict=False).has_nulls():
        return None
    readings = time_readings(text)
    # A batch may have few of the times, and must still be read as the sample was.
    form = table.decided.get((text.name, "form of times"))
    readings = [reading for reading in readings if reading.form == form] or readings
    may_be_labels = form is None and text.n_unique() <= most_levels
    chosen = _chosen(table, text, readings, may_be_labels)
    if chosen is None:
        return None
    table.decided[text.name, "form of times"] = chosen.form
    table.note(f"{text.name!r} is read as {chosen.form}, and becomes one number.")
    # The unit must not depend on the values, since a fit may meet another log.
    has_clock = table.decided.setdefault((text.name, "has clock"), text.str.contains(":").any())
    return chosen.times if has_clock else chosen.times / DAY


def time_units(table: Table, features: list[pl.Series]) -> tuple[tuple[str, str], ...]:
    """Of the features that have been read, each that is times, and what its numbers count."""
    units = ((column.name, _unit(table, column)) for column in features)
    return tuple((name, unit) for name, unit in units if unit is not None)


def _unit(table: Table, column: pl.Series) -> str | None:
    if isinstance(column.dtype, pl.Datetime | pl.Duration):
        return column.dtype.time_unit
    if column.dtype.is_temporal():
        return "days" if column.dtype == pl.Date else "ns"
    has_clock = table.decided.get((column.name, "has clock"))
    return None if has_clock is None else "us" if has_clock else "days"


def _chosen(
    table: Table, text: pl.Series, readings: list[Reading], may_be_labels: bool
) -> Reading | None:
    if may_be_labels and (readings[0].times.has_nulls() or readings[0].period):
        return None
    require_fit(table, text, readings[0])
    if len(readings) > 1:
        together = np.zeros(len(text), dtype=np.int64)
        candidates = [candidate(reading, together) for reading in readings]
        readings = [one.reading for one in plausible(candidates)]
    chosen = readings[0]
    for other in readings[1:]:
        # The hours by which zones differ are nothing to a feature.
        if other.form != chosen.form and (differs := other.times != chosen.times).any():
            if may_be_labels:
                return None
            row = differs.arg_true()[0]
            doubt = f"could be read as {chosen.form} or as {other.form}"
            table.reject(text, row, f"{text[row]!r} {doubt}. Write the dates as YYYY-MM-DD.")
    return chosen
