"""What the learners are fitted to, and asked about."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.episodes import Episodes
from ris_lightning.models.binned import Variable
from ris_lightning.models.variables import Variables

STOPPING_ONE_IN = 6
ACTIONS_AN_OPTION = 4  # with no more, it is quicker to predict every action than each option


class Inputs(NamedTuple):
    """The variables that the learners see."""

    numeric: list[Variable]
    coded: list[Variable]

    @classmethod
    def of(cls, variables: Variables) -> "Inputs":
        numeric = [variable for variable in variables.numeric if variable.handicap == 1]
        return cls(numeric, variables.coded + variables.possible_codes)

    def cases_in(self, episodes: Episodes) -> "Cases":
        """Of any episodes, to predict for."""
        numeric, coded = ([variable.read(episodes) for variable in own] for own in self)
        return Cases.of_columns(numeric, coded, episodes.rewards, np.zeros(episodes.steps, bool))


@dataclass(frozen=True, eq=False)
class Cases:
    """Steps, each on its own. A learner predicts (N, options) for them."""

    numbers: Array  # (N, p)
    codes: Array  # (N, c) from 0, of columns that are labels or may be
    outcomes: Array  # (N,)
    stopping: Array  # (N,) marks those that a learner may hold out, to know when to stop
    # (N, options) labels or (N, options, d) amounts, of which the first was logged. None if the
    # learner is to predict the outcome whatever the action.
    actions: Array | None = None

    @classmethod
    def of(cls, variables: Variables, outcomes: Array) -> "Cases":
        stopping = np.repeat(variables.units.held_out(STOPPING_ONE_IN), variables.episodes.lengths)
        numeric, coded = ([v.values for v in own] for own in Inputs.of(variables))
        return cls.of_columns(numeric, coded, outcomes, stopping)

    @classmethod
    def of_columns(
        cls, numeric: list[Array], coded: list[Array], outcomes: Array, stopping: Array
    ) -> "Cases":
        numbers = np.array(numeric, np.float64).reshape(-1, len(outcomes))
        codes = np.array(coded, np.int32).reshape(-1, len(outcomes)) + 1
        return cls(numbers.T, codes.T, outcomes, stopping)

    def __len__(self) -> int:
        return len(self.outcomes)

    @property
    def lengths(self) -> Array:
        return np.ones(len(self), dtype=np.int64)

    @property
    def options(self) -> int:
        return 1 if self.actions is None else self.actions.shape[1]

    @property
    def labels(self) -> Array:
        """(N, options) the discrete actions, where cases that have none have one."""
        if self.actions is None or self.actions.ndim == 3:
            return np.zeros((len(self), self.options), dtype=np.int64)
        return self.actions

    @property
    def has_amounts(self) -> bool:
        return self.actions is not None and self.actions.ndim == 3

    def inputs(self, option: int = 0) -> Array:
        """The numbers, after any amounts of this option."""
        if self.actions is None or not self.has_amounts:
            return self.numbers
        return np.hstack([self.actions[:, option], self.numbers])

    def as_logged(self) -> "Cases":
        return self if self.actions is None else replace(self, actions=self.actions[:, :1])

    def select(self, chosen: Array | slice) -> "Cases":
        picked = {name: own[chosen] for name, own in vars(self).items() if own is not None}
        return replace(self, **picked)
