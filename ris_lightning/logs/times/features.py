"""A feature that is written as dates or times, as the numbers that a typed column would give."""

import numpy as np
import polars as pl

from ris_lightning.logs.table import Table
from ris_lightning.logs.times.choice import candidate, plausible
from ris_lightning.logs.times.parts import DAY
from ris_lightning.logs.times.readings import holds_times, time_readings


def time_feature(table: Table, text: pl.Series, most_levels: int) -> pl.Series | None:
    """Days or microseconds since 1970, or None for a column that is better read as text.

    Up to `most_levels` different cells can be labels, which are right under any reading.
    """
    if text.is_empty() or not holds_times(text) or not text.cast(float, strict=False).has_nulls():
        return None
    readings = time_readings(text)
    few = text.n_unique() <= most_levels
    if few and (readings[0].times.has_nulls() or readings[0].period):
        return None
    if readings[0].times.has_nulls():
        row = readings[0].times.is_null().arg_true()[0]
        table.reject(text, row, f"{text[row][:40]!r} is not a date like the others.")
    if len(readings) > 1:
        together = np.zeros(len(text), dtype=np.int64)
        candidates = [candidate(reading, together) for reading in readings]
        readings = [one.reading for one in plausible(candidates)]
    chosen = readings[0]
    for other in readings[1:]:
        # The hours by which zones differ are nothing to a feature.
        if other.form != chosen.form and (differs := other.times != chosen.times).any():
            if few:
                return None
            row = differs.arg_true()[0]
            doubt = f"could be read as {chosen.form} or as {other.form}"
            table.reject(text, row, f"{text[row]!r} {doubt}. Write the dates as YYYY-MM-DD.")
    table.note(f"{text.name!r} is read as {chosen.form}, and becomes one number.")
    # The unit must not depend on the values, since a fit may meet another log.
    return chosen.times if text.str.contains(":").any() else chosen.times / DAY
