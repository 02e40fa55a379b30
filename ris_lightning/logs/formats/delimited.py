"""CSV and its relatives: find the delimiter and the header, and account for every row."""

import csv
import re
from collections.abc import Collection, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import polars as pl

from ris_lightning.errors import InputError
from ris_lightning.labels import NUMBER
from ris_lightning.logs.table import Table, canonical, check_size

DELIMITERS = ",;\t| "
HEADER_SEARCH_LINES = 100
ROWS_AT_ONCE = 20_000
LONGEST_CELL = 2**24  # characters. The csv module's own limit is less than a long prompt
TOTALS = re.compile(r"(?i)\s*(grand )?(totals?|sum)\s*:?\s*")


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))


def _find_header(text: str, expected: Collection[str]) -> tuple[int, str, list[str]]:
    """The line that names most of the expected columns or, failing that, the first widest one."""
    best_score = (-1, 0)
    best = (0, ",", [""])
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
                best_score = score
                best = (number, delimiter, names)
    return best


def _rows(path: str, text: str, skip: int, delimiter: str, width: int) -> Iterator[list[str]]:
    """Each row that holds anything, as `width` cells and then its line number."""
    csv.field_size_limit(max(csv.field_size_limit(), LONGEST_CELL))
    lines = _lines(text)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for row in reader:
            if not "".join(row).strip():
                continue
            line = skip + reader.line_num
            if len(row) < width or "".join(row[width:]).strip():
                problem = f"{path}, line {line}: {len(row)} cell(s), where the header has {width}."
                if len(row) < width and not any(map(str.strip, lines)):
                    last = delimiter.join(row)[:40]
                    problem += f" The file looks cut off, or its last line, {last!r}, is no data."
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


class Header(NamedTuple):
    delimiter: str
    names: list[str]
    above: list[str]  # the lines before it

    @property
    def lines(self) -> int:
        return len(self.above) + 1


def split_header(text: str, expected: Collection[str]) -> tuple[Header, str]:
    """`expected` holds canonical column names, which tell the header from any title above it."""
    header_line, delimiter, names = _find_header(text, expected)
    while names and not names[-1].strip():
        names.pop()
    top = list(islice(_lines(text), header_line + 1))
    header = Header(delimiter, [name.strip() for name in names], top[:-1])
    return header, text[sum(map(len, top)) :]


def read_delimited(path: str, text: str, expected: Collection[str]) -> Table:
    header, body = split_header(text, expected)
    check_size(path, rows=body.count("\n"), columns=len(header.names))
    return read_lines(path, header, body, header.lines)


def _plain_cells(text: str, header: Header, skip: int) -> list[pl.Series] | None:
    """Polars is ten times as fast, where no cell is quoted and no row is ragged or empty."""
    delimiter = header.delimiter
    width = len(header.names)
    if not text.endswith("\n"):  # without it, Polars overlooks a last cell too many
        text += "\n"
    rows = text.count("\n")
    is_padded = any(mark in text for mark in (f"{delimiter} ", "\n ")) or text.startswith(" ")
    if '"' in text or is_padded or width < 2 or text.count(delimiter) != rows * (width - 1):
        return None
    schema = {str(place): pl.String for place in range(width)}
    try:
        cells = pl.read_csv(text.encode(), has_header=False, separator=delimiter, schema=schema)
    except pl.exceptions.PolarsError:
        return None
    first = cells.to_series().fill_null("")
    if len(cells) != rows or (first.str.strip_chars() == "").any():
        return None
    return [*cells.fill_null(""), pl.int_range(skip + 1, skip + 1 + rows, eager=True)]


def _any_cells(path: str, text: str, header: Header, skip: int) -> list[pl.Series]:
    rows = _rows(path, text, skip, header.delimiter, len(header.names))
    columns = [pl.Series(dtype=pl.String) for _ in range(len(header.names) + 1)]
    while chunk := list(islice(rows, ROWS_AT_ONCE)):
        for column, cells in zip(columns, zip(*chunk, strict=True), strict=True):
            column.append(pl.Series(cells, dtype=pl.String))
    return columns


def read_lines(path: str, header: Header, text: str, skip: int) -> Table:
    """Whole rows below a header. They come after `skip` lines of the file."""
    *cells, numbers = _plain_cells(text, header, skip) or _any_cells(path, text, header, skip)
    columns = [column.alias(name) for column, name in zip(cells, header.names, strict=True)]
    lines = np.asarray(numbers.cast(pl.Int64))
    # Files that were joined end to end each bring their header.
    repeated = pl.repeat(True, len(lines), eager=True)
    for column in columns:
        if repeated.any():
            repeated &= column.str.strip_chars().str.strip_prefix("\ufeff") == column.name
    if repeated.any():
        columns = [column.filter(~repeated) for column in columns]
        lines = lines[~repeated.to_numpy()]
    table = Table(path, columns, lines, header.delimiter)
    if repeated.any():
        table.note(f"{repeated.sum():,} repeat(s) of the header are dropped.")
    note_titles(table, [line.split(header.delimiter) for line in header.above], len(columns))
    note_totals(table)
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


def note_totals(table: Table) -> None:
    """A spreadsheet's last row may sum the others up, and would count as one more step."""
    last = len(table) - 1
    column = next((own for own in table.columns if own[last] not in (None, "")), None)
    if column is None or column.dtype != pl.String or not TOTALS.fullmatch(column[last]):
        return
    if (column == column[last]).sum() == 1:
        table.note(
            f"{table.source}, {table.place(last)} starts with {column[last]!r}, but is read as "
            "data. If it holds totals, delete it.",
            doubtful=True,
        )
