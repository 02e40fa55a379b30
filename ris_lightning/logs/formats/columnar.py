"""Parquet and Feather."""

import re
from collections.abc import Collection

import polars as pl

from ris_lightning.files import check_format
from ris_lightning.logs.flattening import flat_table
from ris_lightning.logs.formats.arrays import FORMAT, FORMAT_KEY
from ris_lightning.logs.formats.content import Content
from ris_lightning.logs.table import Table, check_size

PARQUET_MAGIC = rb"PAR1(?![\w,;\t| ])"  # a text file's first column may be called PAR1


def is_parquet(content: Content) -> bool:
    return bool(re.match(PARQUET_MAGIC, content.head))


def _collected(name: str, scan: pl.LazyFrame) -> Table:
    rows = scan.select(pl.len()).collect().item()
    columns = len(scan.collect_schema())
    check_size(name, rows, columns)
    check_size(f"{name}, unpacked,", size=rows * columns)  # a cell takes a byte at the least
    return flat_table(name, scan.collect())


def scan_parquet(content: Content) -> pl.LazyFrame:
    found = pl.read_parquet_metadata(content.held).get(FORMAT_KEY, FORMAT)
    check_format(found, FORMAT, content.name)
    return pl.scan_parquet(content.held, glob=False)


def read_parquet(content: Content, _expected: Collection[str]) -> Table:
    return _collected(content.name, scan_parquet(content))


def read_feather(content: Content, _expected: Collection[str]) -> Table:
    if content.head.startswith(b"ARROW1"):
        return _collected(content.name, pl.scan_ipc(content.held, glob=False))
    return _collected(content.name, pl.read_ipc_stream(content.read()).lazy())
