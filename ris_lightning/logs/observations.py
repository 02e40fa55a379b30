"""Feature columns as a matrix of numbers."""

import numpy as np
import polars as pl

from ris_lightning.arrays import Array
from ris_lightning.errors import require
from ris_lightning.features import MOST_FEATURE_CELLS
from ris_lightning.logs.cells import blanks, label_codes, numbers, parse_numbers
from ris_lightning.logs.spellings import MISSING_AMONG_NUMBERS
from ris_lightning.logs.table import Table
from ris_lightning.logs.times.features import time_feature
from ris_lightning.logs.value_labels import value_labelled
from ris_lightning.origin import Feature

MOST_LEVELS = 1_000
MOST_BINS = 20  # with more values than this, a column with a bound such as 90+ stays a number
AMOUNT = r"-?\d+(?:[.,]\d+)?"
# As in 5+, <0.01, over 89, 3 or more, and 10-14. The group is the number that stands for it.
BOUND = (
    rf"(?i)^(?:[<>≤≥]=?|over|under|above|below|(?:more|less) than)\s*({AMOUNT})$"
    rf"|^({AMOUNT})\s*(?:\+|(?:or|and) [a-z]+|(?:[-–]|to)\s*\d[\d.,]*)$"
)


def read_observations(table: Table, columns: list[pl.Series]) -> tuple[Array, tuple[Feature, ...]]:
    """Text becomes a dummy for each value. A blank gets a fill, and a column that marks it."""
    found: dict[Feature, Array] = {}
    for column in columns:
        found |= _encoded(table, column.to_physical() if column.dtype.is_temporal() else column)
    matrix = np.empty((len(columns[0]), len(found)), order="F")  # it is filled a column at a time
    for place, values in enumerate(found.values()):
        matrix[:, place] = values
    return matrix, tuple(found)


def _encoded(table: Table, column: pl.Series) -> dict[Feature, Array]:
    name = column.name
    missing = blanks(column)
    words = None
    numeric = column.dtype.is_numeric() or column.dtype == pl.Boolean
    if (labelled := value_labelled(table, column)) is not None:
        column = labelled
        numeric = False
    elif not numeric:
        column = column.cast(pl.String).str.strip_chars()
        marked = missing | column.str.to_lowercase().is_in(MISSING_AMONG_NUMBERS)
        if (times := _times(table, column, marked)) is not None:
            return _encoded(table, times)
        # Mostly numbers means numbers, so that one typo cannot turn a column into text.
        words = parse_numbers(table, column).is_null() & ~marked
        is_mostly_numbers = words.sum() <= (~marked).sum() / 2
        numeric = table.decided.setdefault((name, "is numeric"), is_mostly_numbers)
        missing = marked if numeric else missing
    require(not missing.all(), f"{table.source}: the feature {name!r} is blank in every row.")
    if not numeric:
        found = _dummies(table, column, ~missing)
    elif words is None or not words.any() or not _are_meant(column.filter(words)):
        found = {Feature(name): _filled(table, column, ~missing)}
    elif table.decided.setdefault(
        (name, "is few"), column.filter(~missing).n_unique() <= MOST_BINS
    ):
        found = _dummies(table, column, ~missing)
    else:
        found = _numbers_and_words(table, column, words, missing)
    if missing.any():
        fill = "are filled with its median" if Feature(name) in found else "have none of its values"
        found[Feature(name, blank=True)] = missing.to_numpy()
        table.note(f"{missing.sum():,} blank cell(s) of {name!r} {fill}, and a feature marks them.")
    return found


def _where(table: Table, kept: pl.Series) -> Table:
    if kept.all():
        return table
    rows = np.flatnonzero(kept.to_numpy())
    return table.at(rows if table.order is None else table.order[rows])


def _times(table: Table, column: pl.Series, missing: pl.Series) -> pl.Series | None:
    times = time_feature(_where(table, ~missing), column.filter(~missing), MOST_LEVELS)
    if times is None:
        return None
    whole = pl.repeat(None, len(column), dtype=times.dtype, eager=True)
    return whole.scatter((~missing).arg_true(), times).alias(column.name)


def _filled(table: Table, column: pl.Series, present: pl.Series) -> Array:
    if present.all():
        return numbers(table, column)
    values = numbers(_where(table, present), column.filter(present))
    filled = np.full(
        len(column), table.decided.setdefault((column.name, "fill"), np.median(values))
    )
    filled[present.to_numpy()] = values
    return filled


def _dummies(table: Table, column: pl.Series, present: pl.Series) -> dict[Feature, Array]:
    found = _levels(table, column, present)
    kind = "has value labels" if column.name in table.value_labels else "is text"
    table.note(f"{column.name!r} {kind}, and becomes {len(found)} dummy feature(s).")
    return found


def _levels(table: Table, column: pl.Series, present: pl.Series) -> dict[Feature, Array]:
    own, levels = label_codes(_where(table, present), column.filter(present))
    require(
        len(levels) <= MOST_LEVELS and len(levels) * len(column) <= MOST_FEATURE_CELLS,
        f"{table.source}: the feature {column.name!r} is text with {len(levels):,} different "
        "values, too many for a dummy each. Leave it out, or group its values.",
    )
    codes = np.full(len(column), -1)
    codes[present.to_numpy()] = own
    return {Feature(column.name, str(level)): codes == code for code, level in enumerate(levels)}


def _are_meant(words: pl.Series) -> bool:
    """Whether the text among numbers is bounds, or words that recur, and so is not a typo."""
    recurring = words.is_duplicated() & ~words.str.contains(r"\d")
    return (words.str.contains(BOUND) | recurring).all()


def _numbers_and_words(
    table: Table, column: pl.Series, words: pl.Series, missing: pl.Series
) -> dict[Feature, Array]:
    """A bound counts as its number, and a word as the median. Each also gets a dummy."""
    bounded = words & column.str.contains(BOUND)
    amounts = column.str.replace(BOUND, "$1$2").zip_with(bounded, column)
    values = _filled(table, amounts, ~missing & (bounded | ~words))
    dummies = _levels(table, column, words)
    table.note(
        f"{column.name!r} is a number, but {words.sum():,} cell(s) are text, such as "
        f"{column.filter(words)[0]!r}. They become {len(dummies)} dummy feature(s) beside it."
    )
    return {Feature(column.name): values} | dummies
