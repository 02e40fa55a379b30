"""What a log's source knows and its flat table does not: pandas' types, categories, an index."""

from collections.abc import Collection, Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ris_lightning.logs.table import Table


class Categories(NamedTuple):
    levels: tuple[str, ...] = ()
    ordered: bool = False


def is_pandas(given: Any) -> bool:
    """Told without importing pandas, which need not be installed."""
    return any(kind.__module__.partition(".")[0] == "pandas" for kind in type(given).__mro__)


def pandas_index(source: Any) -> Any:
    """The labels of the rows, or None if the source has none."""
    parts = source.values() if isinstance(source, Mapping) else [source]
    return next((part.index for part in parts if is_pandas(part) and hasattr(part, "iloc")), None)


def pandas_columns(source: Any, names: Collection[str]) -> dict[str, Any]:
    """The named columns that pandas holds, as Series, unless they are NumPy's plain numbers."""
    given = dict(source.items()) if is_pandas(source) or isinstance(source, Mapping) else {}
    if is_pandas(source):
        levels = [name for name in source.index.names if name is not None]
        given = {name: source.index.get_level_values(name) for name in levels} | given
    found = {}
    for name, values in given.items():
        if str(name) in names and is_pandas(values) and getattr(values, "ndim", 0) == 1:
            import pandas as pd

            if not (isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf"):
                found[str(name)] = pd.Series(values).reset_index(drop=True)
    return found


def _first_file(table: Table) -> Path:
    return Path(table.parts[0][1] if table.parts else table.source)


def spells_values_out(source: Any, table: Table) -> bool:
    """Whether the table holds the source's dates and truth values as text."""
    return isinstance(source, Mapping) or "json" in "".join(_first_file(table).suffixes).lower()


def stored_categories(table: Table, names: Collection[str]) -> dict[str, Categories]:
    """Polars forgets the order of a Parquet or Feather file's categories, but pyarrow reads it.

    Whoever lacks pyarrow cannot have met that order in pandas either.
    """
    path = _first_file(table)
    if not names or find_spec("pyarrow") is None or not path.is_file():
        return {}
    import pyarrow as pa  # type: ignore[import-untyped]
    from pyarrow import feather, parquet

    with path.open("rb") as file:
        is_parquet = file.read(4) == b"PAR1"
        file.seek(0)
        try:
            if is_parquet:
                stored = parquet.ParquetFile(file).read_row_group(0, list(names))
            else:
                stored = feather.read_table(file, list(names))
        except pa.ArrowException:  # such as a compressed file
            return {}
    return {
        name: Categories(tuple(column.chunk(0).dictionary.to_pylist()), column.type.ordered)
        for name, column in zip(stored.column_names, stored.columns, strict=True)
        if pa.types.is_dictionary(column.type) and column.num_chunks
    }
