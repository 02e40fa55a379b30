"""Whether an unused column predicts both the outcome and the action, or who is lost, on all rows.

A cause that is slight, or confined to one segment, is lost in a sample's noise. Its bias is still
large beside an interval from all rows.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import chdtri

from ris_lightning.arrays import Array, ratio_or_zero
from ris_lightning.episodes import Episodes
from ris_lightning.evaluation.batches.screening import Predictors, Screen, outcome_of
from ris_lightning.evaluation.batches.views import View
from ris_lightning.keys import Draw, parts_of
from ris_lightning.models.refits.within import GroupMoments
from ris_lightning.tallies import Tally
from ris_lightning.thresholds import WARNING_SIGNIFICANCE

SCORE_GROUPS = 128  # of whole units, whose spread gives a variance that allows for any dependence
# In standard errors. It is far below a harmful bias, since a cause may act in only a few rows.
SLIGHTEST_BIAS = 0.05
ACTION, LOSS, OUTCOME = "action", "loss", "outcome"


@dataclass(frozen=True, eq=False)
class ScoreSums(Tally):
    """Of the products of k columns with r residuals."""

    by_group: Array  # (groups, k, r)
    column_squares: Array
    residual_squares: Array
    steps: int

    @classmethod
    def of(cls, columns: Array, residuals: Array, view: View) -> "ScoreSums":
        groups = parts_of(view.batch.keys, SCORE_GROUPS, Draw.GROUP).astype(np.uint8)
        groups = np.repeat(groups, view.episodes.lengths)
        order = np.argsort(groups, kind="stable")
        ends = np.bincount(groups, minlength=SCORE_GROUPS).cumsum()
        weighted = view.step_weights.times(columns)[:, order]
        residuals = residuals[:, order]
        sums = [weighted[:, a:b] @ residuals[:, a:b].T for a, b in pairwise(np.r_[0, ends])]
        column_squares = np.einsum("kn,kn->k", weighted, weighted)
        residual_squares = np.einsum("kn,kn->k", residuals, residuals)
        return cls(np.array(sums), column_squares, residual_squares, len(groups))

    def are_beyond_chance(self, columns: int) -> Array:
        """(k,) when so many were tried. A rare level's few rows may all agree by chance, so the
        variance is never taken to be less than if the steps were independent and alike."""
        variances = np.maximum(np.square(self.by_group).sum(axis=0), self._plain_variances)
        statistics = ratio_or_zero(self.by_group.sum(axis=0) ** 2, variances)
        return statistics.max(axis=1) > _bar(columns * statistics.shape[1])

    @property
    def correlations(self) -> Array:
        """(k,) the largest of each column."""
        squares = ratio_or_zero(self.by_group.sum(axis=0) ** 2, self._plain_variances)
        return np.sqrt(squares.max(axis=1) / self.steps)

    @property
    def _plain_variances(self) -> Array:
        return np.outer(self.column_squares, self.residual_squares) / self.steps


def _bar(tests: int) -> float:
    """For a χ² with one degree of freedom."""
    return float(chdtri(1, WARNING_SIGNIFICANCE / tests))


@dataclass(frozen=True, eq=False)
class ConfounderTest:
    screen: Screen
    predictors: Predictors

    @classmethod
    def of(
        cls, screen: Screen, moments: GroupMoments, metric: str | None, most_numbers: int
    ) -> "ConfounderTest | None":
        """None if no column predicts the outcome. Its sums are at most so many numbers."""
        most = max(most_numbers // (SCORE_GROUPS * (screen.actions.size + 4)), 1)
        predictors = screen.predictors(moments, metric, _bar(len(screen.names)), most)
        return cls(screen, predictors) if len(predictors.rows) else None

    def tally(
        self, view: View, episodes: Episodes, residuals: Mapping[str, Array]
    ) -> dict[str, ScoreSums]:
        """`residuals` are the (r, N) ones of the fits, for ACTION and for LOSS."""
        rows, beyond_state, beyond_action = self.predictors
        numbers = self.screen.numbers(episodes)[rows]
        controls = self.screen.controls.columns(episodes)
        states, cells = self.screen.cells(episodes)
        left = beyond_action.residuals(np.vstack([numbers, outcome_of(episodes)]), controls, cells)
        columns = beyond_state.residuals(numbers, controls, states)
        found = {kind: ScoreSums.of(columns, own, view) for kind, own in residuals.items()}
        return found | {OUTCOME: ScoreSums.of(left[:-1], left[-1:], view)}

    def confounders(self, sums: Mapping[str, ScoreSums], kind: str) -> list[str]:
        """The names of those that predict the outcome, and also this kind of residual."""
        if kind not in sums:
            return []
        names = self.screen.names
        of_fit = sums[kind]
        of_outcome = sums[OUTCOME]
        is_sure = of_fit.are_beyond_chance(len(names)) & of_outcome.are_beyond_chance(len(names))
        biases = of_fit.correlations * of_outcome.correlations * math.sqrt(of_fit.steps)
        rows = self.predictors.rows[is_sure & (biases > SLIGHTEST_BIAS)]
        return list(dict.fromkeys(names[row] for row in np.sort(rows)))
