"""What the statistical formats share: variables with value labels, missing codes and dates."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from importlib import import_module
from types import ModuleType
from typing import Any

import polars as pl

from ris_lightning.errors import InputError, first_line
from ris_lightning.logs.table import MOST_SHOWN, Table, canonical, code_name, some

DAY = 86_400  # seconds
FARTHEST = 8_000 * 365 * DAY  # from 1970; Python's dates end with the year 9999


@dataclass
class Variable:
    values: pl.Series
    labels: dict[Any, str] = field(default_factory=dict)
    missing: Counter[str] = field(default_factory=Counter)  # how many blanks each code made

    def blank_out(self, codes: Collection[Any], ranges: Collection[tuple[Any, Any]]) -> None:
        """Blank the values that the file declares missing, as SPSS lets its users do."""
        declared = [
            value
            for value in self.values.drop_nulls().unique().sort()
            if value in codes or any(low <= value <= high for low, high in ranges)
        ]
        if declared:
            marked = self.values.is_in(declared).fill_null(False)
            for value, count in self.values.filter(marked).value_counts(name="#").rows():
                self.missing[code_name(value, self.labels.get(value))] += count
            self.values = self.values.set(marked, None)


def library(module: str, source: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"Reading {source} needs {module.partition('.')[0]}. Install ris_lightning with its "
            f"[stats] extra ({first_line(error)})."
        ) from error


def as_dates(seconds: pl.Series, *, has_time: bool) -> pl.Series | None:
    """From seconds since 1970, or None if some cannot be dates. A time of day is never dropped."""
    if not (seconds.abs() < FARTHEST).all():
        return None
    times = (seconds * 1e6).round().cast(pl.Int64).cast(pl.Datetime("us"))
    return times if has_time or (seconds % DAY != 0).any() else times.cast(pl.Date)


def variables_table(source: str, variables: list[Variable], expected: Collection[str]) -> Table:
    table = Table(source, [variable.values for variable in variables])
    for variable in variables:
        if labels := _usable_labels(variable):
            table.value_labels[variable.values.name] = labels
    _note_missing(table, {v.values.name: v.missing for v in variables if v.missing}, expected)
    return table


def _usable_labels(variable: Variable) -> dict[Any, str]:
    """Not those of missing tags such as .a. Codes that share a label stay apart."""
    dtype = variable.values.dtype
    labels = {
        code: label.strip()
        for code, label in variable.labels.items()
        if label.strip() and (dtype == pl.String if isinstance(code, str) else dtype.is_numeric())
    }
    if dtype.is_numeric():  # an age whose label is that age again is still an amount
        labels = {code: label for code, label in labels.items() if label != code_name(code)}
    uses = Counter(labels.values())
    return {
        code: label if uses[label] == 1 else code_name(code, label)
        for code, label in labels.items()
    }


def _note_missing(
    table: Table, missing: Mapping[str, Counter[str]], expected: Collection[str]
) -> None:
    """A survey has hundreds of such columns, so only those asked for are sure of a note each."""
    asked = [n for n in missing if any(fnmatchcase(canonical(n), key) for key in expected)]
    others = [name for name in missing if name not in asked]
    for name in asked + others[:MOST_SHOWN]:
        table.note(
            f"{table.source}: {missing[name].total():,} cell(s) of {name!r} are marked as "
            f"missing, and are read as blank: {some(sorted(missing[name]))}."
        )
    if rest := others[MOST_SHOWN:]:
        table.note(f"{table.source}: missing codes are also read as blank in {some(rest)}.")
