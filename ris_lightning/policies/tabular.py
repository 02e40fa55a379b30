"""A policy given as a table of probabilities."""

from dataclasses import dataclass, replace

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.episodes import Episodes
from ris_lightning.errors import InputError
from ris_lightning.origin import Distribution
from ris_lightning.policies.base import DiscretePolicy, match_labels
from ris_lightning.scores import likeliest_table


@dataclass(frozen=True, eq=False)
class TabularPolicy(DiscretePolicy):
    table: Array  # (states, actions)
    state_labels: tuple[str, ...]
    action_labels: tuple[str, ...]

    @classmethod
    def numbered(cls, table: Array) -> "TabularPolicy":
        """A table whose states and actions are its row and column numbers."""
        states, actions = (tuple(map(str, range(size))) for size in table.shape)
        return cls(np.asarray(table, dtype=np.float64), states, actions)

    @property
    def reads_states(self) -> bool:
        return True

    def inputs(self, episodes: Episodes) -> Array:
        if episodes.states is None:
            raise InputError("A policy table needs a log with a discrete state. Use --state.")
        return match_labels(episodes.states, episodes.state_labels, self.state_labels, "state")

    def probabilities(self, inputs: Array) -> Array:
        return self.table[inputs]

    def distribution(self, episodes: Episodes) -> Distribution:
        return Distribution(self.table, self.action_labels, self.inputs(episodes))

    def deterministic(self) -> "TabularPolicy":
        return replace(self, table=likeliest_table(self.table, self.action_labels))
