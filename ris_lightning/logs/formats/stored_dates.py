"""Stata, SAS and SPSS store a date as a number, which only its display format gives away."""

import re
from datetime import datetime

import polars as pl

from ris_lightning.logs.formats.variables import DAY, as_dates

EPOCH = datetime(1970, 1, 1)
SINCE_1960 = (datetime(1960, 1, 1) - EPOCH).total_seconds()
SINCE_1582 = (datetime(1582, 10, 14) - EPOCH).total_seconds()
WIDTH = r"\d*\.?\d*"
SAS_MOMENTS = r"DATETIME|DATEAMPM|MDYAMPM|NLDATM[A-Z]*|(E|B|IS)8601D[TNZX]|DT[A-Z]+|EURDFDT"
SAS_DAYS = (
    r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(E|B|IS)8601DA|(WEEK|WORD)DAT[EX]"
    r"|MONYY|YYMON|JULIAN|NLDATE[A-Z]*|EURDF(DD|DE|MY|WDX|WKX)"
)
SPSS_DAYS = r"[AEJS]?DATE|QYR|MOYR|WKYR"
# For each program: its formats, the seconds in their unit, their origin, and if they show a time.
FORMATS = {
    "Stata": ((r"%-?t?d.*", DAY, SINCE_1960, False), (r"%-?t[cC].*", 1e-3, SINCE_1960, True)),
    "SAS": (
        (f"(?i:{SAS_MOMENTS}){WIDTH}", 1, SINCE_1960, True),
        (f"(?i:{SAS_DAYS}){WIDTH}", DAY, SINCE_1960, False),
    ),
    "SPSS": (
        (f"(DATETIME|YMDHMS){WIDTH}", 1, SINCE_1582, True),
        (f"({SPSS_DAYS}){WIDTH}", 1, SINCE_1582, False),
    ),
}
STATA_PERIODS = {"w": 52, "m": 12, "q": 4, "h": 2}  # in a year


def dated(column: pl.Series, program: str, shown_as: str) -> pl.Series | None:
    """The column itself if it is not shown as dates, and None if it is but cannot be."""
    if not column.dtype.is_numeric():
        return column
    if program == "Stata" and (period := re.match(r"%-?t([wmqh])", shown_as)):
        return _period_starts(column, STATA_PERIODS[period[1]])
    for pattern, unit, origin, has_time in FORMATS[program]:
        if re.fullmatch(pattern, shown_as):
            return as_dates(column.cast(pl.Float64) * unit + origin, has_time=has_time)
    return column


def _period_starts(column: pl.Series, in_a_year: int) -> pl.Series | None:
    if not (column.abs() < 1_900 * in_a_year).all():
        return None
    counts = pl.lit(column.cast(pl.Int64))
    year = 1960 + counts // in_a_year
    period = counts % in_a_year
    if in_a_year == STATA_PERIODS["w"]:
        starts = pl.date(year, 1, 1) + pl.duration(weeks=period)
    else:
        starts = pl.date(year, 1 + period * (12 // in_a_year), 1)
    return pl.select(starts.alias(column.name)).to_series()
