"""Which reading of a column of times is meant, where several fit."""

from typing import NamedTuple

import numpy as np
import polars as pl

from ris_lightning.arrays import Array
from ris_lightning.logs.times.parts import DAY
from ris_lightning.logs.times.readings import WEEK, Reading

# Days that are taken for years stretch a log several hundredfold. Years that are taken for days
# shrink a monthly series only by its number of years.
FAR_LONGER = 20


class Candidate(NamedTuple):
    reading: Reading
    order: Array  # the rows, by episode and then by time
    span: float  # the episodes' total duration
    rises: bool  # whether each episode's rows are in this order already
    falls: bool  # or in its reverse

    @property
    def is_sorted(self) -> bool:
        return self.rises or self.falls


def with_wraps(readings: list[Reading], ids: Array) -> list[Reading]:
    """Times with no date may also pass midnight, and dates with no year New Year."""
    return readings + [_wrapped(reading, ids) for reading in readings if reading.period]


def _wrapped(reading: Reading, ids: Array) -> Reading:
    """Each episode starts after the longest pause on its dial."""
    assert reading.period
    time = pl.col("time")
    frame = pl.DataFrame({"id": ids, "time": reading.times % reading.period})
    pause = time.diff().fill_null(time.first() + reading.period - time.last())
    ordered = frame.sort("time").group_by("id").agg(start=time.get(pause.arg_max()))
    starts = frame.join(ordered, "id", "left", maintain_order="left")["start"]
    times = starts + (frame["time"] - starts) % reading.period
    if reading.period == DAY:
        return Reading(times, "times that pass midnight", DAY)
    turn = "a weekend" if reading.period == WEEK else "New Year"
    return Reading(times, f"{reading.form} across {turn}", reading.period)


def candidate(reading: Reading, ids: Array) -> Candidate:
    times = reading.times.to_numpy()
    order = np.lexsort((times, ids))
    within = np.diff(ids[order]) == 0
    span = np.diff(times[order])[within].sum(dtype=float)
    moves = np.diff(times[np.argsort(ids, kind="stable")])[within]
    return Candidate(reading, order, span, bool((moves >= 0).all()), bool((moves <= 0).all()))


def plausible(candidates: list[Candidate]) -> list[Candidate]:
    """Those that no other outweighs. They come, and stay, with the most usual first."""
    kept = [
        one
        for place, one in enumerate(candidates)
        if not any(_outweighs(other, one, at < place) for at, other in enumerate(candidates))
    ]
    return kept or candidates


def _outweighs(one: Candidate, other: Candidate, more_usual: bool) -> bool:
    """It takes two of three signs: a more usual form, shorter episodes, and the rows' own order.
    Far shorter episodes are enough."""
    if _family(one.reading) == _family(other.reading):
        return False  # day-first is as usual as month-first, and one zone as another
    if other.rises and not more_usual:
        return False
    if FAR_LONGER * one.span < other.span:
        return True
    if one.span < other.span:
        return one.rises or (more_usual and not other.is_sorted)
    in_order = one.is_sorted and not other.is_sorted
    return more_usual and in_order and one.span < FAR_LONGER * other.span


def _family(reading: Reading) -> str:
    return reading.form.replace("month-day", "day-month")
