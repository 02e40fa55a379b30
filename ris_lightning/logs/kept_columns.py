"""Columns that outlive the reading, for the checks and for policies that ask for them by name."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np
import polars as pl

from ris_lightning.arrays import Array
from ris_lightning.logs.cells import parse_numbers
from ris_lightning.logs.source_types import (
    Categories,
    pandas_columns,
    spells_values_out,
    stored_categories,
)
from ris_lightning.logs.table import Table
from ris_lightning.logs.typed_columns import (
    LARGEST_EXACT,
    NumberMarks,
    PandasColumn,
    PolarsColumn,
    delimited_column,
    has_leading_zeros,
    plain_array,
    spelt_column,
    typed_text,
)
from ris_lightning.origin import Column, Feature

CELLS_TYPED = 1_000  # of a text file's feature, to tell what kind of number it holds
Kept = TypeVar("Kept")


class _Kept(Mapping[str, Kept]):
    """Each column is typed only when it is asked for."""

    def __init__(self, cells: dict[str, pl.Series], marks: NumberMarks | None) -> None:
        self._cells = cells
        self._marks = marks  # if they are from a text file

    def __iter__(self) -> Iterator[str]:
        return iter(self._cells)

    def __len__(self) -> int:
        return len(self._cells)

    def __contains__(self, name: object) -> bool:
        return name in self._cells


class KeptColumns(_Kept[Array]):
    """As NumPy's numbers and dates, or else as text."""

    def __getitem__(self, name: str) -> Array:
        column = self._cells[name]
        if self._marks is None or column.dtype != pl.String:
            return plain_array(column)
        typed = typed_text(column)
        numbers = self._marks.numbers(column, typed)
        return plain_array(typed if numbers is None else numbers)


class TypedColumns(_Kept[Column]):
    """With the types that the source gave them."""

    def __init__(
        self, cells: dict[str, pl.Series], marks: NumberMarks | None, table: Table, source: Any
    ) -> None:
        super().__init__(cells, marks)
        self._native = {name: own.copy() for name, own in pandas_columns(source, cells).items()}
        self._spelt_out = spells_values_out(source, table)
        self._integers = {c.name: c.dtype for c in table.columns if c.dtype.is_integer()}
        categorical = [name for name, column in cells.items() if column.dtype == pl.Categorical]
        self._categories = stored_categories(table, categorical)

    def __getitem__(self, name: str) -> Column:
        if name in self._native:
            return PandasColumn(self._native[name])
        column = self._cells[name]
        if name in self._integers:
            return PolarsColumn(column.cast(self._integers[name]))
        if column.dtype == pl.Categorical:
            levels, ordered = self._categories.get(name, Categories())
            text = column.cast(pl.String)
            others = sorted(set(text.drop_nulls().unique()) - set(levels))
            return PolarsColumn(text.cast(pl.Enum([*levels, *others])), ordered)
        if column.dtype == pl.String and self._marks is not None:
            return delimited_column(column, self._marks)
        if column.dtype == pl.String and self._spelt_out:
            return spelt_column(column)
        return PolarsColumn(column)


def kept_columns(
    source: Any,
    table: Table,
    names: Collection[str],
    features: tuple[Feature, ...],
    observations: Array | None,
) -> dict[str, Any]:
    """The fields of `Origin` that hold the named columns and the features.

    The observations already hold a feature that is a number, so only its type is kept.
    """
    readable = {*names, *(feature.column for feature in features)}
    columns = {column.name: column for column in table.columns if column.name in readable}
    native = pandas_columns(source, readable)
    worded = {feature.column for feature in features if feature.level is not None}
    number_types = {}
    for place, feature in enumerate(features):
        name = feature.column
        if observations is not None and not feature.blank and name not in worded:
            found = _number_type(table, columns[name], native.get(name), observations[:, place])
            if found is not None:
                number_types[name] = found
    encoded = {feature.column for feature in features if feature.name != feature.column}
    cells = {
        name: column.shrink_dtype() if column.dtype.is_integer() else column
        for name, column in columns.items()
        if name in names or name in encoded or name not in number_types
    }
    marks = NumberMarks.of(table) if table.delimiter else None
    return {
        "headers": tuple(columns),
        "columns": KeptColumns(cells, marks),
        "typed": TypedColumns(cells, marks, table, source),
        "number_types": number_types,
    }


def _number_type(table: Table, column: pl.Series, native: Any, numbers: Array) -> Column | None:
    """An empty column of the feature's type, or None if its numbers do not give its cells back."""
    dtype = column.dtype
    if table.delimiter and dtype == pl.String:
        first = typed_text(column.head(CELLS_TYPED)).drop_nulls()
        if first.dtype == pl.String and parse_numbers(table, column).is_null().all():
            return None  # dates or times, and not amounts such as $1,50
        if first.dtype.is_integer() and has_leading_zeros(column):
            return None
        dtype = first.dtype
        if dtype == pl.String or (dtype.is_integer() and (numbers % 1).any()):
            dtype = pl.Float64()
    if dtype.is_integer() and np.abs(numbers).max() >= LARGEST_EXACT:
        return None
    if native is not None:
        return PandasColumn(native.iloc[:0].copy()) if native.dtype.kind in "biuf" else None
    if dtype.is_numeric() or dtype == pl.Boolean:
        return PolarsColumn(pl.Series(dtype=pl.Float64 if dtype.is_decimal() else dtype))
    return None
