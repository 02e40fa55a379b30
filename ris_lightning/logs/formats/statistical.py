"""Stata, SAS and SPSS files, through pyreadstat."""

import warnings
from collections import Counter
from collections.abc import Callable, Collection
from functools import cache
from typing import Any, NamedTuple

import polars as pl

from ris_lightning.errors import InputError, first_line, require
from ris_lightning.logs.formats.content import Content
from ris_lightning.logs.formats.stored_dates import dated
from ris_lightning.logs.formats.text import decoded, guessed_encoding, note_guess
from ris_lightning.logs.formats.variables import Variable, library, variables_table
from ris_lightning.logs.table import Table, check_size, code_name

# It maps each byte to a character, so that Python can decode the text, by its own codecs' names.
BYTES_AS_THEY_ARE = "ISO-8859-1"
TYPES = {"string": pl.String, "float": pl.Float32, "double": pl.Float64}  # the rest are integers
TRANSPORT_RECORD = 80  # bytes


class _Kind(NamedTuple):
    program: str
    function: str
    declares_encoding: bool = True


def read_stata(content: Content, expected: Collection[str]) -> Table:
    is_unicode = content.head.startswith(b"<stata_dta>") and b"<release>117<" not in content.head
    return _read(content, expected, _Kind("Stata", "read_dta", is_unicode))


def read_spss(content: Content, expected: Collection[str]) -> Table:
    return _read(content, expected, _Kind("SPSS", "read_sav"))


def read_sas(content: Content, expected: Collection[str]) -> Table:
    return _read(content, expected, _Kind("SAS", "read_sas7bdat"))


def read_sas_transport(content: Content, expected: Collection[str]) -> Table:
    """The format does not count its rows, so the library would read on through either fault."""
    members = content.read().count(b"HEADER RECORD*******MEMB")
    require(members < 2, f"{content.name} holds {members} data sets. Save the log's alone.")
    require(
        content.size % TRANSPORT_RECORD == 0,
        f"{content.name} is cut off or damaged: its last record is not whole.",
    )
    return _read(content, expected, _Kind("SAS", "read_xport", declares_encoding=False))


def _read(content: Content, expected: Collection[str], kind: _Kind) -> Table:
    undecoded = bool(content.encoding) or not kind.declares_encoding
    options: dict[str, Any] = {"encoding": BYTES_AS_THEY_ARE} if undecoded else {}
    header = _parsed(content, kind, metadataonly=True, **options)[1]
    rows = header.number_rows or 0
    width = len(header.column_names)
    check_size(content.name, rows, width)
    check_size(f"{content.name}, unpacked,", size=8 * rows * width)
    if kind.function != "read_xport":
        options["user_missing"] = True
    cells, about = _parsed(content, kind, **options)
    guess = _guess(cells, about) if undecoded and not content.encoding else None

    @cache
    def decode(text: str) -> str:
        raw = text.encode(BYTES_AS_THEY_ARE)
        return decoded(content.name, raw, content.encoding or guess or "utf-8")

    variables = []
    undated = {}
    for name in about.column_names:
        variable = _variable(name, cells.pop(name), about, decode if undecoded else str)
        shown_as = about.original_variable_types.get(name) or ""
        if (values := dated(variable.values, kind.program, shown_as)) is None:
            undated[variable.values.name] = f"is shown as {shown_as}, but is too large for dates."
        else:
            variable.values = values
            variables.append(variable)
    table = variables_table(content.name, variables, expected)
    table.withhold(undated)
    note_guess(table, guess)
    return table


def _parsed(content: Content, kind: _Kind, **options: Any) -> tuple[dict[str, Any], Any]:
    pyreadstat = library("pyreadstat", content.name)
    read = getattr(pyreadstat, kind.function)
    try:
        with content.open() as file, warnings.catch_warnings(action="ignore"):
            # Its own conversion knows few date formats, and drops fractions of a second.
            return read(file, output_format="dict", disable_datetime_conversion=True, **options)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        reason = first_line(error)
        if isinstance(error, UnicodeError) or "encoding" in reason or "character set" in reason:
            raise InputError(
                f"{content.name} has text that is not in the encoding that it declares. Name its "
                "encoding with --encoding."
            ) from error
        raise InputError(f"{content.name} is cut off or damaged: {reason}.") from error


def _guess(cells: dict[str, Any], about: Any) -> str | None:
    texts = list(about.column_names)
    for name, stored_as in about.readstat_variable_types.items():
        texts += about.variable_value_labels.get(name, {}).values()
        if stored_as == "string":
            texts += filter(None, dict.fromkeys(cells[name]))
    return guessed_encoding("\n".join(filter(None, texts)).encode(BYTES_AS_THEY_ARE))


def _variable(name: str, cells: list[Any], about: Any, decode: Callable[[str], str]) -> Variable:
    def plain(value: Any) -> Any:
        return decode(value) if isinstance(value, str) else value

    if not name:
        raise ValueError("a variable has no name")
    dtype = TYPES.get(about.readstat_variable_types[name], pl.Int64)
    labels = {plain(k): decode(v) for k, v in about.variable_value_labels.get(name, {}).items()}
    missing = Counter[str]()
    if dtype == pl.String:
        cells = list(map(plain, cells))
    elif about.missing_user_values.get(name):  # tags such as .a come as letters among the numbers
        tags = Counter(cell for cell in cells if isinstance(cell, str))
        missing.update({code_name(f".{tag}", labels.get(tag)): n for tag, n in tags.items()})
        cells = [None if isinstance(cell, str) else cell for cell in cells]
    values = pl.Series(decode(name), cells, dtype)
    if untagged := values.null_count() - missing.total():
        missing["."] = untagged
    variable = Variable(values, labels, missing)
    if ranges := about.missing_ranges.get(name):
        variable.blank_out((), [(plain(each["lo"]), plain(each["hi"])) for each in ranges])
    return variable
