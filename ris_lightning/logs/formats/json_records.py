"""JSON: an object on each line, an array of objects, or an object of columns."""

import json
import re
from collections.abc import Collection
from typing import Any

import numpy as np

from ris_lightning.errors import InputError, require
from ris_lightning.logs.flattening import array_columns
from ris_lightning.logs.formats.arrays import read_mapping
from ris_lightning.logs.formats.rllib import is_rllib, rllib_table
from ris_lightning.logs.table import Table, canonical, some

Record = dict[str, Any]
PANDAS_KEYS = ("columns", "index", "data")


class _Decoder(json.JSONDecoder):
    """Remembers each key that one object gives different values, of which only the last is kept."""

    def __init__(self) -> None:
        super().__init__(object_pairs_hook=self._object)
        self.repeated: list[str] = []

    def _object(self, pairs: list[tuple[str, Any]]) -> Record:
        record = dict(pairs)
        if len(record) < len(pairs):
            self.repeated += [key for key, value in pairs if repr(value) != repr(record[key])]
        return record


def read_json(name: str, text: str, expected: Collection[str]) -> Table:
    decoder = _Decoder()
    return _noting_repeats(_table(name, *_records(name, text, decoder), expected), decoder)


def has_a_step_a_line(name: str, text: str, expected: Collection[str]) -> bool:
    """Judged by the first lines of a file."""
    if text.lstrip().startswith("[") or text.lstrip().partition("\n")[0].strip() == "{":
        return False
    records, lines = _each_line(name, text.rstrip().split("\n"), _Decoder())
    table = _table(name, records, lines, expected)
    return table.lines is not None and not table.own_layout


def read_json_lines(name: str, text: str, skip: int) -> Table:
    """Lines that each hold a step, and that come after `skip` lines of the file."""
    decoder = _Decoder()
    records, lines = _each_line(name, text.rstrip().split("\n"), decoder, skip)
    return _noting_repeats(_from_rows(name, records, lines), decoder)


def _noting_repeats(table: Table, decoder: _Decoder) -> Table:
    if decoder.repeated:
        table.note(
            f"Objects in {table.source} repeat {some(decoder.repeated)}, and only the last value "
            "is read. Give each value a key of its own.",
            doubtful=True,
        )
    return table


def _table(
    name: str, records: list[Record], lines: list[int] | None, expected: Collection[str]
) -> Table:
    first = records[0]
    require(
        not first.keys() & {"_label_cost", "_label_probability", "_labelIndex"},
        f"{name} is in Vowpal Wabbit's DSJSON format, which is not read. Save it as a table.",
    )
    if is_rllib(first):
        return rllib_table(name, records, lines or [1] * len(records))
    # A record with no steps cannot show where the others keep theirs.
    telling = next((record for record in records if [] not in record.values()), first)
    if inner := _steps_within(first, expected) or _steps_within(telling, expected):
        table = _from_rows(name, _exploded(name, records, inner), None)
        if empty := sum(not record[inner] for record in records):
            table.note(f"{empty:,} record(s) have no steps in {inner!r}, and are dropped.")
        return table
    if len(records) == 1 and (columns := _as_columns(name, first, expected)):
        return read_mapping(columns, name)
    return _from_rows(name, records, lines)


def _from_rows(name: str, records: list[Record], lines: list[int] | None) -> Table:
    keys = dict.fromkeys(key for record in records for key in record)
    found = [c for key in keys for c in array_columns(key, [row.get(key) for row in records])]
    return Table(name, found, None if lines is None else np.array(lines))


def _records(name: str, text: str, decoder: _Decoder) -> tuple[list[Record], list[int] | None]:
    """The objects, and their lines if each has its own."""
    lines = text.rstrip().split("\n")
    try:
        whole = decoder.decode(text)
    except (ValueError, RecursionError) as error:
        if text.lstrip().startswith("[") or lines[0].strip() == "{":
            place = min(getattr(error, "lineno", 1), len(lines)) - 1
            raise _invalid(name, lines, place, 0, error) from error
    else:
        records = whole if isinstance(whole, list) else [whole]
        require(
            records and all(isinstance(record, dict) for record in records),
            f"{name} must hold JSON objects, one for each step.",
        )
        return records, None
    return _each_line(name, lines, decoder)


def _each_line(
    name: str, lines: list[str], decoder: _Decoder, skip: int = 0
) -> tuple[list[Record], list[int]]:
    records = []
    numbers = []
    for number, line in enumerate(lines, skip + 1):
        if not line.strip():
            continue
        try:
            records.append(decoder.decode(line))
        except (ValueError, RecursionError) as error:
            raise _invalid(name, lines, number - skip - 1, skip, error) from error
        require(
            isinstance(records[-1], dict),
            f"{name}, line {number}: each line must be a JSON object.",
        )
        numbers.append(number)
    return records, numbers


def _invalid(name: str, lines: list[str], place: int, skip: int, error: Exception) -> InputError:
    """The fault is in `lines[place]`, and those lines come after `skip` of the file's."""
    problem = f"{name}, line {skip + place + 1}: not valid JSON"
    if not isinstance(error, json.JSONDecodeError):
        return InputError(f"{problem} (too deeply nested).")
    found = error.doc[error.pos : error.pos + 20].partition("\n")[0]
    if re.match(r",\s*[]}]", error.doc[error.doc.rfind(",", 0, error.pos + 1) :]):
        return InputError(f"{problem}. Remove the comma before the closing bracket.")
    advice = " The file looks cut off." if place == len(lines) - 1 else ""
    return InputError(f"{problem} ({error.msg}){f' at {found!r}' if found else ''}.{advice}")


def _count_known(record: Record, expected: Collection[str]) -> int:
    return sum(canonical(key) in expected for key in record)


def _steps_within(record: Record, expected: Collection[str]) -> str | None:
    """The key of a list of objects that look more like steps than the record itself does."""
    for key, value in record.items():
        holds_objects = isinstance(value, list) and value and isinstance(value[0], dict)
        if holds_objects and _count_known(value[0], expected) > _count_known(record, expected):
            return key
    return None


def _exploded(name: str, records: list[Record], inner: str) -> list[Record]:
    """Each step takes its record's other fields. Several records are episodes."""
    rows = []
    for number, record in enumerate(records):
        steps = record.get(inner)
        if not isinstance(steps, list) or not all(isinstance(step, dict) for step in steps):
            raise InputError(f"{name}: record {number + 1} has no list of objects in {inner!r}.")
        shared = {key: value for key, value in record.items() if key != inner}
        if len(records) > 1:
            shared.setdefault("episode", number)
        for step in steps:
            # Where a step has a field of the same name, the record's is kept beside it.
            both = (key for key in shared.keys() & step.keys() if key in record)
            rows.append(shared | step | {f"record.{key}": shared[key] for key in sorted(both)})
    return rows


def _as_columns(name: str, record: Record, expected: Collection[str]) -> Record | None:
    """One object can hold a whole table, in any of the ways that pandas writes one."""
    if isinstance(record.get("columns"), list) and isinstance(record.get("data"), list):
        names = record["columns"]
        require(len(set(map(str, names))) == len(names), f"{name} repeats a column's name.")
        for number, row in enumerate(record["data"], 1):
            require(
                isinstance(row, list) and len(row) == len(names),
                f"{name}: row {number} of 'data' does not have {len(names)} values.",
            )
        rest = {key: str(value) for key, value in record.items() if key not in PANDAS_KEYS}
        return rest | {key: [row[at] for row in record["data"]] for at, key in enumerate(names)}
    if record and all(isinstance(value, dict) for value in record.values()):
        inner = dict.fromkeys(key for value in record.values() for key in value)
        if _count_known(inner, expected) > _count_known(record, expected):  # an object for each row
            return {key: [row.get(key) for row in record.values()] for key in inner}
        return {key: [column.get(row) for row in inner] for key, column in record.items()}
    lists = sum(isinstance(value, list) for value in record.values())
    return record if lists > len(record) / 2 else None
