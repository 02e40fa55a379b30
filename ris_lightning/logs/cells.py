"""A column's cells as numbers or as labels."""

import numpy as np
import polars as pl

from ris_lightning.arrays import Array, dense_codes, pair_codes
from ris_lightning.labels import TRUTH_VALUES
from ris_lightning.logs.number_marks import (
    GROUPED,
    OTHER_MARK,
    bare,
    decimal_mark,
    may_have_thousands_points,
    usual_decimal_mark,
)
from ris_lightning.logs.spellings import label_text, note_lost_digits
from ris_lightning.logs.table import Table, code_name, some


def _text(column: pl.Series) -> pl.Series:
    if column.dtype == pl.Duration:
        return column.dt.to_string()
    return column.cast(pl.String).str.strip_chars()


def blanks(column: pl.Series) -> pl.Series:
    """Which cells hold nothing, in any of the ways that tables say so."""
    if column.dtype.is_float():
        return column.is_nan().fill_null(True)
    if column.dtype == pl.String:
        return column.str.contains(r"(?i)^\s*(nan|nat|#n/a|<na>)?\s*$").fill_null(True)
    return column.is_null()


def require_filled(table: Table, column: pl.Series) -> None:
    empty = column.is_null()
    if column.dtype == pl.String:
        empty |= column.str.strip_chars() == ""
    if empty.any():
        table.reject(column, empty.arg_true()[0], "the cell is empty. Fill it in.")


def parse_numbers(table: Table, column: pl.Series) -> pl.Series:
    """Float64, with null for each cell that is not a number."""
    if column.dtype.is_numeric() or column.dtype == pl.Boolean:
        return column.cast(pl.Float64)
    text = _text(column)
    plain = text.cast(pl.Float64, strict=False)
    if not plain.has_nulls() and not may_have_thousands_points(table, text):
        return plain
    text = bare(text)
    text = text.str.replace_all(r"(\d)[ '\u00a0\u202f](\d{3})", "${1}${2}")
    mark = decimal_mark(table, column, text)
    other = OTHER_MARK[mark]
    ungrouped = text.str.replace_all(other, "", literal=True)
    stray = text.str.contains(other, literal=True) & ~text.str.contains(GROUPED[other])
    if mark == "." and usual_decimal_mark(table) == ",":  # "1,234" may be a stray decimal comma
        stray |= text.str.contains(r"^[+-]?\d+,\d{3}$")
    spelled = ungrouped.str.replace(",", ".").str.to_lowercase().replace(TRUTH_VALUES)
    values = spelled.str.strip_suffix("%").cast(pl.Float64, strict=False)
    values = values / (1 + 99 * text.str.ends_with("%").cast(pl.Float64))
    return values.set(stray.fill_null(False), None)


def numbers(
    table: Table, column: pl.Series, *, minus_infinity: bool = False, hint: str = ""
) -> Array:
    """Finite float64 values; `minus_infinity` also admits the logarithm of 0."""
    require_filled(table, column)
    parsed = parse_numbers(table, column)
    if parsed.has_nulls():
        row = parsed.is_null().arg_true()[0]
        table.reject(column, row, f"{str(column[row])[:40]!r} is not a number.{hint}")
    values = parsed.to_numpy()
    valid = values < np.inf if minus_infinity else np.isfinite(values)
    if not valid.all():
        row = int(valid.argmin())
        table.reject(column, row, f"{column[row]} is not a finite number.")
    return values


def numbers_or_nan(table: Table, raw: pl.Series, rows: Array) -> Array:
    """These rows of a column that is in the table's own order, with NaN for each blank."""
    values = np.full(len(rows), np.nan)
    filled = ~blanks(raw.gather(rows)).to_numpy()
    if filled.any():
        values[filled] = numbers(table.at(rows[filled]), raw.gather(rows[filled]))
    return values


def label_codes(table: Table, column: pl.Series) -> tuple[Array, pl.Series]:
    """A code for each cell and a label for each code, whatever the order of the rows."""
    require_filled(table, column)
    if column.dtype.is_float():
        values = numbers(table, column)
        largest = np.abs(values).max()
        if largest > 2 ** (24 if column.dtype == pl.Float32 else 53):
            note_lost_digits(table, column.name, f"{largest:.0f}")
        if (values == np.rint(values)).all() and largest < 2**63:
            column = column.cast(pl.Int64)
    if not column.dtype.is_integer():
        column = label_text(table, _text(column))
    if column.dtype.is_integer():
        values = column.to_numpy()
        if int(values.max()) - int(values.min()) < 2**62 and values.dtype.kind == "i":
            codes = dense_codes(values.astype(np.int64, copy=False) - values.min())
        else:
            codes = np.unique(values, return_inverse=True)[1]
        labels = np.empty(codes.max() + 1, dtype=values.dtype)
        labels[codes] = values
        return codes, pl.Series(labels)
    distinct = column.unique().to_frame("label")
    ordered = distinct.sort(pl.col("label").str.len_chars(), "label")["label"]  # e2 before e10
    return column.cast(pl.Enum(ordered)).to_physical().to_numpy().astype(np.int64), ordered


def joint_codes(
    table: Table, columns: list[pl.Series]
) -> tuple[Array, list[tuple[Array, pl.Series]]]:
    """A code for each distinct row of the columns, and each column's own codes and labels."""
    coded = [label_codes(table, column) for column in columns]
    codes = coded[0][0]
    for more, _ in coded[1:]:
        codes = pair_codes(codes, more)
    return codes, coded


def joint_labels(table: Table, columns: list[pl.Series]) -> tuple[Array, tuple[str, ...]]:
    """Several columns make one label, joined by "|"."""
    for column in columns:
        if labels := table.value_labels.get(column.name):
            used = (code for code in column.unique().sort() if labels.get(code, code) != code)
            if meanings := some(code_name(code, labels[code]) for code in used):
                table.note(f"The codes of {column.name!r} are {meanings}.")
    codes, coded = joint_codes(table, columns)
    example = np.empty(codes.max() + 1, dtype=np.int64)
    example[codes] = np.arange(len(codes))
    parts = (names.cast(pl.String).gather(own[example]).to_list() for own, names in coded)
    return codes, tuple(map("|".join, zip(*parts, strict=True)))
