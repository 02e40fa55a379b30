"""The error that bad input raises."""

import difflib
from collections.abc import Iterable
from numbers import Integral, Real


class InputError(ValueError):
    """Something the user can mend. The command line prints it and exits with 2."""


class NotInBatchesError(InputError):
    """Nothing is wrong with the input, but it cannot be taken in batches."""


class NeedsAllRowsError(NotInBatchesError):
    """Its text only names the option that does."""


def require_for_batches(condition: object, message: str) -> None:
    if not condition:
        raise NotInBatchesError(message)


def require(condition: object, message: str) -> None:
    if not condition:
        raise InputError(message)


def require_between(name: str, value: float, least: float, most: float) -> None:
    bounds = f"at least {least:,}" if most == float("inf") else f"between {least:,} and {most:,}"
    require(isinstance(value, Real), f"{name} must be a number, not {value!r}.")
    require(least <= value <= most, f"{name} must be {bounds}, not {value}.")


def require_whole(name: str, value: float, least: int, most: float = float("inf")) -> None:
    require(isinstance(value, Integral), f"{name} must be an integer, not {value!r}.")
    require_between(name, value, least, most)


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the known names nearest to `name`, or nothing."""
    near = difflib.get_close_matches(name, list(known), n=3, cutoff=0.6)
    return f" Did you mean {' or '.join(map(repr, near))}?" if near else ""


def first_line(error: BaseException) -> str:
    """A library's reason for failing, short enough to quote."""
    lines = str(error).strip().splitlines()
    return (lines[0][:200] if lines else type(error).__name__).rstrip(".!")
