"""Every way to read a whole column as times. No cell is guessed at alone."""

import re
from itertools import product
from typing import NamedTuple

import polars as pl

from ris_lightning.logs.table import Table
from ris_lightning.logs.times.parts import DAY, MONTHS, time_parts
from ris_lightning.logs.times.zones import in_utc

MONTH = f"(?:{'|'.join(MONTHS)})"
LOOKS_LIKE_TIME = re.compile(
    r"\d{4}[-/.年]\d\d?[-/.月]\d|\d\d?[-/.]\d\d?[-/.]\d\d|\d\d?:\d\d|^\d{8}T\d{6}"
    r"|^\s*(0[1-9]|1[0-2])[-/.](19|20)\d\d\s*$|^\s*\d\d? ?[ap]m\s*$"
    rf"|(?<![a-z]){MONTH}(?![a-z]).*\d|\d[-/. ]*{MONTH}(?![a-z])",
    re.IGNORECASE,
)
ISO_FORMS = ("%Y-%m-%d", "%Y-%m-%d %H:%M:%S%.f", "%Y-%m-%d %H:%M:%S%.f%#z", "%Y-%m-%d %H:%M")
ZONED = re.compile(r":.*[-+A-Za-z]")
# For each shape of date, the orders that its fields may have, with the most usual first.
FIELD_ORDERS = {
    "Y n n": ("Ymd",),
    "Y M n": ("Ymd",),
    "n n Y": ("dmY", "mdY"),
    "n M Y": ("dmY",),
    "M n Y": ("mdY",),
    "n n n": ("dmy", "mdy", "ymd"),
    "n M n": ("dmy", "ymd"),
    "M n n": ("mdy",),
    "Y n": ("Ym",),
    "Y M": ("Ym",),
    "n Y": ("mY",),
    "M Y": ("mY",),
    "M n": ("my", "md"),
    "n M": ("dm", "ym"),
    "n n": ("dm", "md"),
    "W": ("w",),
    "": ("",),
}
FIELD_NAMES = {"y": "year", "m": "month", "d": "day", "w": "weekday"}
WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
WEEK = 7 * DAY
LEAP_YEAR = 366 * DAY
PERIOD_NAMES = {DAY: "day", WEEK: "week", LEAP_YEAR: "year"}


class Reading(NamedTuple):
    times: pl.Series  # integers, with null where a cell does not fit; microseconds, if from text
    form: str = ""  # as "day-month-year"
    period: int | None = None  # after which times with no date, or no year, repeat
    local: bool = False  # whether the text names no zone


def holds_times(column: pl.Series) -> bool:
    if column.dtype not in (pl.String, pl.Categorical):
        return column.dtype.is_temporal()
    return all(LOOKS_LIKE_TIME.search(cell or "") for cell in column.head(20))


def time_readings(column: pl.Series) -> list[Reading]:
    """Those that fit every cell, with the most usual first. If none does, the one that fits the
    longest."""
    if column.dtype == pl.Time:
        return [Reading(column.to_physical() // 1000, "times of one day", DAY)]
    if column.dtype.is_temporal():
        return [Reading(column.to_physical().cast(pl.Int64))]
    text = column.cast(pl.String).str.strip_chars()
    if (times := _iso_times(text)) is not None:
        return [Reading(times, "year-month-day", local=not ZONED.search(text[0]))]
    cells = text.fill_null("").unique(maintain_order=True)
    readings = _text_readings(time_parts(cells))
    fitting = [reading for reading in readings if not reading.times.has_nulls()]
    fitting = fitting or [max(readings, key=lambda reading: _first_misfit(reading.times))]
    codes = text.fill_null("").cast(pl.Enum(cells)).to_physical()
    return [reading._replace(times=reading.times.gather(codes)) for reading in fitting]


def require_fit(table: Table, column: pl.Series, reading: Reading) -> None:
    if reading.times.has_nulls():
        row = _first_misfit(reading.times)
        table.reject(column, row, f"{column[row][:40]!r} is not a date like the others.")


def _first_misfit(times: pl.Series) -> int:
    return times.is_null().arg_true()[0] if times.has_nulls() else len(times)


def _iso_times(text: pl.Series) -> pl.Series | None:
    """A quick path for the commonest forms."""
    if not text.str.contains(r"^\d{4}-").all():
        return None
    spaced = text.str.replace(r"^(\d{4}-\d\d-\d\d)T", "$1 ").str.replace(" UTC$", "")
    if text.str.ends_with(" UTC").n_unique() > 1:
        return None
    for form in ISO_FORMS:
        for cells in (spaced.head(1), spaced):
            parsed = cells.str.to_datetime(form, time_unit="us", strict=False)
            if parsed.has_nulls():
                break
        else:
            return parsed.to_physical()
    return None


def _text_readings(parts: pl.DataFrame) -> list[Reading]:
    """Dates of one shape share one order. Joined files may each bring a shape of their own."""
    shapes = [s for s in parts["shape"].unique(maintain_order=True) if s in FIELD_ORDERS]
    local = (parts["zone"] == "").all()
    readings = []
    for choice in product(*(_fitting_orders(parts, shape, shapes).items() for shape in shapes)):
        orders = [order for order, _ in choice]
        days = pl.repeat(None, len(parts), dtype=pl.Int64, eager=True)
        for order, own in choice:
            if _period(order) == _period(orders[0]):  # else the two cannot be compared
                days = days.fill_null(own)
        period = _period(orders[0]) if orders else None
        if period == DAY and parts["overlong"].any():
            period = None  # these are durations
        form = " and ".join(dict.fromkeys(map(_spelled, orders)))
        meanings = in_utc(days * DAY + parts["clock"], parts["zone"])
        readings += [Reading(times, form, period, local) for times in meanings]
    return readings


def _fitting_orders(parts: pl.DataFrame, shape: str, shapes: list[str]) -> dict[str, pl.Series]:
    """The days since 1970 of the dates of one shape, under each order that fits them all."""
    orders = FIELD_ORDERS[shape]
    if shape == "Y n n" and {"n n Y", "n n n"}.intersection(shapes):
        # A spreadsheet converts the dates that fit its own order, and leaves the rest as text.
        orders = (*orders, "Ydm")
    keys = ["date", "shape", "timed"]
    dates = parts.select(keys).filter(shape=shape).unique(maintain_order=True)
    dates = dates.with_columns(_days(order).alias(order) for order in orders)
    reach = {order: _first_misfit(dates[order]) for order in orders}
    days = parts.join(dates, keys, "left", maintain_order="left")
    return {order: days[order] for order in orders if reach[order] == max(reach.values())}


def _days(order: str) -> pl.Expr:
    if not order:
        return pl.when("timed").then(pl.lit(0, pl.Int64))
    date = pl.col("date")
    if order == "w":
        return date.replace_strict(WEEKDAYS, range(7), return_dtype=pl.Int64)
    fields = {
        key: date.str.split(" ").list.get(at, null_on_oob=True) for at, key in enumerate(order)
    }
    year = fields.get("Y", pl.lit("2000"))  # a leap year, so that any day exists
    if "y" in fields:
        century = pl.when(fields["y"] < "69").then(pl.lit("20")).otherwise(pl.lit("19"))
        year = pl.when(fields["y"].str.len_chars() == 2).then(century + fields["y"])
    day = fields.get("d", pl.when(~pl.col("timed")).then(pl.lit("1")))
    spelled = pl.concat_str(year, fields["m"].str.zfill(2), day.str.zfill(2), separator="-")
    return spelled.str.to_date("%Y-%m-%d", strict=False).to_physical().cast(pl.Int64)


def _period(order: str) -> int | None:
    if "y" in order.lower():
        return None
    return {"": DAY, "w": WEEK}.get(order, LEAP_YEAR)


def _spelled(order: str) -> str:
    return "-".join(FIELD_NAMES[key] for key in order.lower()) or "times of one day"
