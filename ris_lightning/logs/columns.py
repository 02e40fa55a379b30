"""Which of a table's columns play which part."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any

import polars as pl

from ris_lightning.errors import InputError, require, suggest
from ris_lightning.labels import NUMBER
from ris_lightning.logs.keyed_labels import keyed_labels
from ris_lightning.logs.table import Table, canonical
from ris_lightning.logs.value_labels import in_codes_of

Names = str | Sequence[str] | None
Labelled = Names | Mapping[Any, str]
USUAL_NAMES = (
    "episode", "step", "state", "obs_0", "action", "action_0", "reward", "target_prob",
    "target_logp", "behavior_prob", "behavior_logp", "q", "v", "done",
)  # fmt: skip
OPTIONAL = ("behavior_prob", "behavior_logp", "q", "v")  # the answer is right without them
DECIMAL = re.compile(r"-?\d*\.\d+")
SEQUENTIAL = re.compile(
    r"^(t|(time_?)?step|stage|turn|ends?|last|finished)$|^(next|new)_(obs|state)|_(next|step)$"
    r"|done|termina|trunca|timeout|is_(first|last)|episode|traj"
)


def listed(names: Names) -> list[str]:
    if isinstance(names, str):
        return [name.strip() for name in names.split(",")]
    if names is None:
        return []
    found = list(names) if isinstance(names, Iterable) else [names]
    require(all(isinstance(name, str) for name in found), f"Column names are text, not {names!r}.")
    return found


def labelled(names: Labelled, keys: Collection[str] = ()) -> dict[Any, str]:
    """The LABEL=COLUMN pairs in `names`, or nothing. A name among `keys` is no pair."""
    if isinstance(names, Mapping):
        return dict(zip(names, listed(list(names.values())), strict=True))
    items = [item for item in listed(names) if canonical(item) not in keys]
    pairs = {item.partition("=")[0]: item.partition("=")[2] for item in items if "=" in item}
    require(
        len(pairs) in (0, len(listed(names))),
        f"{names!r}: give each column as LABEL=COLUMN, and each label once.",
    )
    return pairs


class ColumnFinder:
    """Looks columns up by forgiving names, and remembers which were never asked for."""

    def __init__(self, table: Table, has_flags: bool = True) -> None:
        self.table = table
        self.has_flags = has_flags  # whether an error may advise a command-line flag
        self.keys = [canonical(column.name) for column in table.columns]
        spared = {*OPTIONAL, *map(table.aliases.get, OPTIONAL)}
        self.withheld = [name for name in table.withheld if canonical(name) not in spared]
        self.used: set[int] = set()
        self.action_keys: set[str] = set()
        self.action_columns: list[pl.Series] = []

    def listed(self, names: Names) -> list[str]:
        """Commas part the names, unless a column has that whole name."""
        if isinstance(names, str) and canonical(names) in self.keys:
            return [names]
        return listed(names)

    def many(self, role: str, names: Names, *, required: bool = False) -> list[pl.Series]:
        """The columns that the user named for `role`, or else those with its usual name."""
        if names is None:
            places = self._matching("obs_*") if role == "obs" else []
            if not places or self.table.aliases.get(role):  # a library's own come beside them
                places += [place for place in self._matching(role) if place not in places]
            if self.table.aliases.get(role) == "":
                places = []
            if required and not places:
                raise self._missing(role, role)
        else:
            places = []
            for name in self.listed(names):
                found = self._matching(canonical(name)) or self._constant(name)
                if not found:
                    raise self._missing(role, name)
                places += [place for place in found if place not in places]
        self.used.update(places)
        columns = [self.table.cells(place) for place in places]
        return self._actions(role, columns) if role in ("action", "target_action") else columns

    def _actions(self, role: str, columns: list[pl.Series]) -> list[pl.Series]:
        if role == "action":
            self.action_columns = columns
        elif len(columns) == len(self.action_columns):
            pairs = zip(columns, self.action_columns, strict=True)
            columns = [in_codes_of(self.table, *pair) for pair in pairs]
        labels = keyed_labels(columns, self.action_keys)
        if labels is None:
            return columns
        if role == "action":
            self.action_keys = {column.name.partition(".")[2] for column in columns}
            self.table.note(f"{labels.name!r} holds objects, whose keys are read as the action.")
        return [labels]

    def one(self, role: str, name: str | None, *, required: bool = False) -> pl.Series | None:
        found = self.many(role, None if name is None else [name], required=required)
        whole = f", or give all with {flag_of(role)}s" if role.endswith("_prob") else ""
        require(
            len(found) < 2,
            f"{self.table.source}: {role} needs one column, but there are "
            f"{', '.join(repr(column.name) for column in found)}. Pick one with "
            f"{flag_of(role)}{whole}.",
        )
        return found[0] if found else None

    def needed(self, role: str, name: str | None = None) -> pl.Series:
        column = self.one(role, name, required=True)
        assert column is not None
        return column

    def peek(self, name: str) -> pl.Series | None:
        """The column of just that name, if it has no other part yet."""
        if self.table.aliases.get(name) == "":
            return None
        key = name if name in self.keys else self.table.aliases.get(name)
        self._require_readable([name, key or name])
        place = self.keys.index(key) if key in self.keys else None
        return None if place is None or place in self.used else self.table.cells(place)

    def is_free(self, role: str) -> bool:
        """Whether just one column has the role's usual name, and it has no other part yet."""
        places = [] if self.table.aliases.get(role) == "" else self._matching(role)
        return len(places) == 1 and places[0] not in self.used

    def reserve(self, names: Iterable[str]) -> None:
        """Count these columns as used, so that none is taken for another part by its name."""
        self.used.update(place for place, key in enumerate(self.keys) if key in names)

    def spare_cells(self) -> dict[str, pl.Series]:
        spare = set(self.unused())
        columns = self.table.columns
        return {c.name: self.table.cells(at) for at, c in enumerate(columns) if c.name in spare}

    def unused(self) -> list[str]:
        spare = (c.name for place, c in enumerate(self.table.columns) if place not in self.used)
        return [name for name in spare if name and not name.startswith("Unnamed:")]

    def _matching(self, pattern: str) -> list[int]:
        """Places of the exact name; else of name_0, name_1, ...; else of the glob; else of an
        object's fields; else of the name that the log's library has for it."""
        vector = re.compile(rf"{re.escape(pattern)}(_\d+)+")
        every = self.keys + list(map(canonical, self.withheld))
        places: list[int] = []
        tests: tuple[Callable[[str], object], ...] = (
            pattern.__eq__,
            vector.fullmatch,
            lambda key: fnmatchcase(key, pattern),
            lambda key: key.startswith((f"{pattern}.", f"{pattern}/")),
            lambda key: fnmatchcase(re.sub("[./]", "_", key), re.sub("[./]", "_", pattern)),
        )
        for test in tests:
            places = places or [place for place, key in enumerate(every) if test(key)]
        if not places and (alias := self.table.aliases.get(pattern)):
            return self._matching(alias)
        keys = [every[place] for place in places]
        self._require_readable(keys)
        for key in keys:
            require(
                keys.count(key) == 1,
                f"{self.table.source} has more than one column named {key!r}. Rename one.",
            )
        if len({re.sub(r"\d+", "", key) for key in keys}) == 1:  # obs_2 comes before obs_10
            places.sort(key=lambda place: [int(n) for n in re.findall(r"\d+", self.keys[place])])
        return places

    def _require_readable(self, keys: list[str]) -> None:
        for name in self.withheld:
            reason = self.table.withheld[name]
            require(canonical(name) not in keys, f"{self.table.source}: {name!r} {reason}")

    def _constant(self, name: str) -> list[int]:
        """The place of a new column, if a folder above the log is called name=value."""
        for key, value in self.table.constants.items():
            if canonical(key) == canonical(name):
                self.table.add_constant(key, value)
                self.keys.append(canonical(key))
                return [len(self.keys) - 1]
        return []

    def _missing(self, role: str, name: str) -> InputError:
        names = [column.name for column in self.table.columns]
        shown = ", ".join(map(repr, names[:15])) + (", ..." if len(names) > 15 else "")
        remedy = f" Name the right one with {flag_of(role)}." if self.has_flags else ""
        if role == "episode":
            remedy += self._without_ids()
        numeric = sum(bool(NUMBER.fullmatch(name)) for name in names)
        if self.has_flags and (numeric == len(names) or any(map(DECIMAL.fullmatch, names))):
            return InputError(
                f"{self.table.source} has no header: its first line is data ({shown}). Add a line "
                "that names the columns."
            )
        return InputError(
            f"{self.table.source} has no column {name!r}.{suggest(canonical(name), self.keys)} "
            f"Its columns are {shown}.{remedy}"
        )

    def _without_ids(self) -> str:
        advice = " If a column marks each episode's last row, name it with --done."
        if sequential := [key for key in self.keys if SEQUENTIAL.search(key)]:
            return (
                f"{advice} The column {sequential[0]!r} suggests episodes of several steps, for "
                "which --one-step would give a wrong answer."
            )
        return f"{advice} Only if no action affects a later row, pass --one-step."


def flag_of(role: str) -> str:
    return "--" + role.replace("_", "-")
