"""Arrays, lists and nested values as flat columns of the few types that the readers know."""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from ris_lightning.errors import require
from ris_lightning.logs.table import Table, check_size

DEEPEST = 8  # below this, a nested value is kept as text


def array_columns(name: str, values: Any) -> list[pl.Series]:
    """One column for a vector; name_0, name_1, ... for a matrix; name.key for objects."""
    if isinstance(values, pl.Series):
        return flattened(values.alias(name))
    if isinstance(values, list | tuple):
        return _list_columns(name, list(values))
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        return _list_columns(name, values.tolist())  # a masked cell is blank
    array = np.asarray(values)
    require(array.ndim > 0, f"{name!r} needs one value for each step, not a single value.")
    if array.ndim > 1:
        matrix = array.reshape(len(array), -1)
        check_size(repr(name), columns=matrix.shape[1])
        return [c for at, part in enumerate(matrix.T) for c in array_columns(f"{name}_{at}", part)]
    if array.dtype.names:
        return [c for key in array.dtype.names for c in array_columns(f"{name}.{key}", array[key])]
    if array.dtype.kind in "mM":
        array = array.astype(f"{array.dtype.kind}8[us]") if "ns" not in array.dtype.str else array
    elif array.dtype.kind == "f" and array.itemsize not in (4, 8):
        array = array.astype(np.float64)
    elif array.dtype.kind not in "biufU":
        return _list_columns(name, array.tolist())
    return [pl.Series(name, array.astype(array.dtype.newbyteorder("="), copy=False))]


def _plain(cell: Any) -> Any:
    """A cell of NumPy's or pandas's own types as Python's."""
    if cell is None or type(cell) in (int, float, str, bool, list, dict):
        return cell
    if isinstance(cell, np.ndarray | np.generic):
        return cell.tolist()
    if type(cell).__name__ in ("NaTType", "NAType"):
        return None
    if isinstance(cell, bytes):
        text = cell.decode(errors="surrogateescape")
        return text if text.isprintable() else cell.hex()  # as of a UUID
    return getattr(cell, "start_time", cell)  # a period


def _list_columns(name: str, cells: list[Any], depth: int = 0) -> list[pl.Series]:
    cells = list(map(_plain, cells))
    kinds = set(map(type, cells)) - {type(None)}
    if float in kinds and not kinds <= {int, float}:  # pandas marks any blank with NaN
        cells = [None if cell != cell else cell for cell in cells]
        kinds = set(map(type, cells)) - {type(None)}

    def all_are(*wanted: type) -> bool:
        return bool(kinds) and all(issubclass(kind, wanted) for kind in kinds)

    parts: dict[str, list[Any]] | None = None
    if all_are(list, tuple) and depth < DEEPEST:
        width = max(len(cell or ()) for cell in cells)
        check_size(repr(name), columns=width)
        parts = {
            f"{name}_{at}": [c[at] if c and at < len(c) else None for c in cells]
            for at in range(width)
        }
    elif all_are(Mapping) and depth < DEEPEST:
        keys = dict.fromkeys(key for cell in cells for key in cell or ())
        if len(keys) <= 1000:  # more are ids, not fields
            parts = {f"{name}.{key}": [c.get(key) if c else None for c in cells] for key in keys}
    if parts is not None:
        return [c for inner, part in parts.items() for c in _list_columns(inner, part, depth + 1)]
    if kinds == {float} or (kinds == {int, float} and not any(map(_is_long, cells))):
        return [pl.Series(name, cells, pl.Float64, strict=False)]
    if kinds == {int} and all(abs(cell or 0) < 2**63 for cell in cells):
        return [pl.Series(name, cells, pl.Int64)]
    if all_are(datetime.timedelta):
        return [pl.Series(name, cells, pl.Duration("us"))]
    return [pl.Series(name, [None if cell is None else str(cell) for cell in cells], pl.String)]


def _is_long(cell: Any) -> bool:
    """Whether a float would round it, and so might merge two ids."""
    return type(cell) is int and abs(cell) > 2**53


def flattened(column: pl.Series) -> list[pl.Series]:
    """A column of vectors or structs as one column for each element."""
    name = column.name
    if isinstance(column.dtype, pl.datatypes.BaseExtension):
        return flattened(column.ext.storage())
    if column.dtype in (pl.Object, pl.Binary):
        return _list_columns(name, column.to_list())
    if column.dtype in (pl.Int128, pl.UInt128):
        narrow = column.cast(pl.Int64, strict=False)
        return [narrow if narrow.null_count() == column.null_count() else column.cast(pl.String)]
    if isinstance(column.dtype, pl.Struct):
        fields = column.struct.unnest()
        return [found for part in fields for found in flattened(part.alias(f"{name}.{part.name}"))]
    if isinstance(column.dtype, pl.Array):
        column = column.arr.to_list()
    if not isinstance(column.dtype, pl.List):
        return [column]
    width = int(column.list.len().fill_null(0).to_numpy().max(initial=0))
    check_size(repr(name), columns=width)
    parts = (column.list.get(at, null_on_oob=True).alias(f"{name}_{at}") for at in range(width))
    return [found for part in parts for found in flattened(part)]


def flat_table(name: str, frame: pl.DataFrame) -> Table:
    return Table(name, [part for column in frame for part in flattened(column)])
