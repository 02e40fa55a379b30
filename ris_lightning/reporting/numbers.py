"""Numbers and intervals as people read them."""

import math
from collections.abc import Mapping
from typing import Any

MOST_DIGITS = 9  # an interval narrower than this shows only rounding
ONE_DIGIT_FROM = 3.55  # a margin keeps two digits below this, as in the Particle Data Group's rule
MOST_DECIMALS = 8
LARGEST_WRITTEN_OUT = 1e12


def number(value: float | None, digits: int = 4) -> str:
    if value is None or not math.isfinite(value):
        return "-"
    text = f"{value:z.{digits}g}"
    return f"{value:,.0f}" if 10**digits <= abs(float(text)) and abs(value) < 1e9 else text


def rounded_like(value: float | None, estimate: Mapping[str, Any], digits: int = 4) -> str:
    """To one or two digits of the estimate's margin of error, or else to so many `digits`."""
    low = estimate["low"]
    high = estimate["high"]
    if value is None or low is None or high is None or not math.isfinite(value + high - low):
        return number(value, digits)
    size = max(abs(low), abs(high), abs(value))
    if not high - low > size * 10.0 ** (1 - MOST_DIGITS):
        return number(value, digits)
    place = math.floor(math.log10((high - low) / 2 / ONE_DIGIT_FROM))
    rounded = round(value, -place)
    if -place <= MOST_DECIMALS and size < LARGEST_WRITTEN_OUT:
        return f"{rounded:z,.{max(-place, 0)}f}"
    return f"{rounded:z.{math.floor(math.log10(size)) - place + 1}g}"


def with_interval(estimate: Mapping[str, Any], digits: int = 4) -> str:
    """The value and both ends are rounded alike. `digits` serves where there is no margin."""
    value, low, high = (
        rounded_like(estimate[key], estimate, digits) for key in ("value", "low", "high")
    )
    return value if "-" in (value, low, high) else f"{value} [{low}, {high}]"


def percent(share: float | None) -> str:
    """A share that is neither none nor all does not look like either."""
    if share is None:
        return "-"
    share = round(share, MOST_DECIMALS)  # a sum of shares is seldom exactly 0 or 1
    if 0.01 <= share <= 0.99 or share in (0, 1):
        return f"{share:z.0%}"
    if 0.999 < share < 1:
        return ">99.9%"
    return "<0.01%" if 0 < share < 0.0001 else f"{100 * share:.3g}%"
