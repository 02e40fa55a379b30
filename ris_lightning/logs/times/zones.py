"""Local times in named zones, as UTC."""

from datetime import datetime, timedelta
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import polars as pl

from ris_lightning.logs.times.parts import DAY, HOUR

UTC_NAMES = ("UTC", "UT", "GMT", "Z")
ANY_OFFSET = (-12 * HOUR, 14 * HOUR, 0)  # the extremes stand for a zone that is not known


def in_utc(local: pl.Series, zones: pl.Series) -> list[pl.Series]:
    """A result for each thing that the zones may mean: CST is in both America and China."""
    names = set(zones.unique().drop_nulls())
    regions = {name for name in names if "/" in name and name in available_timezones()}
    if (len(names) < 2 and not regions) or local.has_nulls():
        return [local]  # one offset for all changes no order
    year = 1970 + int(local.sort()[len(local) // 2] / DAY / 365.25)
    meanings = _meanings(names - regions - set(UTC_NAMES), min(max(year, 1970), 9000))
    found = [
        local - zones.replace_strict(offsets, default=0, return_dtype=pl.Int64)
        for offsets in meanings
    ]
    if not regions:
        return found
    # When the clocks go back, an hour occurs twice.
    return [
        _from_regions(times, zones, regions, earliest)
        for times in found
        for earliest in (True, False)
    ]


def _from_regions(
    local: pl.Series, zones: pl.Series, regions: set[str], earliest: bool
) -> pl.Series:
    for region in regions:
        zoned = local.cast(pl.Datetime("us")).dt.replace_time_zone(
            region, ambiguous="earliest" if earliest else "latest", non_existent="null"
        )
        local = zoned.to_physical().zip_with(zones == region, local)
    return local


def _meanings(names: set[str], year: int) -> list[dict[str, int]]:
    """Offsets for all of the names. Those that one place uses, as EST and EDT, vary together."""
    places = {frozenset(pair for pair in place if pair[0] in names) for place in _places(year)}
    options = [dict(place) for place in sorted(places, key=sorted) if place]
    options = [one for one in options if not any(one.keys() < other.keys() for other in options)]
    unknown = names.difference(*options)
    options += [{name: offset} for name in sorted(unknown) for offset in ANY_OFFSET]
    base = {"UTC": 0} | {name: offset for option in options for name, offset in option.items()}
    return [base, *(base | option for option in options if base | option != base)]


@cache
def _places(year: int) -> set[frozenset[tuple[str, int]]]:
    """Each place's abbreviations and their offsets, in winter and in summer."""
    places = set()
    for key in available_timezones():
        days = [datetime(year, month, 15, tzinfo=ZoneInfo(key)) for month in (1, 7)]
        offsets = [(day.utcoffset() or timedelta()) // timedelta(microseconds=1) for day in days]
        places.add(frozenset(zip((f"{day:%Z}".upper() for day in days), offsets, strict=True)))
    return places
