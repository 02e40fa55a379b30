"""The table of one row a step, as it is built up from a wide one."""

from collections.abc import Sequence
from typing import Any

import polars as pl

from ris_lightning.errors import require
from ris_lightning.logs.columns import ColumnFinder, Names, flag_of, labelled, listed
from ris_lightning.logs.flags import USUAL_DONE, USUAL_TRUNCATED
from ris_lightning.logs.layout import Layout
from ris_lightning.logs.stages.endings import Steps, blanked
from ris_lightning.logs.stages.history import Known
from ris_lightning.logs.table import Table, canonical
from ris_lightning.logs.value_labels import in_codes_of

PERSON = "(person)"
BY_STAGE = ("target_prob", "target_logp", "behavior_prob", "behavior_logp", "q", "v")
# In a wide table, a column with one of these names means nothing by it.
NOT_BY_NAME = ("step", "state", "obs", *BY_STAGE, *USUAL_DONE, *USUAL_TRUNCATED)


class LongTable:
    def __init__(self, find: ColumnFinder, steps: Steps, actions: list[pl.Series]) -> None:
        self.find = find
        self.steps = steps
        self.actions = actions
        self.stage_name = self.free_name("stage")
        self.columns = {
            PERSON: pl.Series(PERSON, steps.rows),
            self.stage_name: pl.Series(self.stage_name, steps.stages + 1),
        }
        self.value_labels = dict(find.table.value_labels)
        self.merged: set[str] = set()  # the wide columns that a long one has taken the place of

    def free_name(self, name: str) -> str:
        return f"({name})" if name in self.find.keys else name

    def add(self, column: pl.Series) -> None:
        self.columns[column.name] = column

    def keep_labels(self, name: str, sources: Sequence[pl.Series]) -> None:
        labels = [self.find.table.value_labels.get(source.name) for source in sources]
        if labels[0] and all(own == labels[0] for own in labels):
            self.value_labels[name] = labels[0]

    def stacked(self, role: str, columns: list[pl.Series]) -> str:
        """The name of one new column, that has each stage's own cells."""
        require(
            len(columns) == len(self.actions),
            f"{flag_of(role)} needs a column for each of the {len(self.actions)} stages.",
        )
        if len({column.dtype for column in columns}) > 1:
            are_numbers = all(own.dtype.is_numeric() or own.dtype == pl.Boolean for own in columns)
            columns = [column.cast(pl.Float64 if are_numbers else pl.String) for column in columns]
        name = "|".join(column.name for column in columns)
        cells = self.steps.stages * len(columns[0]) + self.steps.rows
        self.add(pl.concat(columns, rechunk=True).gather(cells).alias(name))
        self.keep_labels(name, columns)
        self.merged.update(column.name for column in columns)
        return name

    def policy_parts(self, layout: Layout) -> dict[str, Any]:
        """The layout's parts that have a column for each stage, as the long table names them."""
        parts: dict[str, Any] = {}
        if layout.target_action is not None:
            parts["target_action"] = [self._plan(layout.target_action)]
        for part in BY_STAGE:
            if (names := getattr(layout, part)) is not None:
                parts[part] = self.stacked(part, self.find.many(part, names))
        for part in ("target_probs", "behavior_probs"):
            if (names := getattr(layout, part)) is not None:
                pairs = labelled(names, self.find.keys)
                require(pairs, f"With --stage, give {flag_of(part)} as LABEL=GLOB pairs.")
                parts[part] = {
                    label: self.stacked(part, self.find.many(part, pattern))
                    for label, pattern in pairs.items()
                }
        return parts

    def _plan(self, names: Names) -> str:
        """Each stage may have value labels of its own, so the plan is put into their codes."""
        columns = self.find.many("target_action", names)
        columns = columns * len(self.actions) if len(columns) == 1 else columns
        if len(columns) == len(self.actions):
            pairs = zip(columns, self.actions, strict=True)
            columns = [in_codes_of(self.find.table, *pair).alias(pair[0].name) for pair in pairs]
        name = self.stacked("target_action", columns)
        self.value_labels.pop(name, None)
        return name

    def table(self, known: list[Known], metrics: Names) -> Table:
        """Any other column is repeated at each stage, unless it was not known yet."""
        wide = self.find.table
        steps = self.steps
        hidden = {each.column.name: steps.stages < each.stage for each in known}
        valued = {canonical(name) for text in listed(metrics) for name in (text, *text.split("/"))}
        columns = list(self.columns.values())
        for column in wide.columns:
            marks = ~steps.is_last if canonical(column.name) in valued else hidden.get(column.name)
            is_replaced = column.name in self.merged and marks is None
            if not (is_replaced or column.name in self.columns):
                repeated = column.gather(steps.rows)
                columns.append(repeated if marks is None else blanked(repeated, marks))
        return Table(
            wide.source,
            columns,
            delimiter=wide.delimiter,
            aliases=dict.fromkeys(NOT_BY_NAME, ""),
            notes=wide.notes,
            withheld=wide.withheld,
            value_labels=self.value_labels,
            wide=wide.at(steps.rows),
        )
