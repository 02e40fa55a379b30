"""Written times, taken apart into a date, a time of day and a zone."""

from collections.abc import Callable

import polars as pl

SECOND = 10**6  # times are in microseconds
HOUR = 3600 * SECOND
DAY = 24 * HOUR
MONTHS = (
    "jan(?:uary)?", "feb(?:ruary)?", "mar(?:ch)?", "apr(?:il)?", "may", "june?", "july?",
    "aug(?:ust)?", "sep(?:t|tember)?", "oct(?:ober)?", "nov(?:ember)?", "dec(?:ember)?",
)  # fmt: skip
WEEKDAY = r"(?i)\b(mon|tue|wed|thu|fri|sat|sun)(?:s|nes|rs?|ur)?(?:day)?\b"
REGION = (
    r"\[?\b((?:Africa|America|Antarctica|Asia|Atlantic|Australia|Canada|Etc|Europe|Indian|Pacific"
    r"|US)/[\w/+-]+)\]?"
)
WHOLE_DATE = r"^(\W*(?:#?\d+[-/.,'\s]+){2}\d+)[.,]? +"
# In order, these leave numbers, a clock with colons and a zone. A month's name becomes #1 to #12.
RESPELLINGS = (
    (rf"{REGION}|\([^)]*\)", " "),
    (rf"{WEEKDAY}|\b(?:at|of)\b", " "),
    (r"(?i)(\d)(?:st|nd|rd|th)\b", "$1"),
    (r"^(\d{4})(\d\d)(\d\d)([T_,\s]|$)", "$1-$2-$3$4"),
    (r"(\d)(?:[Tt_]|[年月日년월일])", "$1 "),
    *(
        (rf"(?i)(?:\b|(\d)){month}(?:[-/.]+|\b|(\d))", f"${{1}} #{number} ${{2}}")
        for number, month in enumerate(MONTHS, 1)
    ),
    (r"(#\d+ \d+):(\d\d:\d\d:\d\d)", "$1 $2"),
    (rf"{WHOLE_DATE}(\d\d)(\d\d)(\d\d)", "$1 $2:$3:$4"),
    (rf"{WHOLE_DATE}(\d\d?)[-.h]?(\d\d)\b", "$1 $2:$3"),
    (rf"{WHOLE_DATE}(\d\d)$", "$1 $2:00"),
    (r"( \d\d?:\d\d)[-.](\d\d)\b([^:]|$)", "$1:$2$3"),
    (r"(?i)(^|\s)(\d\d?) ?([ap]\.?m\b)", "$1$2:00 $3"),
)
CLOCK = (
    r"^(?<before>|.*?\D)(?<hour>\d{1,3}):(?<minute>[0-5]?\d)(?::(?<second>[0-6]?\d))?"
    r"(?:[.,:](?<fraction>\d+))?(?:\s*(?i:(?<half>[ap])\.? ?m\b\.?)|\b|(?<glued>[A-Za-z]))"
    r"(?<after>.*)$"
)
OFFSET = r"(?:^|[\sA-Za-z])(?<sign>[+-])(?<hours>\d\d?):?(?<minutes>\d\d)?\b"
ZONE_NAME = r"[A-Za-z]{1,5}"


def time_parts(text: pl.Series) -> pl.DataFrame:
    """For each cell: its `date` as numbers with spaces between, and that date's `shape`; its
    `clock`, less any offset from UTC; the `zone` of that clock; whether it is `timed`; and whether
    its hours are `overlong` for a day.

    A shape has Y for four digits, M for a month's name, and n for any other number. A weekday
    with no date has the shape W.
    """
    plain = _respelled(text)
    frame = plain.str.extract_groups(CLOCK).struct.unnest()
    after = frame["glued"].fill_null("") + frame["after"]
    tails = _once_each(after.fill_null(""), _tail_parts)
    dates = _once_each(frame["before"].fill_null(plain) + " " + tails["rest"], _date_parts)
    if (undated := dates["shape"] == "").any():
        weekday = text.str.extract(WEEKDAY).str.to_lowercase().set(~undated, None)
        dates = dates.with_columns(
            date=weekday.fill_null(dates["date"]),
            shape=dates["shape"].set(weekday.is_not_null(), "W"),
        )
    return frame.with_columns(*tails, *dates, region=text.str.extract(REGION)).select(
        "date",
        "shape",
        clock=_clock() - pl.col("offset").fill_null(0),
        zone=pl.when(pl.col("offset").is_null())
        .then(pl.coalesce("region", "zone", pl.lit("")))
        .otherwise(pl.lit("UTC")),
        timed=pl.col("hour").is_not_null(),
        overlong=_number("hour") > 24,
    )


def _respelled(text: pl.Series) -> pl.Series:
    """A column has few patterns of digits, and they show which respellings it needs."""
    patterns = text.str.replace_many(list("123456789"), ["0"] * 9).unique()
    for old, new in RESPELLINGS:
        if patterns.str.contains(old).any():
            patterns = patterns.str.replace_all(old, new)
            text = text.str.replace_all(old, new)
    return text


def _once_each(text: pl.Series, parts: Callable[[pl.Series], pl.DataFrame]) -> pl.DataFrame:
    distinct = text.unique()
    return parts(distinct)[text.cast(pl.Enum(distinct)).to_physical()]


def _tail_parts(tail: pl.Series) -> pl.DataFrame:
    """What follows the clock: an offset, a zone's name, and perhaps the rest of the date."""
    size = _number("hours") * HOUR + _number("minutes") * 60 * SECOND
    return (
        tail.str.extract_groups(OFFSET)
        .struct.unnest()
        .select(
            offset=size * (pl.col("sign") + "1").cast(pl.Int64),
            zone=tail.str.extract(f"({ZONE_NAME})").str.to_uppercase(),
            rest=tail.str.replace(OFFSET, " ").str.replace_all(ZONE_NAME, " "),
        )
    )


def _date_parts(date: pl.Series) -> pl.DataFrame:
    date = date.str.replace_all(r"[-\s/.,:'’]+", " ").str.strip_chars()
    shape = date.str.replace_all(r"#\d+", "M").str.replace_all(r"\b\d{4}\b", "Y")
    shape = shape.str.replace_all(r"\b\d\d?\b", "n")
    return pl.DataFrame({"date": date.str.replace_all("#", ""), "shape": shape})


def _number(name: str) -> pl.Expr:
    return pl.col(name).cast(pl.Int64, strict=False).fill_null(0)


def _clock() -> pl.Expr:
    afternoon = pl.col("half").str.to_lowercase() == "p"
    hour = (_number("hour") % 12 + 12 * afternoon).fill_null(_number("hour"))
    hour = pl.max_horizontal(hour, _number("hour") * (_number("hour") > 12))
    fraction = pl.col("fraction").str.pad_end(6, "0").str.head(6).cast(pl.Int64, strict=False)
    seconds = 60 * _number("minute") + _number("second")
    # 59:50 may be minutes and seconds, which start again each hour. 59:50:00 is a duration.
    is_clock = (_number("hour") <= 24) | pl.col("second").is_not_null()
    is_negative = pl.col("before").eq_missing("-")
    return pl.when(is_clock & ~is_negative).then(
        hour * HOUR + seconds * SECOND + fraction.fill_null(0)
    )
