"""A log that has not been read yet, since it may be too large to hold."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from ris_lightning.episodes import Episodes
from ris_lightning.errors import InputError
from ris_lightning.logs.batches.base import Shape
from ris_lightning.logs.batches.groups import require_room_for_footer, require_room_for_groups
from ris_lightning.logs.batches.shapes import rough_shape, shape_of_table
from ris_lightning.logs.batches.survey import (
    Survey,
    stated_groups,
    stored_bytes,
    survey,
    surveyed_files,
)
from ris_lightning.logs.columns import ColumnFinder
from ris_lightning.logs.formats.content import Content
from ris_lightning.logs.formats.footers import RowGroup
from ris_lightning.logs.formats.text import require_known_encoding
from ris_lightning.logs.layout import Layout
from ris_lightning.logs.reading import expected_names, has_target, read_with_targets
from ris_lightning.logs.sources import absolute_paths, paths_of
from ris_lightning.logs.stamps import require_unchanged, stamps_of
from ris_lightning.memory import PROGRAM_BYTES, Budget
from ris_lightning.scores import Scores

MOST_EXPANSION = 50_000  # from a byte on disk to the bytes that evaluating it needs
TEXT_COPIES = 3  # that are held at once, of a text file's bytes
JSON_COPIES = 10


@dataclass(frozen=True, eq=False)
class UnreadLog:
    source: Any
    layout: Layout
    targets: Sequence[Layout] = ()  # further ones, in its columns

    @cached_property
    def survey(self) -> Survey:
        if self.layout.encoding is not None:
            require_known_encoding(self.layout.encoding)
        return survey(self.source, self._expected, self.layout.encoding)

    @cached_property
    def _files(self) -> list[Content]:
        with suppress(InputError):  # the survey or the reader names it
            return surveyed_files(self.source, self._expected, self.layout.encoding)
        return []

    @cached_property
    def _row_groups(self) -> dict[str, list[RowGroup]]:
        with suppress(InputError):
            return {content.name: stated_groups(content) for content in self._files}
        return {}

    @property
    def _expected(self) -> set[str]:
        return expected_names(self.layout, self.targets)

    def _needs_survey(self, budget: Budget, is_forced: bool = False) -> bool:
        """False for what is in memory already, and for a stream, whose size is unknown."""
        size = stored_bytes(self.source)
        if size is None or (size * MOST_EXPANSION <= budget.for_data() and not is_forced):
            return False
        for content in self._files:  # the survey itself must keep to the budget
            require_room_for_footer(content, budget.for_whole_log(), budget)
        for name, groups in self._row_groups.items():
            require_room_for_groups(name, groups, budget.for_whole_log(), budget)
        return True

    def shape_beyond(self, budget: Budget, is_forced: bool = False) -> Shape | None:
        """None if it surely fits, or cannot be read in batches. The reader names any fault.

        `is_forced` gives the shape of even a small log.
        """
        if not self._needs_survey(budget, is_forced):
            return None
        try:
            return self._shape()
        except InputError:
            if is_forced or (stored_bytes(self.source) or 0) * TEXT_COPIES > budget.for_data():
                raise
            return None

    def _shape(self) -> Shape | None:
        found = self.survey
        if found.table is None:
            return None
        try:
            shape = shape_of_table(found.table, self.layout, found.rows)
        except InputError:
            if not found.may_gain_columns:
                raise
            shape = rough_shape(found.table, found.rows)
        return shape._replace(row_bytes=found.row_bytes)

    def reading_bytes(self, budget: Budget) -> float:
        """The peak of reading it whole; 0 if that is small or unknown."""
        if not self._needs_survey(budget):
            return 0
        with suppress(InputError):
            found = self.survey
            if found.table is None:
                return TEXT_COPIES * found.unpacked
            copies = TEXT_COPIES if found.table.delimiter else JSON_COPIES
            if found.table.lines is None:  # it is not text
                copies = 0
            return found.rows * (60 + 2.5 * found.row_bytes) + copies * found.largest
        return 0

    @property
    def holds_a_target(self) -> bool:
        table = self.survey.table
        return table is not None and has_target(ColumnFinder(table), self.layout)

    def is_readable(self, budget: Budget) -> bool:
        return self.reading_bytes(budget) <= budget.for_data()

    def require_readable(self, budget: Budget) -> None:
        need = self.reading_bytes(budget)
        if need > budget.for_whole_log():
            remedy = "Read fewer rows or columns. `evaluate` and `compare` can work in batches."
            if self.survey.table is None:
                remedy = "Save it as Parquet, CSV or JSON lines, which can be read in batches."
            raise budget.refusal(f"Reading {self.survey.name}", PROGRAM_BYTES + need, remedy)

    def read(self, budget: Budget, may_only_clone: bool = False) -> tuple[Episodes, list[Scores]]:
        self.require_readable(budget)
        return read_with_targets(self.source, self.layout, self.targets, may_only_clone)

    def episodes(self, is_lazy: bool) -> Episodes:
        """Unless it is to be lazy, it is read now if all the free memory can hold it."""
        budget = Budget.of(None)
        if is_lazy and stored_bytes(self.source) is not None:
            return DeferredEpisodes(self)
        if self.reading_bytes(budget) > budget.for_whole_log() and self.shape_beyond(budget):
            return DeferredEpisodes(self)
        return self.read(budget)[0]


class DeferredEpisodes(Episodes):
    """It reads its log, and becomes plain `Episodes`, when any of its attributes is first used."""

    def __init__(self, log: UnreadLog) -> None:
        source = absolute_paths(paths_of(log.source)) or log.source
        object.__setattr__(self, "_left", (replace(log, source=source), stamps_of(source)))

    def __getattribute__(self, name: str) -> Any:
        if name == "__class__":
            return DeferredEpisodes
        episodes = unread_log(self).read(Budget.of(None))[0]
        object.__setattr__(self, "__dict__", vars(episodes))
        object.__setattr__(self, "__class__", Episodes)
        return getattr(self, name)

    def __repr__(self) -> str:
        return "<Episodes: not read yet>"


def unread_log(episodes: DeferredEpisodes) -> UnreadLog:
    log: UnreadLog
    log, stamps = object.__getattribute__(episodes, "_left")
    require_unchanged(log.source, stamps)
    return log


def log_of(given: Any) -> Episodes | UnreadLog:
    """What `evaluate` was given. Any other source has the usual column names."""
    if isinstance(given, DeferredEpisodes):
        return unread_log(given)
    return given if isinstance(given, Episodes | UnreadLog) else UnreadLog(given, Layout())
