"""Some features, the action, and their products, as the regressors of any batch."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.episodes import Episodes
from ris_lightning.models.binned import MOST_LEVELS, Variable

MOST_CROSSED = 100  # products of an action and a feature


def commonest_actions(episodes: Episodes) -> Array:
    """But for the very commonest, which the others imply."""
    return np.argsort(-np.bincount(episodes.actions), kind="stable")[1:MOST_LEVELS]


class ActionCrosses(NamedTuple):
    features: tuple[Variable, ...]
    actions: Array | None  # the commonest, if they are labels
    action_width: int

    @classmethod
    def of(cls, episodes: Episodes, features: Sequence[Variable]) -> "ActionCrosses":
        if not episodes.discrete:
            return cls(tuple(features), None, episodes.actions.shape[1])
        actions = commonest_actions(episodes)
        return cls(tuple(features), actions, len(actions))

    @property
    def _crossed(self) -> int:
        return min(MOST_CROSSED // max(self.action_width, 1), len(self.features))

    @property
    def width(self) -> int:
        return len(self.features) + self.action_width * (1 + self._crossed)

    def parts(self, episodes: Episodes) -> tuple[Array, Array, Array]:
        """The features, the action and the products, each as (columns, N)."""
        seen = np.empty((len(self.features), episodes.steps))
        for own, variable in zip(seen, self.features, strict=True):
            own[:] = variable.standardised(variable.read(episodes))
        acted = episodes.actions.T
        if self.actions is not None:
            acted = 1.0 * (acted == self.actions[:, None])
        return seen, acted, (acted[:, None] * seen[: self._crossed]).reshape(-1, episodes.steps)

    def columns(self, episodes: Episodes) -> Array:
        return np.vstack(self.parts(episodes))
