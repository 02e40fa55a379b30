"""Workbooks: the one sheet that holds the log."""

import re
from collections.abc import Collection
from datetime import date
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ris_lightning.errors import InputError, first_line, require
from ris_lightning.logs.formats.content import Content
from ris_lightning.logs.formats.delimited import HEADER_SEARCH_LINES, note_titles, note_totals
from ris_lightning.logs.formats.formulas import uncomputed_cells
from ris_lightning.logs.table import Table, canonical, mostly_shared, some

DAY_ZERO = date(1899, 12, 31)  # a time of day is stored as a time on this date


class _Header(NamedTuple):
    score: tuple[int, int]
    sheet: str
    row: int
    names: set[str]
    above: list[list[str]]


def read_workbook(content: Content, expected: Collection[str]) -> Table:
    """From the sheet, and the row in it, that names most of the expected columns."""
    import fastexcel

    try:
        book = fastexcel.read_excel(content.read())
        headers = [h for name in book.sheet_names if (h := _header(book, name, expected))]
        require(headers, f"{content.name} has no rows of data.")
        header = max(headers, key=lambda header: header.score)
        sheet = book.load_sheet(header.sheet, header_row=header.row, schema_sample_rows=None)
        frame = sheet.to_polars()
    except fastexcel.FastExcelError as error:
        raise InputError(
            f"{content.name} is not a readable workbook: {first_line(error)}."
        ) from error
    uncomputed = uncomputed_cells(content, header.sheet, header.row + 1)
    reasons = {
        column.name: f"has formulas that were never computed, as in cell {cell}. Recalculate the "
        "workbook in a spreadsheet program, and save it."
        for column in sheet.selected_columns
        if (cell := uncomputed.get(column.absolute_index))
    }
    filled = frame.select(pl.any_horizontal(pl.all().is_not_null())).to_series()
    frame = frame.filter(filled).drop(reasons)
    blank = [column.name for column in frame if column.null_count() == len(column)]
    columns = [_times_of_day(_as_headed(column, header)) for column in frame.drop(blank)]
    if reasons and not columns:
        name, reason = reasons.popitem()
        raise InputError(f"{content.name}: {name!r} {reason}")
    table = Table(content.name, columns, header.row + 2 + np.flatnonzero(filled.to_numpy()), ",")
    table.withhold(reasons)
    if named := [name for name in blank if not name.startswith("__UNNAMED__")]:
        table.note(f"Columns with only blanks or errors are left out: {some(named)}.")
    note_titles(table, header.above, len(header.names))
    note_totals(table)
    _note_other_sheets(table, header, headers)
    return table


def _header(book: Any, sheet: str, expected: Collection[str]) -> _Header | None:
    top = book.load_sheet(
        sheet, header_row=None, skip_rows=0, n_rows=HEADER_SEARCH_LINES, dtypes="string"
    )
    rows = [[cell for cell in row if cell is not None] for row in top.to_polars().rows()]
    found = []
    for at, row in enumerate(rows):
        names = set(map(canonical, row))
        score = len(names.intersection(expected)), sum(not n[:1].isdigit() for n in names)
        found.append(_Header(score, sheet, at, names, rows[:at]))
    return max(found, key=lambda header: header.score, default=None)


def _as_headed(column: pl.Series, header: _Header) -> pl.Series:
    """fastexcel calls a second column of one name reward_1, which would hide the clash."""
    stem = re.sub(r"_\d+$", "", column.name)
    is_renamed = canonical(column.name) not in header.names and canonical(stem) in header.names
    return column.alias(stem) if is_renamed else column


def _times_of_day(column: pl.Series) -> pl.Series:
    dateless = column.dtype == pl.Datetime and (column.dt.date() == DAY_ZERO).all()
    return column.dt.time() if dateless else column


def _note_other_sheets(table: Table, chosen: _Header, headers: list[_Header]) -> None:
    others = [header for header in headers if header is not chosen]
    if not others:
        return
    text = f"Of the workbook's sheets, only {chosen.sheet!r} is read"
    alike = [h.sheet for h in others if mostly_shared(h.names, chosen.names)]
    if alike:
        table.note(
            f"{text}, though the same columns are in {some(alike)}. If those rows belong to the "
            "log, put all on one sheet, or save each sheet as a file.",
            doubtful=True,
        )
    else:
        table.note(f"{text}, and not {some([header.sheet for header in others])}.")
