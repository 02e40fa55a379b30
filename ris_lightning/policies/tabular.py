"""A policy given as a table of probabilities."""

from dataclasses import dataclass

import numpy as np

from ris_lightning.arrays import Array, safe_log
from ris_lightning.episodes import Episodes
from ris_lightning.errors import InputError
from ris_lightning.policies.base import DiscretePolicy, match_labels, require_discrete_actions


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

    def action_indices(self, episodes: Episodes) -> Array:
        require_discrete_actions(episodes)
        return match_labels(episodes.actions, episodes.action_labels, self.action_labels, "action")

    def probabilities(self, inputs: Array) -> Array:
        return self.table[inputs]

    def log_prob(self, episodes: Episodes) -> Array:
        return safe_log(self.table)[self.inputs(episodes), self.action_indices(episodes)]
