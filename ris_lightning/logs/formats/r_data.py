"""R's .rds and .RData files. rdata parses them into a tree, and nothing in it is evaluated."""

import warnings
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from ris_lightning.errors import InputError, require
from ris_lightning.logs.formats.content import Content
from ris_lightning.logs.formats.text import decoded, guessed_encoding, note_guess
from ris_lightning.logs.formats.variables import DAY, Variable, as_dates, library, variables_table
from ris_lightning.logs.table import Table, check_size, some

Node = Any  # rdata's RObject
MARKED_ENCODINGS = {1 << 2: "cp1252", 1 << 3: "utf-8"}  # R takes its "latin1" for cp1252
LONG_NA = -(2**63)  # of bit64's integers


def read_r(content: Content, expected: Collection[str]) -> Table:
    try:
        parsed = _parsed(content)
        frame = _only_frame(content, parsed.object)
        reader = _Reader(content, frame, parsed.extra.encoding)
        variables = list(reader.variables("", frame))
    except (AssertionError, AttributeError, LookupError, TypeError) as error:
        raise InputError(f"{content.name} is cut off or damaged: it is not R's format.") from error
    except (NotImplementedError, RecursionError) as error:
        raise InputError(
            f"{content.name} holds R objects that cannot be read, or is damaged. Save the data "
            "frame alone, with saveRDS."
        ) from error
    table = variables_table(content.name, variables, expected)
    table.withhold(reader.unread)
    note_guess(table, reader.guess)
    return table


def _parsed(content: Content) -> Any:
    parser = library("rdata.parser", content.name)

    def bounded(expand: Any, state: Node) -> Any:  # 1:n takes a few bytes, whatever n is
        check_size(content.name, rows=int(state.value[0]))
        return expand(state)

    expanders = dict(parser.DEFAULT_ALTREP_MAP)
    for name in (b"compact_intseq", b"compact_realseq"):
        expanders[name] = partial(bounded, expanders[name])
    expanders[b"deferred_string"] = partial(_deferred_text, expanders[b"deferred_string"])
    with warnings.catch_warnings(action="ignore"):  # about suffixes
        return parser.parse_data(content.read(), altrep_constructor_dict=expanders)


def _deferred_text(expand: Any, state: Node) -> Any:
    """R stores as.character(numbers) as the numbers, and rdata would spell out an NA among them."""
    numbers = state.value[0]
    absent = np.ma.getmaskarray(numbers.value) | np.isnan(np.ma.getdata(numbers.value))
    numbers.value = np.where(absent, 0, np.ma.getdata(numbers.value))
    info, cells = expand(state)
    for place in np.flatnonzero(absent):
        cells[place].value = None
    return info, cells


def _type(node: Node) -> str:
    return node.info.type.name


def _pairs(node: Node) -> dict[str, Node]:
    """A pairlist, such as an object's attributes or a workspace's objects."""
    found = {}
    while node is not None and _type(node) == "LIST":
        if node.tag is not None:
            symbol = node.tag.referenced_object or node.tag
            found[symbol.value.value.decode(errors="replace")] = node.value[0]
        node = node.value[1]
    return found


def _words(node: Node, attribute: str) -> list[str]:
    found = _pairs(node.attributes).get(attribute)
    if found is None or _type(found) != "STR":
        return []
    return [(word.value or b"").decode(errors="replace") for word in found.value]


def _is_frame(node: Node) -> bool:
    return _type(node) == "VEC" and "data.frame" in _words(node, "class")


def _only_frame(content: Content, root: Node) -> Node:
    if _is_frame(root):
        return root
    objects = _pairs(root)
    if _type(root) == "VEC":
        names = _words(root, "names") or [f"[[{at + 1}]]" for at in range(len(root.value))]
        objects = dict(zip(names, root.value, strict=True))
    frames = [name for name, node in objects.items() if _is_frame(node)]
    require(
        len(frames) < 2,
        f"{content.name} holds {len(frames)} data frames: {some(frames)}. Save the log's alone, "
        "with saveRDS.",
    )
    # A fitted model is a list that holds a frame too, so only a workspace is looked into.
    held = f" It holds {some(objects)}." if objects else ""
    require(
        frames and _type(root) == "LIST",
        f"{content.name} is no data frame, nor a workspace with one.{held} Save the log as a "
        "data frame, with saveRDS.",
    )
    return objects[frames[0]]


def _unmarked_text(node: Node) -> Iterator[bytes]:
    if _type(node) == "STR":
        yield from (cell.value for cell in node.value if cell.value and not _marked(cell))
    for part in (*_pairs(node.attributes).values(), *(node.value if _type(node) == "VEC" else ())):
        yield from _unmarked_text(part)


def _marked(cell: Node) -> str | None:
    return MARKED_ENCODINGS.get(cell.info.gp & sum(MARKED_ENCODINGS))


class _Reader:
    """Works on the tree, since rdata's own conversion leaves dates and missing codes as numbers."""

    def __init__(self, content: Content, frame: Node, declared: str | None) -> None:
        self.content = content
        self.unread: dict[str, str] = {}
        self.guess: str | None = None
        self.native = content.encoding or self._native_encoding(frame, declared)

    def _native_encoding(self, frame: Node, declared: str | None) -> str:
        unmarked = b"\n".join(dict.fromkeys(_unmarked_text(frame)))
        if declared:
            with suppress(LookupError, UnicodeError):
                unmarked.decode(declared)
                return declared
        self.guess = guessed_encoding(unmarked)
        return self.guess or "utf-8"

    def variables(self, name: str, node: Node) -> Iterator[Variable]:
        attributes = _pairs(node.attributes)
        if _is_frame(node):
            names = self._cells(attributes["names"]).to_list() if node.value else []
            for own, part in zip(names, node.value, strict=True):
                yield from self.variables(f"{name}.{own}" if name else own or "", part)
        elif _type(node) not in ("LGL", "INT", "REAL", "STR"):
            self.unread[name] = "is a list, or another R type that is not read."
        elif (variable := self._variable(name, node)) is None:
            self.unread[name] = "is marked as dates, but is too large for dates."
        elif "dim" in attributes and 0 < (rows := attributes["dim"].value[0]) < len(node.value):
            check_size(repr(name), columns=len(node.value) // rows)
            for at in range(len(node.value) // rows):
                part = variable.values.slice(int(at * rows), int(rows)).alias(f"{name}_{at}")
                yield Variable(part, missing=_missing(part))
        else:
            yield variable

    def _variable(self, name: str, node: Node) -> Variable | None:
        attributes = _pairs(node.attributes)
        classes = _words(node, "class")
        cells = self._cells(node)
        values: pl.Series | None = cells
        levels = {}
        if "factor" in classes:
            known = self._cells(attributes["levels"])
            values = known.gather((cells - 1).set((cells < 1).fill_null(False), None))  # 0 is NA
            # Each is its own label, so that a factor of numbers is still a category.
            levels = {level: level for level in known.drop_nulls()}
        elif "Date" in classes:
            values = as_dates(cells.cast(pl.Float64) * DAY, has_time=False)
        elif "POSIXct" in classes:
            values = _in_zone(as_dates(cells.cast(pl.Float64), has_time=True), node)
        if values is None:
            return None
        variable = Variable(values.alias(name), levels, _missing(values))
        # haven keeps the labels and the missing codes of Stata and SPSS in these attributes.
        labels = attributes.get("labels")
        if labels is not None and (names := _pairs(labels.attributes).get("names")) is not None:
            pairs = zip(self._cells(labels), self._cells(names), strict=True)
            variable.labels = {code: text for code, text in pairs if code is not None and text}
        codes, ends = (
            self._cells(attributes[key]).to_list() if key in attributes else []
            for key in ("na_values", "na_range")
        )
        if codes or ends:
            variable.blank_out(codes, [(ends[0], ends[1])] if ends else [])
        return variable

    def _cells(self, node: Node) -> pl.Series:
        if _type(node) == "STR":
            return pl.Series([self._text(cell) for cell in node.value], dtype=pl.String)
        numbers = np.ma.getdata(node.value)
        absent = np.ma.getmaskarray(node.value)
        if "integer64" in _words(node, "class"):  # its bits are stored as those of a double
            numbers = numbers.view(np.int64)
            absent = numbers == LONG_NA
        return pl.Series(numbers, nan_to_null=True).set(pl.Series(absent), None)

    def _text(self, cell: Node) -> str | None:
        if cell.value is None:
            return None
        if _marked(cell) == "utf-8":  # R mixes encodings, and valid UTF-8 bears this mark out
            with suppress(UnicodeDecodeError):
                return cell.value.decode()
        encoding = self.content.encoding or _marked(cell) or self.native
        return decoded(self.content.name, cell.value, encoding)


def _missing(values: pl.Series) -> Counter[str]:
    return Counter(NA=values.null_count()) if values.has_nulls() else Counter()


def _in_zone(times: pl.Series | None, node: Node) -> pl.Series | None:
    """In UTC, if the file leaves the zone to the machine that reads it."""
    if times is None:
        return None
    times = times.dt.replace_time_zone("UTC")
    with suppress(pl.exceptions.PolarsError):
        return times.dt.convert_time_zone(next(iter(_words(node, "tzone")), "") or "UTC")
    return times
