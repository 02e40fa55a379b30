"""A column with the type that the user's table gave it, for NumPy, pandas or Polars."""

from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import chain
from typing import Any, Self

import numpy as np
import polars as pl

from ris_lightning.arrays import Array
from ris_lightning.errors import InputError
from ris_lightning.logs.cells import parse_numbers
from ris_lightning.logs.number_marks import CELLS_TRIED, may_have_thousands_points
from ris_lightning.logs.table import Table
from ris_lightning.origin import Column
from ris_lightning.progress import hushed

LARGEST_EXACT = 2**53  # a float holds every whole number below this
BLANKS = ["", "NA", "N/A", "NaN", "nan", "null", "NULL"]
WITH_OFFSET = r"^\d{4}-\d\d-\d\d[T ][\d:.]+(Z|[-+]\d\d(:?\d\d)?)$"
DATE_FORMATS = ("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y", "%m-%d-%Y")
TIME_FORMATS = ("", " %H:%M:%S%.f", "T%H:%M:%S%.f", " %H:%M", "T%H:%M")


def plain_array(values: pl.Series) -> Array:
    """Integers are widened, so that arithmetic cannot wrap round. A blank is NaN or NaT."""
    if values.dtype.is_integer():
        wide = values.cast(pl.Int64, strict=False)
        values = wide if wide.null_count() == values.null_count() else values
    if values.dtype.is_decimal():
        values = values.cast(pl.Float64)
    array = values.to_numpy()
    if array.dtype == object and values.has_nulls():
        array = np.where(values.is_null().to_numpy(), np.nan, array)
    return array


@dataclass(frozen=True, eq=False)
class PolarsColumn(Column):
    values: pl.Series
    ordered: bool = True  # whether an Enum's categories have an order

    def take(self, rows: Array) -> Self:
        return replace(self, values=self.values.gather(rows))

    def holding(self, numbers: Array) -> Self:
        values = pl.Series(numbers, nan_to_null=not self.values.dtype.is_float())
        return replace(self, values=values.cast(self.values.dtype))

    def to_numpy(self) -> Array:
        if self._time_zone() is None:
            return plain_array(self.values)
        # NumPy's dates have no zone, and in UTC the hour and the day would be others.
        return np.array(self.values.to_list(), dtype=object)

    def to_polars(self) -> pl.Series:
        return self.values

    def to_pandas(self) -> Any:
        import pandas as pd  # Polars' own conversion would also need pyarrow

        values = self.values
        if isinstance(values.dtype, pl.Enum):
            codes = values.to_physical().cast(pl.Int64).fill_null(-1).to_numpy()
            categories = values.dtype.categories.to_list()
            return pd.Series(pd.Categorical.from_codes(codes, categories, self.ordered))
        if zone := self._time_zone():
            return pd.Series(values.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(zone)
        return pd.Series(values.to_numpy() if values.dtype.is_integer() else plain_array(values))

    def _time_zone(self) -> str | None:
        return getattr(self.values.dtype, "time_zone", None)


@dataclass(frozen=True, eq=False, kw_only=True)
class WrittenValues(PolarsColumn):
    """Numbers or truth values that their user may have kept as text, such as the code 007."""

    text: pl.Series

    def take(self, rows: Array) -> Self:
        return replace(self, values=self.values.gather(rows), text=self.text.gather(rows))

    def as_text(self) -> Column:
        return PolarsColumn(self.text)


@dataclass(frozen=True, eq=False)
class PandasColumn(Column):
    values: Any  # a Series

    def take(self, rows: Array) -> Self:
        return replace(self, values=self.values.take(rows))

    def holding(self, numbers: Array) -> Self:
        return replace(self, values=type(self.values)(numbers).astype(self.values.dtype))

    def to_numpy(self) -> Array:
        blank = self.values.isna().to_numpy()
        kind = self.values.dtype.kind
        if blank.any() and kind in "iuf":
            return self.values.to_numpy(np.float64, na_value=np.nan)
        array = self.values.to_numpy(copy=True)
        if array.dtype == object and kind not in "mM":
            array[blank] = np.nan
        return plain_array(pl.Series(array)) if array.dtype.kind in "iu" else array

    def to_polars(self) -> pl.Series:
        cells = self.values.astype(object).where(self.values.notna(), None)
        return pl.Series(cells.tolist(), strict=False)

    def to_pandas(self) -> Any:
        return self.values.reset_index(drop=True)


@dataclass(frozen=True, eq=False)
class WrittenDates(Column):
    """Dates in a text file. Its user may have read them as dates, or left them as text."""

    text: pl.Series
    format: str | None  # None for ISO's form with an offset from UTC

    def take(self, rows: Array) -> Self:
        return replace(self, text=self.text.gather(rows))

    def as_text(self) -> Column:
        return PolarsColumn(self.text)

    def to_numpy(self) -> Array:
        if self.format is not None:
            return self.to_polars().to_numpy()
        # Each keeps its own offset, and so its local hour.
        return np.array([cell and datetime.fromisoformat(cell) for cell in self.text], dtype=object)

    def to_polars(self) -> pl.Series:
        if self.format is None:
            return pl.Series(self.to_numpy().tolist(), dtype=pl.Datetime("us", "UTC"))
        return _parsed(self.text, self.format)

    def to_pandas(self) -> Any:
        import pandas as pd

        if self.format is None:
            return pd.Series(self.to_numpy().tolist())
        return pd.Series(self.to_polars().cast(pl.Datetime("us")).to_numpy())


def _trimmed(column: pl.Series) -> pl.Series:
    text = column.str.strip_chars()
    return text.set(text.is_in(BLANKS), None)


@dataclass(frozen=True, eq=False)
class NumberMarks:
    """Reads numbers such as 0,5 or $1,200 as a feature's are read, after the table is gone."""

    top: Table  # its first cells, which settle a mark that a column leaves in doubt

    @classmethod
    def of(cls, table: Table) -> "NumberMarks":
        # By way of a list, since a slice would keep all of the table's memory.
        cells = [c.head(CELLS_TRIED).to_list() for c in table.columns if c.dtype == pl.String]
        top = pl.Series([None, *chain.from_iterable(cells)], dtype=pl.String)
        return cls(Table(table.source, [top], delimiter=table.delimiter))

    def numbers(self, column: pl.Series, typed: pl.Series) -> pl.Series | None:
        """None unless every cell is a number, and `typed`, its plain reading, has missed that."""
        is_text = typed.dtype == pl.String
        if not (
            is_text or (typed.dtype.is_float() and may_have_thousands_points(self.top, column))
        ):
            return None
        text = typed if is_text else _trimmed(column)
        with hushed():
            with suppress(InputError):  # later cells may settle the doubt
                if parse_numbers(self.top, text.drop_nulls().head(CELLS_TRIED)).has_nulls():
                    return None
            try:
                numbers = parse_numbers(self.top, text)
            except InputError:  # a column that may never be used must not stop the run
                return None
        is_whole = numbers.null_count() == text.null_count()
        is_exact = not (numbers.abs() >= LARGEST_EXACT).any()  # or else it is a code
        return numbers if is_whole and is_exact and not numbers.equals(typed) else None


def has_leading_zeros(column: pl.Series) -> bool:
    return column.str.contains(r"^\s*0\d+\s*$").any()


def delimited_column(column: pl.Series, marks: NumberMarks) -> Column:
    """From a file in which every cell is text."""
    typed = typed_text(column)
    if (numbers := marks.numbers(column, typed)) is not None:
        return WrittenValues(numbers, text=_trimmed(column))
    if typed.dtype == pl.String:
        return _written_dates(typed) or PolarsColumn(typed)
    if has_leading_zeros(column):
        return WrittenValues(typed, text=_trimmed(column))
    return PolarsColumn(typed)


def spelt_column(text: pl.Series) -> Column:
    """From JSON or a list, whose truth values and dates the table holds as text."""
    if text.drop_nulls().is_in(["True", "False", "true", "false"]).all():
        return WrittenValues(typed_text(text), text=text)
    return _written_dates(text) or PolarsColumn(text)


def typed_text(column: pl.Series) -> pl.Series:
    """Numbers and truth values, as a data frame's reader would find them in a text file."""
    text = _trimmed(column)
    truths = text.str.to_lowercase().replace_strict({"true": True, "false": False}, default=None)
    for typed in (text.cast(pl.Int64, strict=False), text.cast(pl.Float64, strict=False), truths):
        if typed.null_count() == text.null_count():
            return typed
    return text


def _written_dates(text: pl.Series) -> WrittenDates | None:
    """None unless the whole column has one reading. Day-first or month-first is never guessed."""
    filled = text.drop_nulls()
    if filled.is_empty() or not filled.head(1).str.contains(r"\d{4}").all():
        return None
    if filled.str.contains(WITH_OFFSET).all():
        return WrittenDates(text, None)
    formats = [date + time for date in DATE_FORMATS for time in TIME_FORMATS]
    for cells in (filled.head(1), filled):
        formats = [each for each in formats if not _parsed(cells, each).has_nulls()]
    return WrittenDates(text, formats[0]) if len(formats) == 1 else None


def _parsed(text: pl.Series, format: str) -> pl.Series:
    if "%H" in format:
        return text.str.to_datetime(format, time_unit="us", strict=False)
    return text.str.to_date(format, strict=False)
