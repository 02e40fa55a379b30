"""The tables of several files, as one."""

from typing import Any

import numpy as np
import polars as pl

from ris_lightning.errors import require
from ris_lightning.logs.table import Table, canonical, check_size, some


def joined_tables(name: str, tables: list[Table]) -> Table:
    first = tables[0]
    keyed = [{canonical(column.name): column for column in table.columns} for table in tables]
    for table, columns in zip(tables, keyed, strict=True):
        withheld = map(canonical, first.withheld | table.withheld)
        odd = sorted((columns.keys() ^ keyed[0].keys()).difference(withheld))
        if not (table.own_layout and table.aliases == first.aliases):
            require_same_columns(first.source, table.source, odd)
        require(len(columns) == len(table.columns), f"{table.source} repeats a column's name.")
    starts = np.cumsum([0, *map(len, tables)]).tolist()
    check_size(name, rows=starts[-1])
    lines = [np.arange(1, len(t) + 1) if t.lines is None else t.lines for t in tables]
    shared = set(keyed[0]).intersection(*keyed)
    labels = {key: _joined_labels(key, tables, keyed) for key in keyed[0] if key in shared}
    joined = Table(
        name,
        [stacked([part[key] for part in keyed]) for key in labels if labels[key] is not None],
        None if all(table.lines is None for table in tables) else np.concatenate(lines),
        next((table.delimiter for table in tables if table.delimiter), None),
        first.own_layout,
        first.aliases,
        parts=[(start, table.source) for start, table in zip(starts, tables, strict=False)],
        notes=list(dict.fromkeys(note for table in tables for note in table.notes)),
        value_labels={keyed[0][key].name: own for key, own in labels.items() if own},
    )
    joined.note(f"{len(tables):,} files are read as one log.")
    for table in tables:
        joined.withheld |= table.withheld
    partial = [c.name for part in keyed for key, c in part.items() if key not in shared]
    partial = [name for name in partial if name not in joined.withheld]
    joined.withhold(dict.fromkeys(partial, "is in only some of the files."))
    recoded = [keyed[0][key].name for key, own in labels.items() if own is None]
    reason = "has value labels that differ between the files. Code it the same way in each."
    joined.withhold(dict.fromkeys(recoded, reason))
    return joined


def require_same_columns(first: str, other: str, odd: list[str]) -> None:
    require(
        not odd,
        f"{first} and {other} have different columns: only one of them has {some(odd)}. Give only "
        "the log's files, as with a glob.",
    )


def _joined_labels(
    key: str, tables: list[Table], keyed: list[dict[str, pl.Series]]
) -> dict[Any, str] | None:
    """None if a code has two meanings, or a meaning two codes."""
    pairs = {
        pair
        for table, columns in zip(tables, keyed, strict=True)
        for pair in table.value_labels.get(columns[key].name, {}).items()
    }
    labels = dict(pairs)
    return labels if len(pairs) == len(labels) == len(set(labels.values())) else None


def stacked(parts: list[pl.Series]) -> pl.Series:
    """In a type that keeps equal values equal, and different ones different."""
    if len({part.dtype for part in parts}) == 1:
        return pl.concat(parts)
    parts = [widened(part) for part in parts]
    common: type[pl.DataType] = pl.String
    if all(part.dtype.is_numeric() for part in parts):
        whole = all(part.dtype.is_integer() for part in parts)
        limit = 2**63 if whole else 2**53
        largest = (part.cast(pl.Float64).abs() for part in parts if part.dtype.is_integer())
        if all((sizes < limit).all() for sizes in largest):
            common = pl.Int64 if whole else pl.Float64
    return pl.concat([part.cast(common) for part in parts])


def widened(part: pl.Series) -> pl.Series:
    if part.dtype == pl.Float32:  # by way of text, so that its 0.1 is another file's 0.1
        return part.cast(pl.String).cast(pl.Float64)
    return part
