"""CSV and its relatives: find the delimiter and the header, and account for every row."""

import csv
import re
from collections.abc import Collection, Iterator
from itertools import islice

import numpy as np
import polars as pl

from ris_lightning.errors import InputError
from ris_lightning.labels import NUMBER
from ris_lightning.logs.table import Table, canonical, check_size

DELIMITERS = ",;\t| "
HEADER_SEARCH_LINES = 100
ROWS_AT_ONCE = 20_000


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))


def _find_header(text: str, expected: Collection[str]) -> tuple[int, str, list[str]]:
    """The line that names most of the expected columns or, failing that, the first widest one."""
    best_score, best = (-1, 0), (0, ",", [""])
    for number, line in enumerate(islice(_lines(text), HEADER_SEARCH_LINES)):
        for delimiter in DELIMITERS:
            try:
                names = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            except csv.Error:
                continue
            filled = {canonical(name) for name in names} - {""}
            known = len(filled.intersection(expected))
            if delimiter == " ":  # a title in words must not outscore a real header
                score = (known - 2, 0)
            else:
                score = (known, sum(not re.match(r"[-+.\d]", name) for name in filled))
            if score > best_score:
                best_score, best = score, (number, delimiter, names)
    return best


def _rows(path: str, text: str, skip: int, delimiter: str, width: int) -> Iterator[list[str]]:
    """Each row that holds anything, as `width` cells and then its line number."""
    lines = islice(_lines(text), skip, None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for row in reader:
            if not "".join(row).strip():
                continue
            line = skip + reader.line_num
            if len(row) < width or "".join(row[width:]).strip():
                problem = f"{path}, line {line}: {len(row)} cell(s), where the header has {width}."
                if len(row) < width and not any(map(str.strip, lines)):
                    problem += " The file looks cut off."
                elif len(row) > width and delimiter == ",":
                    problem += " Quote any cell that holds a comma."
                raise InputError(problem)
            row[width:] = [str(line)]
            yield row
    except csv.Error as error:
        raise InputError(
            f"{path}, line {skip + reader.line_num}: {error}. A quote is misplaced, or the file "
            "is cut off."
        ) from error


def read_delimited(path: str, text: str, expected: Collection[str]) -> Table:
    """`expected` holds canonical column names, which tell the header from any title above it."""
    header_line, delimiter, names = _find_header(text, expected)
    while names and not names[-1].strip():
        names.pop()
    check_size(path, rows=text.count("\n") - header_line - 1, columns=len(names))
    rows = _rows(path, text, header_line + 1, delimiter, len(names))
    columns = [pl.Series(name.strip(), dtype=pl.String) for name in [*names, "line"]]
    while chunk := list(islice(rows, ROWS_AT_ONCE)):
        for column, cells in zip(columns, zip(*chunk, strict=True), strict=True):
            column.append(pl.Series(cells, dtype=pl.String))
    lines = np.asarray(columns.pop().cast(pl.Int64))
    # Files that were joined end to end each bring their header.
    repeated = pl.repeat(True, len(lines), eager=True)
    for column in columns:
        if repeated.any():
            repeated &= column.str.strip_chars().str.strip_prefix("\ufeff") == column.name
    if repeated.any():
        columns = [column.filter(~repeated) for column in columns]
        lines = lines[~repeated.to_numpy()]
    table = Table(path, columns, lines, delimiter)
    if repeated.any():
        table.note(f"{repeated.sum():,} repeat(s) of the header are dropped.")
    above = [line.split(delimiter) for line in islice(_lines(text), header_line)]
    note_titles(table, above, len(names))
    return table


def note_titles(table: Table, above: list[list[str]], width: int) -> None:
    """`above` holds the cells of each row that comes before the header."""
    rows = [cells for row in above if (cells := [c.strip() for c in row if c.strip()])]
    if not rows:
        return
    full = (row for row in rows if len(row) == width and not row[0].startswith("#"))
    like_data = any(NUMBER.fullmatch(cell) for row in full for cell in row)
    advice = " Some look like data. If they are, move the header to the top." if like_data else ""
    table.note(f"{len(rows):,} row(s) above the header are skipped.{advice}", doubtful=like_data)
