"""A table of raw cells that remembers where each row came from."""

import re
from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import polars as pl

from ris_lightning.arrays import Array
from ris_lightning.errors import InputError, require
from ris_lightning.origin import Note
from ris_lightning.progress import notice

MOST_ROWS = 200_000_000
MOST_COLUMNS = 20_000
MOST_BYTES = 16 * 2**30
MOST_SHOWN = 8


def canonical(name: str) -> str:
    """A column name, up to letter case, spacing and British spelling."""
    bare = name.replace("\ufeff", "").strip().strip("\"'").casefold()
    joined = re.sub(r"(?:[\s_]|(?<=[^\W_])-|-(?!\d))+", "_", bare)  # a minus sign stays
    return joined.replace("behaviour", "behavior")


class NoRowsError(InputError):
    """Among several files, or in one stretch of a long file, this is no fault."""


@dataclass(frozen=True, eq=False)
class RowNames:
    """How a message names each row of a table."""

    parts: list[tuple[int, str]]
    lines: Array | None
    word: str

    def __call__(self, row: int) -> str:
        first = 0
        name = ""
        if self.parts:
            first, name = self.parts[bisect_right(self.parts, row, key=lambda p: p[0]) - 1]
        where = f"row {row - first + 1}" if self.lines is None else f"{self.word} {self.lines[row]}"
        return f"{where} of {name}" if name else where


@dataclass
class Table:
    source: str
    columns: list[pl.Series]  # a list, since a file may repeat a name
    lines: Array | None = None  # each row's line in a text file
    delimiter: str | None = None
    own_layout: bool = False  # a library chose the columns, so spare ones need no remark
    aliases: dict[str, str] = field(default_factory=dict)  # its names for our parts; "" for none
    parts: list[tuple[int, str]] = field(default_factory=list)  # joined files: first row and name
    skipped: Array | None = None  # marks the rows that belong to no episode
    order: Array | None = None  # once set, `cells` and `place` go by these rows
    notes: list[Note] = field(default_factory=list)
    withheld: dict[str, str] = field(default_factory=dict)  # columns that cannot be read, and why
    constants: dict[str, str | None] = field(default_factory=dict)  # columns only if they are named
    # By column, what its codes stand for. The column keeps the codes, so a number stays a number.
    value_labels: dict[str, dict[Any, str]] = field(default_factory=dict)
    wide: "Table | None" = None  # if this was reshaped, the row of that for each of its own
    line_word: str = "line"  # "row" if `lines` numbers the rows of a file that is not text
    # By column and question, what was decided from all cells. A batch is given its sample's.
    decided: dict[tuple[str, str], Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not (self.columns and len(self.columns[0])):
            raise NoRowsError(f"{self.source} has no rows of data.")
        check_size(self.source, len(self), len(self.columns))
        for column in self.columns:
            require(
                len(column) == len(self),
                f"{self.source}: {column.name!r} has {len(column)} rows, but "
                f"{self.columns[0].name!r} has {len(self)}.",
            )

    def __len__(self) -> int:
        return len(self.columns[0])

    def cells(self, place: int) -> pl.Series:
        column = self.columns[place]
        return column if self.order is None else column.gather(self.order)

    def add_constant(self, name: str, value: str | None) -> None:
        """The column that a folder such as day=3 stands for, unless the table has its own."""
        if all(canonical(column.name) != canonical(name) for column in self.columns):
            column = pl.repeat(value, len(self), dtype=pl.String, eager=True)
            self.columns.append(column.alias(name))

    def at(self, rows: Array) -> "Table":
        """A view whose `cells` and `place` go by these rows."""
        return replace(self, order=rows)

    def place(self, row: int) -> str:
        row = row if self.order is None else int(self.order[row])
        return self.row_names(row) if self.wide is None else self.wide.place(row)

    @property
    def row_names(self) -> RowNames:
        return RowNames(self.parts, self.lines, self.line_word)

    def reject(self, column: pl.Series, row: int, problem: str) -> NoReturn:
        raise InputError(f"{self.source}, {self.place(row)}, column {column.name!r}: {problem}")

    def note(self, text: str, doubtful: bool = False) -> None:
        """Tell the user now, and keep it for the report."""
        if Note(text, doubtful) not in self.notes:
            notice(f"Warning: {text}" if doubtful else text)
            self.notes.append(Note(text, doubtful))

    def withhold(self, reasons: dict[str, str], doubtful: bool = False) -> None:
        """Name columns that the file has but that cannot be read. Asking for one is an error."""
        self.withheld |= reasons
        if reasons:
            name, reason = next(iter(reasons.items()))
            self.note(f"Left out of {self.source}: {some(reasons)}. {name!r} {reason}", doubtful)


def mostly_shared(names: set[str], known: set[str]) -> bool:
    """Whether a table with these columns is likely to be more of the one with the known ones."""
    return len(names & known) >= 0.75 * len(known)


def some(names: Iterable[str]) -> str:
    """The first few, for a message."""
    distinct = list(dict.fromkeys(names))
    more = f" and {len(distinct) - MOST_SHOWN:,} more" if len(distinct) > MOST_SHOWN else ""
    return ", ".join(map(repr, distinct[:MOST_SHOWN])) + more


def code_name(code: Any, label: str | None = None) -> str:
    """As "2 (drug)", or as "2" if it has no label."""
    written = f"{code:.15g}" if isinstance(code, float) else str(code)
    return f"{written} ({label})" if label else written


def check_size(source: str, rows: int = 0, columns: int = 0, size: int = 0) -> None:
    limits = (
        (rows, MOST_ROWS, "rows"),
        (columns, MOST_COLUMNS, "columns"),
        (size, MOST_BYTES, "bytes"),
    )
    for count, most, unit in limits:
        require(count <= most, f"{source} has {count:,} {unit}, and the limit is {most:,}.")
