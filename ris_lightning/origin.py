"""What a log says besides the arrays that the estimators read."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, NamedTuple, Self

import numpy as np

from ris_lightning.arrays import Array

NANOSECONDS_IN = {"ns": 1, "us": 10**3, "ms": 10**6, "days": 86_400 * 10**9}


class Note(NamedTuple):
    """Something that the reader dropped, filled in or guessed."""

    text: str
    doubtful: bool = False  # whether it may well have made the estimate wrong


class Ending(IntEnum):
    ENDED = 0
    TIME_LIMIT = 1
    CUT = 2  # the log stops, though the episode went on


class Feature(NamedTuple):
    """One column of the observations."""

    column: str
    level: str | None = None  # set for the dummy of one value of a text column
    blank: bool = False  # whether it marks the column's missing cells

    @property
    def name(self) -> str:
        if self.blank:
            return f"{self.column} missing"
        return self.column if self.level is None else f"{self.column}={self.level}"


class Column(ABC):
    """One column of the user's table, with the type that it had there."""

    @abstractmethod
    def take(self, rows: Array) -> Self: ...

    @abstractmethod
    def to_numpy(self) -> Array: ...

    @abstractmethod
    def to_pandas(self) -> Any: ...

    @abstractmethod
    def to_polars(self) -> Any: ...

    def holding(self, numbers: Array) -> Self:
        """These floats in the type of this column, which is numeric. NaN is a blank."""
        raise NotImplementedError

    def as_text(self) -> "Column":
        """The cells as they were written, if their type is only a guess. Otherwise, itself."""
        return self


class Distribution(NamedTuple):
    """Every action's probability at each step, in the order that its author chose.

    If the actions are continuous, the table holds the one action that is taken.
    """

    table: Array  # (rows, actions)
    labels: tuple[str, ...] | None = None  # the columns' actions; None if only their order is known
    row_of: Array | None = None  # (N,) each step's row; None if there is a row for each step

    def select(self, steps: Array) -> "Distribution":
        if self.row_of is None:
            return self._replace(table=self.table[steps])
        return self._replace(row_of=self.row_of[steps])


class Segments(NamedTuple):
    columns: tuple[str, ...]
    codes: Array  # (m,)
    labels: tuple[str, ...]

    def select(self, episodes: Array) -> "Segments":
        return self._replace(codes=self.codes[episodes])


class Metrics(NamedTuple):
    asked: Mapping[str, tuple[str, ...]]  # each one's column, or a ratio's two
    columns: Mapping[str, Array]  # (N,) what each step earns

    def select(self, steps: Array) -> "Metrics":
        return self._replace(columns={name: own[steps] for name, own in self.columns.items()})


NO_METRICS = Metrics({}, {})


@dataclass(frozen=True, eq=False, kw_only=True)
class Origin:
    """The table that a log's episodes were read from."""

    shape: tuple[int, int]  # the episodes and steps that this describes
    table_rows: int
    rows: Array | None = None  # (N,) each step's row in the table; None if they are the same
    state: tuple[str, ...] = ()  # the names of the columns in each part
    action: tuple[str, ...] = ()
    action_names: Mapping[str, str] | None = None  # the value labels of a coded action
    step: tuple[str, ...] = ()
    reward: str = "reward"
    is_staged: bool = False  # whether it was read from one row an episode, by --stage
    spare: tuple[str, ...] = ()  # the columns that were given no part
    id_parts: tuple[str, ...] = ()  # id columns that several episodes share
    features: tuple[Feature, ...] = ()
    time_units: tuple[tuple[str, str], ...] = ()  # each feature that is times, and its unit
    columns: Mapping[str, Array] = field(default_factory=dict)  # in the table's order
    headers: tuple[str, ...] = ()  # of all that a policy may read, from left to right
    typed: Mapping[str, Column] = field(default_factory=dict)  # `columns`, in their own types
    # For each numeric feature, an empty column of its type. The observations hold its values.
    number_types: Mapping[str, Column] = field(default_factory=dict)
    index: Any = None  # the labels of the table's rows, if it came from pandas
    distributions: Mapping[str, Distribution] = field(default_factory=dict)  # by policy's role
    endings: Array | None = None  # (m,) of Ending, if the log has flags
    marks_time_limits: bool = False  # if not, the longest unfinished episodes are taken to meet one
    unseen: Array | None = None  # (m,) whether the last reward only holds the place of a lost one
    clusters: Array | None = None  # (m,) codes, if the user named them
    counts: Array | None = None  # (m,) how many identical episodes each stands for
    sampling_weights: Array | None = None  # (m,) on any scale
    means: tuple[str, ...] = ()  # the counted columns that seem to hold each row's mean
    segments: Segments | None = None
    metrics: Metrics = NO_METRICS
    notes: tuple[Note, ...] = ()
    # For a batch: (m, 2) how far through the whole log each episode is, by its id and by its row.
    progress: Array | None = None
    name_row: Callable[[int], str] | None = None  # for a batch: where a row of the table came from

    def source_rows(self) -> Array:
        return np.arange(self.shape[1]) if self.rows is None else self.rows

    def column(self, name: str) -> Array:
        """(N,) one of `columns`, in the order of the steps."""
        values = self.columns[name]
        return values if self.rows is None else values[self.rows]

    def select(self, episodes: Array, steps: Array) -> "Origin":
        of_episodes: dict[str, Any] = {
            name: own[episodes]
            for name in ("endings", "unseen", "clusters", "counts", "sampling_weights", "progress")
            if (own := getattr(self, name)) is not None
        }
        return replace(
            self,
            shape=(len(episodes), len(steps)),
            rows=self.source_rows()[steps],
            **of_episodes,
            segments=None if self.segments is None else self.segments.select(episodes),
            metrics=self.metrics.select(steps),
            distributions={role: d.select(steps) for role, d in self.distributions.items()},
        )
