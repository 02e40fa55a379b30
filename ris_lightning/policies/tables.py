"""Policy tables as users write them: long or wide, with our headers or the log's."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from ris_lightning.arrays import Array
from ris_lightning.episodes import Episodes, labels_of
from ris_lightning.errors import InputError, require
from ris_lightning.labels import as_labels, places_in
from ris_lightning.logs.cells import joint_labels, numbers
from ris_lightning.logs.columns import ColumnFinder
from ris_lightning.logs.policy_columns import SUM_TOLERANCE, labels_in_names, probability_matrix
from ris_lightning.logs.source_types import pandas_index
from ris_lightning.logs.sources import open_table
from ris_lightning.logs.table import Table, canonical
from ris_lightning.policies.answers import action_order, are_unnamed
from ris_lightning.policies.base import Policy
from ris_lightning.policies.indexes import table_positions
from ris_lightning.policies.rows import RowPolicy
from ris_lightning.policies.tabular import TabularPolicy
from ris_lightning.scores import Scores, few_labels

MOST_TABLE_CELLS = 200_000_000
PROBABILITY_NAMES = ("prob", "probability", "p", "target_prob", "behavior_prob")


def read_policy_table(source: Any) -> Policy:
    table = open_table(source, ("state", "action", *PROBABILITY_NAMES))
    keys = {canonical(column.name) for column in table.columns}
    if keys >= {"state", "action"} and ("prob" in keys or len(keys) == 2):
        return _tabular(table, ("state",), ("action",), None)
    return UnboundTable(table, pandas_index(source))


@dataclass(frozen=True, eq=False)
class UnboundTable(Policy):
    """A table whose headers take their meaning from the log that it meets."""

    table: Table
    index: Any = None  # pandas' labels of the rows

    def score(self, episodes: Episodes) -> Scores:
        origin = episodes.origin
        state = self._columns_for("state", () if origin is None else origin.state)
        if not state:
            return self._by_row(episodes).score(episodes)
        action = self._columns_for("action", () if origin is None else origin.action)
        logged = labels_of(episodes.actions, episodes.action_labels) if episodes.discrete else ()
        return _tabular(self.table, state, action, logged).score(episodes)

    def numbered(self) -> TabularPolicy:
        """For an environment, whose parts have no names but `state` and `action`."""
        return _tabular(self.table, ("state",), self._columns_for("action"), None)

    def _columns_for(self, part: str, in_the_log: tuple[str, ...] = ()) -> tuple[str, ...]:
        """Those that have the log's names for the state or the action, or else that word itself."""
        keys = {canonical(column.name) for column in self.table.columns}
        if in_the_log and keys >= set(map(canonical, in_the_log)):
            return in_the_log
        return (part,) if part in keys else ()

    def _by_row(self, episodes: Episodes) -> RowPolicy:
        """A table that has no state must answer for each row of the log."""
        table = self.table
        levels = [] if self.index is None else list(self.index.names)
        spare_rows = len(table) - table_positions(episodes)[1]
        # A frame may answer for other rows than the log kept, since its index tells which.
        is_indexed = self.index is not None and (spare_rows > 0 or None not in levels)
        require(
            is_indexed or not spare_rows,
            f"{table.source}: a policy table needs a column 'state', or the columns that --state "
            f"names in the log. Its columns are {', '.join(repr(c.name) for c in table.columns)}.",
        )
        index_names = {str(level) for level in levels if level is not None}
        columns = [column for column in table.columns if column.name not in index_names]
        headers = tuple(column.name for column in columns)
        if episodes.discrete:
            logged = labels_of(episodes.actions, episodes.action_labels)
            labels = labels_in_names(list(headers), logged)
            return RowPolicy(probability_matrix(table, columns), labels, self.index)
        require(
            are_unnamed(headers) or action_order(episodes, headers),
            f"{table.source}: the log's actions are continuous, so a policy's columns need the "
            f"names of the log's columns of actions, and not {few_labels(headers)}.",
        )
        amounts = np.column_stack([numbers(table, column) for column in columns])
        return RowPolicy(amounts, headers, self.index)


def _tabular(
    table: Table, state: tuple[str, ...], action: tuple[str, ...], logged: tuple[str, ...] | None
) -> TabularPolicy:
    find = ColumnFinder(table, has_flags=False)
    state_columns = find.many("state", state)
    states, state_labels = joint_labels(table, state_columns)
    if action:
        actions, action_labels = joint_labels(table, find.many("action", action))
        chances = _long_chances(find)
        repeated = ~pl.Series(states * len(action_labels) + actions).is_first_distinct()
        problem = "this state and action are listed twice."
    else:
        columns = [column for column in table.columns if column.name in find.unused()]
        require(columns, f"{table.source}: a policy table needs its actions, in rows or columns.")
        action_labels = _wide_labels([column.name for column in columns], logged)
        chances = probability_matrix(table, columns)
        repeated = ~pl.Series(states).is_first_distinct()
        problem = "this state is listed twice."
    if repeated.any():
        table.reject(state_columns[0], repeated.arg_true()[0], problem)
    require(
        len(state_labels) * len(action_labels) <= MOST_TABLE_CELLS,
        f"{table.source}: states times actions may be at most {MOST_TABLE_CELLS:,}.",
    )
    probabilities = np.zeros((len(state_labels), len(action_labels)))
    probabilities[(states, actions) if action else states] = chances
    sums = probabilities.sum(axis=1)
    worst = int(np.abs(sums - 1).argmax())
    require(
        abs(sums[worst] - 1) <= SUM_TOLERANCE * (1 + 1e-9),
        f"{table.source}: the probabilities of state {state_labels[worst]!r} sum to "
        f"{sums[worst]:.6g}, not 1.",
    )
    return TabularPolicy(probabilities / sums[:, None], state_labels, action_labels)


def _long_chances(find: ColumnFinder) -> Array:
    """The column of probabilities. A table with none is a rule: one action for each state."""
    spare = find.unused()
    named = [name for key in PROBABILITY_NAMES for name in spare if canonical(name) == key]
    if not spare:
        return np.ones(len(find.table))
    if not named and len(spare) > 1:
        raise InputError(
            f"{find.table.source}: which of {', '.join(map(repr, spare))} holds the "
            "probabilities? Name it 'prob'."
        )
    return probability_matrix(find.table, [find.needed("prob", (named or spare)[0])])[:, 0]


def _wide_labels(names: list[str], logged: tuple[str, ...] | None) -> tuple[str, ...]:
    labels = as_labels(names)
    if logged is None or places_in(logged, labels).max() >= 0:
        return labels
    return labels_in_names(names, logged) or labels
