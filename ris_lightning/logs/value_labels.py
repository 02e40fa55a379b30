"""Columns of codes with a label for each, as Stata and SPSS keep them."""

from typing import Any

import polars as pl

from ris_lightning.logs.cells import blanks
from ris_lightning.logs.table import Table, code_name


def value_labelled(table: Table, column: pl.Series) -> pl.Series | None:
    """The cells as their value labels, or None unless each has one. A scale often names only its
    ends."""
    labels = table.value_labels.get(column.name)
    if not labels:
        return None
    codes = column.filter(~blanks(column)).unique()
    if codes.is_empty() or not all(code in labels for code in codes):
        return None
    names = [labels[code] for code in codes]
    return column.replace_strict(codes, names, default=None, return_dtype=pl.String)


def in_codes_of(table: Table, column: pl.Series, model: pl.Series) -> pl.Series:
    """With `model`'s code for each of its value labels, which `column` may spell out or code in
    its own way. Any other cell is left as it is."""
    labels = table.value_labels.get(model.name)
    if not labels:
        return column
    codes: dict[Any, str] = {label: code_name(code) for code, label in labels.items()}
    if column.dtype == pl.String:
        column = column.str.strip_chars()
    own = table.value_labels.get(column.name, {})
    spelt = {code_name(code) for code in labels}
    cells = column.filter(~blanks(column)).unique()
    meanings = [own.get(cell, None if cell in spelt else cell) for cell in cells]
    if not any(meaning in codes for meaning in meanings):
        return column
    bare = [code_name(cell) for cell in cells]
    recoded = [codes.get(meaning, code) for meaning, code in zip(meanings, bare, strict=True)]
    if own and recoded != bare:  # its own codes would then pass for other values of the model
        recoded = [
            codes.get(own.get(cell), code_name(cell, own.get(cell, "unlabelled"))) for cell in cells
        ]
    return column.replace_strict(cells, recoded, default=None, return_dtype=pl.String)
