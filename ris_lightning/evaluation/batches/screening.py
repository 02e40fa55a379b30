"""Which unused columns predict the outcome beyond the state and the action, on all rows.

The first pass sums what this needs. Only those columns are then tested against the action.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array, ratio_or_zero
from ris_lightning.checks.columns import FREE_DEVIATION, testable_columns
from ris_lightning.episodes import Episodes, unseen_steps
from ris_lightning.evaluation.batches.views import Segment, View, earning
from ris_lightning.models.binned import Variable
from ris_lightning.models.encodings import Encoding
from ris_lightning.models.refits.crosses import ActionCrosses
from ris_lightning.models.refits.within import GroupMoments, WithinFit
from ris_lightning.models.variables import Variables
from ris_lightning.thresholds import MIN_SAMPLE, ROUNDING
from ris_lightning.units import Units

MOST_SCREENED = 200  # rows of numbers, of all unused columns
MOST_CONTROLS = 100  # features


class _Common(NamedTuple):
    """The commonest codes of a variable in the sample. All others are group 0."""

    variable: Variable | None
    groups: Array  # of each code, from −1

    @classmethod
    def of(cls, variable: Variable | None, most: int) -> "_Common":
        if variable is None:
            return cls(None, np.zeros(1, np.int64))
        ranks = 1 + np.argsort(np.argsort(-np.bincount(variable.values), kind="stable"))
        return cls(variable, np.r_[0, ranks * (ranks < most)])

    @property
    def size(self) -> int:
        return int(self.groups.max()) + 1

    def read(self, episodes: Episodes) -> Array:
        if self.variable is None:
            return np.zeros(episodes.steps, np.int64)
        return self.groups[self.variable.read(episodes) + 1]


class Predictors(NamedTuple):
    """The rows of numbers that may predict one outcome, and the fits that leave their residuals."""

    rows: Array
    beyond_state: WithinFit
    beyond_action: WithinFit  # its last column is the outcome


@dataclass(frozen=True, eq=False)
class Screen:
    """A cell is a state, an action, and whether the reward was seen."""

    encodings: Mapping[str, Encoding]
    controls: ActionCrosses
    states: _Common
    actions: _Common
    metrics: tuple[str | None, ...]  # None is the reward

    @classmethod
    def of(cls, variables: Variables, sample: View, most_numbers: int) -> "Screen":
        """Its sums are at most so many numbers."""
        episodes = variables.episodes
        origin = episodes.origin
        assert origin is not None
        found = ((name, Encoding.of(origin.column(name))) for name in testable_columns(variables))
        encodings = {name: own for name, own in found if own is not None}
        ends = np.cumsum([own.width for own in encodings.values()])
        encodings = dict(list(encodings.items())[: np.count_nonzero(ends <= MOST_SCREENED)])
        controls = ActionCrosses.of(
            episodes, variables.numeric[:MOST_CONTROLS] if encodings else []
        )
        cells = most_numbers // (2 * (controls.width + MOST_SCREENED))
        actions = _Common.of(variables.action if episodes.discrete else None, cells)
        states = _Common.of(variables.state, cells // actions.size)
        screen = cls(encodings, controls, states, actions, (None, *origin.metrics.columns))
        return screen._without_the_fixed(sample) if encodings else screen

    def _without_the_fixed(self, sample: View) -> "Screen":
        """Many columns only describe the state or the action, and the sample shows that."""
        moments = self._moments(sample)
        fitted = int(np.count_nonzero(moments.sizes)) + self.controls.width
        left_over = sample.episodes.steps - fitted
        if left_over < max(MIN_SAMPLE, fitted):
            return self
        _, left = moments.fit(self.controls.width, self._fitted)
        variances = self._variances(moments)
        is_fixed = np.diag(left) / left_over < FREE_DEVIATION**2 * variances / sample.episodes.steps
        names = np.array(self.names)
        varied = variances[: len(names)] > 0
        free = set(names[varied & ~is_fixed[: len(names)]]) | (set(names) - set(names[varied]))
        return replace(self, encodings={n: e for n, e in self.encodings.items() if n in free})

    @property
    def names(self) -> list[str]:
        """Of the column that each row of numbers is from."""
        return [name for name, own in self.encodings.items() for _ in range(own.width)]

    @property
    def row_bytes(self) -> float:
        return 24 * (self.controls.width + len(self.names)) if self.encodings else 0

    @property
    def _fitted(self) -> slice:
        return slice(self.controls.width, None)

    def numbers(self, episodes: Episodes) -> Array:
        """(len(names), N)"""
        origin = episodes.origin
        assert origin is not None
        return np.vstack([own.apply(origin.column(name)) for name, own in self.encodings.items()])

    def cells(self, episodes: Episodes) -> tuple[Array, Array]:
        """(N,) each step's group of states, and its cell."""
        states = self.states.read(episodes)
        pairs = states * self.actions.size + self.actions.read(episodes)
        return states, 2 * pairs + unseen_steps(episodes)

    def __call__(self, view: View) -> dict[Segment, GroupMoments]:
        return {view.segment: self._moments(view)} if self.encodings else {}

    def _moments(self, view: View) -> GroupMoments:
        episodes = view.episodes
        outcomes = (outcome_of(earning(episodes, metric)) for metric in self.metrics)
        columns = np.vstack([self.controls.columns(episodes), self.numbers(episodes), *outcomes])
        count = 2 * self.states.size * self.actions.size
        return GroupMoments.of(columns, self.cells(episodes)[1], count, view.step_weights)

    def _variances(self, moments: GroupMoments) -> Array:
        """As sums of squares. They are 0 for a constant."""
        squares = np.diag(moments.gram)[self._fitted]
        variances = np.diag(moments.merged(1).fit(0, self._fitted)[1])
        return np.where(variances > ROUNDING * squares, variances, 0)

    def predictors(
        self, moments: GroupMoments, metric: str | None, least_statistic: float, most: int
    ) -> Predictors:
        """At most so many, with the strongest first. The statistic is a squared t."""
        count = len(self.names)
        outcome = count + self.metrics.index(metric)
        by_cell, left = moments.fit(self.controls.width, self._fitted)
        squares = np.diag(left)
        variances = self._variances(moments)[:count]
        is_free = (variances > 0) & (squares[:count] > FREE_DEVIATION**2 * variances)
        shares = ratio_or_zero(left[outcome, :count] ** 2, squares[:count] * squares[outcome])
        statistics = is_free * shares * moments.sizes.sum()
        rows = np.argsort(-statistics, kind="stable")[:most]
        rows = rows[statistics[rows] > least_statistic]
        features = len(self.controls.features)
        by_state, _ = moments.merged(self.states.size).fit(features, self._fitted)
        return Predictors(rows, by_state.among(rows), by_cell.among(np.r_[rows, outcome]))


def outcome_of(episodes: Episodes) -> Array:
    return Variables(episodes, Units.of(episodes)).outcome
