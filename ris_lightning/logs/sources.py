"""Any kind of log, opened as a table."""

import os
import zipfile
import zlib
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from ris_lightning.errors import InputError, first_line, require
from ris_lightning.files import check_format
from ris_lightning.logs.delimited import read_delimited
from ris_lightning.logs.json_lines import read_json_lines
from ris_lightning.logs.minari_dataset import read_minari
from ris_lightning.logs.table import Table, array_columns, check_size, flattened

FORMAT = 1
FORMAT_KEY = "ris_lightning_format"


def open_table(source: Any, expected: Collection[str]) -> Table:
    """`source` is a path, a mapping of names to arrays, or a polars or pandas frame."""
    if not isinstance(source, str | os.PathLike):
        return _in_memory(source)
    path = Path(source)
    require(path.exists(), f"{path} does not exist.")
    if path.is_dir():
        return read_minari(path)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix in (".jsonl", ".ndjson", ".json"):
        return read_json_lines(path)
    if suffix not in (".parquet", ".pq", ".npz"):
        return read_delimited(path, expected)
    try:
        return _read_npz(path) if suffix == ".npz" else _read_parquet(path)
    except InputError:
        raise
    except (
        pl.exceptions.PolarsError,
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        ValueError,
    ) as error:
        raise InputError(f"{path} is cut off or damaged: {first_line(error)}.") from error


def _in_memory(source: Any) -> Table:
    if isinstance(source, pl.DataFrame):
        source = source.to_dict()
    elif hasattr(source, "reset_index"):  # pandas, where a named index is a column too
        levels = [n for n in source.index.names if n is not None and n not in source]
        source = source.reset_index(levels) if levels else source
    require(
        hasattr(source, "items"),
        f"A log is a path, a data frame or a mapping of arrays, not {type(source).__name__}.",
    )
    columns = [c for name, values in source.items() for c in array_columns(str(name), values)]
    return Table("the log", columns)


def _read_parquet(path: Path) -> Table:
    check_format(pl.read_parquet_metadata(path).get(FORMAT_KEY, FORMAT), FORMAT, path)
    scan = pl.scan_parquet(path, glob=False)
    check_size(str(path), scan.select(pl.len()).collect().item(), len(scan.collect_schema()))
    return Table(str(path), [part for column in scan.collect() for part in flattened(column)])


def _read_npz(path: Path) -> Table:
    with zipfile.ZipFile(path) as archive:
        check_size(str(path), size=sum(member.file_size for member in archive.infolist()))
    columns = []
    with np.load(path, allow_pickle=False) as arrays:
        check_format(arrays.get(FORMAT_KEY, FORMAT), FORMAT, path)
        for name in arrays:
            try:
                array = np.asarray(arrays[name])
            except ValueError as error:
                require(
                    "pickle" not in str(error),
                    f"{path}: {name!r} holds pickled objects, which are never opened. "
                    "Save it as an array of numbers or strings.",
                )
                raise
            if array.ndim:  # a lone value describes the file, not a step
                columns += array_columns(name, array)
    return Table(str(path), columns)
