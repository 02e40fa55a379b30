"""Policy tables as users write them: long or wide, with our headers or the log's."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from ris_lightning.arrays import Array
from ris_lightning.episodes import Episodes, labels_of
from ris_lightning.errors import InputError, require
from ris_lightning.labels import as_labels, places_in
from ris_lightning.logs.cells import joint_labels
from ris_lightning.logs.columns import ColumnFinder
from ris_lightning.logs.policy_columns import SUM_TOLERANCE, labels_in_names, probability_matrix
from ris_lightning.logs.source_types import pandas_index
from ris_lightning.logs.sources import open_table
from ris_lightning.logs.table import Table, canonical
from ris_lightning.policies.base import Policy
from ris_lightning.policies.indexes import table_positions
from ris_lightning.policies.rows import RowPolicy
from ris_lightning.policies.tabular import TabularPolicy
from ris_lightning.scores import Scores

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
        table, origin = self.table, episodes.origin
        keys = {canonical(column.name) for column in table.columns}

        def named(part: str) -> tuple[str, ...]:
            own = getattr(origin, part, ())
            return own if own and keys >= set(map(canonical, own)) else (part,) * (part in keys)

        state, action = named("state"), named("action")
        logged = labels_of(episodes.actions, episodes.action_labels) if episodes.discrete else ()
        # A frame may also answer for more rows than the log kept, since its index tells which.
        spare_rows = len(table) - table_positions(episodes)[1]
        indexed = self.index is not None and (spare_rows > 0 or None not in self.index.names)
        if not state and (indexed or not spare_rows):
            levels = (
                () if self.index is None else [str(n) for n in self.index.names if n is not None]
            )
            columns = [column for column in table.columns if column.name not in levels]
            labels = labels_in_names([column.name for column in columns], logged)
            return RowPolicy(probability_matrix(table, columns), labels, self.index).score(episodes)
        require(
            state,
            f"{table.source}: a policy table needs a column 'state', or the columns that --state "
            f"names in the log. Its columns are {', '.join(repr(c.name) for c in table.columns)}.",
        )
        return _tabular(table, state, action, logged).score(episodes)

    def numbered(self) -> TabularPolicy:
        """For an environment, whose parts have no names but `state` and `action`."""
        has_action = any(canonical(column.name) == "action" for column in self.table.columns)
        return _tabular(self.table, ("state",), ("action",) * has_action, None)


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
        repeated, problem = ~pl.Series(states).is_first_distinct(), "this state is listed twice."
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
