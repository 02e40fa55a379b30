"""Episodes that show all that a log's columns can hold: each label, each blank, and the extremes.

The reader decides much from the cells that it sees. With these beside it, any batch is read as the
whole log would be, and the sample knows every action, however late or seldom it occurs.
"""

from collections.abc import Iterator

import polars as pl

from ris_lightning.features import MOST_FEATURES
from ris_lightning.logs.action_type import MOST_FRACTIONAL_LABELS
from ris_lightning.logs.batches.blocks import EPISODE
from ris_lightning.logs.batches.shapes import Roles, words_among
from ris_lightning.logs.breakdowns import MOST_SEGMENTS
from ris_lightning.logs.observations import MOST_LEVELS

WORDS_SHOWN = 10  # of each column, which is more than its spellings of a blank or a truth


def examples_in(frame: pl.DataFrame, roles: Roles, is_sequential: bool) -> pl.DataFrame:
    """Those of some frames, taken together, hold those of the frames taken together."""
    keys = frame[EPISODE]
    chosen = [keys.gather(rows) for rows in _rows(frame, roles)]
    if is_sequential:
        lengths = keys.value_counts(name="steps")
        chosen.append(lengths.filter(pl.col("steps") == pl.max("steps"))[EPISODE].sort().head(1))
        for name in roles.metric:  # one that is constant in every episode may be an outcome
            values = pl.col(name).cast(pl.Float64, strict=False).fill_nan(None)
            chosen.append(frame.filter(values > values.min().over(EPISODE))[EPISODE].head(1))
    return frame.filter(keys.is_in(pl.concat([keys.head(0), *chosen]).implode()))


def _rows(frame: pl.DataFrame, roles: Roles) -> Iterator[pl.Series]:
    for column in frame:
        blank = column.is_nan().fill_null(True) if column.dtype.is_float() else column.is_null()
        yield blank.arg_true().head(1)
        if column.dtype == pl.String:
            yield from _kinds_of_text(column)
    for name in roles.obs:
        words = words_among(frame[name]).arg_true()
        # A word among numbers is meant if it recurs, and is a slip if not.
        yield words.gather(_firsts([frame[name].gather(words)], MOST_LEVELS + 1, repeats=2))
    labels = (
        (roles.action, MOST_FEATURES),
        (roles.state, MOST_LEVELS),
        (roles.flags, MOST_LEVELS),
        (roles.by, MOST_SEGMENTS + 1),
    )
    for names, most in labels:
        if columns := [frame[name] for name in names if name in frame]:
            is_fractional = any(_has_fractions(column) for column in columns)
            yield _firsts(columns, min(most, MOST_FRACTIONAL_LABELS) if is_fractional else most)
    for name in (*roles.by, *roles.weight):
        values = frame[name].to_physical().cast(pl.Float64, strict=False)
        yield pl.Series([values.arg_min(), values.arg_max()], dtype=pl.UInt32).drop_nulls()


def _kinds_of_text(column: pl.Series) -> Iterator[pl.Series]:
    """The rows that decide whether a policy gets it as integers, floats, dates or text."""
    is_word = words_among(column) & column.is_not_null()
    is_fraction = column.cast(pl.Int64, strict=False).is_null() & column.is_not_null() & ~is_word
    is_padded = column.str.starts_with("0") & (column.str.len_bytes() > 1) & ~is_word & ~is_fraction
    for kind in (is_fraction, is_padded):
        yield kind.arg_true().head(1)
    rows = is_word.arg_true()
    words = column.gather(rows)
    is_like_a_date = words.str.contains(r"^\d")
    for kind in (is_like_a_date, ~is_like_a_date):
        yield rows.filter(kind).filter(words.filter(kind).is_first_distinct()).head(WORDS_SHOWN)


def _has_fractions(column: pl.Series) -> bool:
    values = column.head(1000).to_physical().cast(pl.Float64, strict=False)
    return bool((values % 1 != 0).any())


def _firsts(columns: list[pl.Series], most: int, repeats: int = 1) -> pl.Series:
    """The first rows of each distinct value. None if there are more values than `most`."""
    cells = pl.DataFrame(columns)
    none = pl.Series(dtype=pl.UInt32)
    if cells.is_empty() or cells.head(4 * most).n_unique() > most:
        return none
    rows = pl.col("__ris_place").head(repeats)
    groups = cells.with_row_index("__ris_place").group_by(cells.columns).agg(rows)
    return none if len(groups) > most else groups["__ris_place"].explode()
