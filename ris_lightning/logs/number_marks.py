"""Whether a point or a comma in a written number is its decimal mark, or parts its thousands."""

from collections.abc import Iterator

import polars as pl

from ris_lightning.logs.table import Table

# "1,234" and "1.234" fit both patterns of their mark.
GROUPED = {
    ",": r"^[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?$",
    ".": r"^[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?$",
}
DECIMAL = {
    ",": r"^[+-]?([\d.]*\d)?,\d+([eE][+-]?\d+)?%?$",
    ".": r"^[+-]?([\d,]*\d)?\.\d+([eE][+-]?\d+)?%?$",
}
OTHER_MARK = {",": ".", ".": ","}
CELLS_TRIED = 100  # at a column's top, which nearly always prove a decimal point


def bare(text: pl.Series) -> pl.Series:
    """Without a money sign, and with a minus in place of an accountant's brackets."""
    text = text.str.replace_all("\u2212", "-").str.replace(r"\s+%$", "%")
    text = text.str.replace(r"\s*(?:[A-Z]{1,2}\$|\p{Sc})\s*", "")
    return text.str.replace(r"^\(\s*([\d.,][^()]*?)\s*\)$", "-$1")


def usual_decimal_mark(table: Table) -> str:
    """Spreadsheets part cells with semicolons where the comma is the decimal mark."""
    return "," if table.delimiter == ";" else "."


def may_have_thousands_points(table: Table, text: pl.Series) -> bool:
    """Whether cells that all parse as floats need a closer look, since 1.250 may be 1250."""
    if usual_decimal_mark(table) == ",":
        return True
    if table.delimiter is None or _proves_decimal(text.head(CELLS_TRIED), "."):
        return False
    has_grouped = text.str.contains(GROUPED["."]).any()
    return has_grouped and _is_proven(table, ",") and not _is_proven(table, ".")


def decimal_mark(table: Table, column: pl.Series, text: pl.Series) -> str:
    """By the column's own `text`, or else by the table's other cells. A doubt is refused."""
    for mark in ".,":
        if _proves_decimal(text, mark):
            return mark
    doubtful = text.str.contains(f"{GROUPED[',']}|{GROUPED['.']}").fill_null(False)
    if not doubtful.any():
        return "."
    row = doubtful.arg_true()[0]
    written = "," if "," in text[row] else "."
    other = OTHER_MARK[written]
    proven = [mark for mark in ".," if _is_proven(table, mark)]
    if written not in proven and _parts_thousands(table, text.filter(doubtful), written):
        table.note(f"In {column.name!r}, {written!r} is taken for a thousands mark.")
        return other
    if (proven or [usual_decimal_mark(table)]) != [written]:
        problem = "could be a decimal or have a thousands mark. Save it without thousands marks."
        table.reject(column, row, f"{text[row]!r} {problem}")
    return written


def _proves_decimal(text: pl.Series, mark: str) -> bool:
    return bool((text.str.contains(DECIMAL[mark]) & ~text.str.contains(GROUPED[mark])).any())


def _cells_with(table: Table, mark: str) -> Iterator[pl.Series]:
    for column in table.columns:
        if column.dtype == pl.String:
            yield bare(column.filter(column.str.contains(mark, literal=True)).str.strip_chars())


def _is_proven(table: Table, mark: str) -> bool:
    """As the decimal mark of any column."""
    return any(_proves_decimal(cells, mark) for cells in _cells_with(table, mark))


def _parts_thousands(table: Table, grouped: pl.Series, mark: str) -> bool:
    """For a comma, 1,234,567 shows it in the column itself, and 1,234.5 in any column."""
    if (grouped.str.count_matches(mark, literal=True) > 1).any():
        return True
    return any(
        (cells.str.contains(GROUPED[mark]) & cells.str.contains(DECIMAL[OTHER_MARK[mark]])).any()
        for cells in _cells_with(table, mark)
    )
