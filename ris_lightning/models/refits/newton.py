"""Newton's method on all rows, one step a pass, from the fit to a sample."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ris_lightning.arrays import Array
from ris_lightning.models.behavior.selection.score_test import bonferroni_bar, minus_log_p
from ris_lightning.models.refits.base import Further, Refit, Steps
from ris_lightning.models.refits.likelihoods import MovedNormal
from ris_lightning.models.refits.regression import (
    AppliedRegression,
    ColumnLayout,
    NewtonTally,
    Posed,
)

EPISODES_A_PARAMETER = 100  # with fewer, the last columns of the basis are left out
BASIS_PRECISION = 1.0  # of the prior on their coefficients, which keeps a rare level finite
LEAST_CURVATURE = 1e-6  # as a share of the diagonal, since the columns are in single precision
# The information is summed over a subsample of the rows, since it costs far more than the scores.
INFORMED_ROWS_A_PARAMETER = 200
LEAST_INFORMED_SHARE = 0.04
MOST_INFORMATION_WORK = 1.5e12  # multiplications in one pass, which take about half a minute
MOST_SCORE_RATIO = 1.5  # of the squared scores to the information, which is raised to keep to it
SETTLED_SHIFT = 0.2  # in standard errors, the most that further steps could move an estimate
FURTHER_TERMS = ("curves, products or drifts that only the whole log shows",)


class Room(NamedTuple):
    """What memory and time allow."""

    parameters: int
    cells: int  # of a table of counts
    rows: int  # in the log

    @property
    def numbers(self) -> int:
        """So many floats take the memory of those cells."""
        return 12 * self.cells


class _Step(NamedTuple):
    """The last one that was taken."""

    start: Array
    objective: float  # there
    used: Array  # marks the parameters that may move
    information: Array
    damping: float
    design_effect: float  # of the clusters
    weighting_effect: float  # the same, of the sampling weights
    decrement: float = math.inf  # Newton's, which says when to stop


@dataclass(frozen=True, eq=False)
class NewtonRefit(Refit):
    pose: Callable[[Steps], Posed]
    layout: ColumnLayout
    informed_share: float  # of the log's rows, from which the information is summed
    pose_bytes: float  # for one row
    grows: bool  # whether it may use the basis, or only its own columns
    keeps_own: bool  # whether it uses all of those however few the episodes are
    left_out: int  # the fit's own parameters that it has no room for
    point: Array
    step: _Step | None = None
    is_settled: bool = False
    further: Further | None = None
    novelty: float = 0.0  # a χ², of what the basis added

    @classmethod
    def of(
        cls,
        pose: Callable[[Steps], Posed],
        sample: Steps,
        room: Room,
        grows: bool,
        keeps_own: bool = True,
        skipped: int = 0,
    ) -> "NewtonRefit":
        """The first `skipped` columns of the basis are left out."""
        posed = pose(sample)
        likelihood = posed.likelihood
        affordable = max(room.parameters // max(likelihood.outputs, 1) - 1, 0)
        own = min(len(posed.own), affordable)
        basis = slice(skipped, min(len(sample.basis), skipped + affordable - own))
        has_spreads = isinstance(likelihood, MovedNormal)
        layout = ColumnLayout(likelihood.outputs, likelihood.directions, own, basis, has_spreads)
        wanted = max(INFORMED_ROWS_A_PARAMETER * layout.size, LEAST_INFORMED_SHARE * room.rows)
        share = min(wanted, MOST_INFORMATION_WORK / max(layout.size, 1) ** 2) / room.rows
        return cls(
            pose=pose,
            layout=layout,
            informed_share=share,
            pose_bytes=posed.row_bytes,
            grows=grows,
            keeps_own=keeps_own,
            left_out=posed.unmoved + likelihood.outputs * (len(posed.own) - own),
            point=np.zeros(layout.size),
        )

    @property
    def parameters(self) -> int:
        return self.layout.size if self.step is None else int(self.step.used.sum())

    @property
    def row_bytes(self) -> float:
        return self.pose_bytes + 8 * self.layout.width + 80 * self.layout.outputs

    def applied(self, steps: Steps) -> AppliedRegression:
        posed = self.pose(steps)
        return AppliedRegression(steps, posed, self.layout, self.point, self.informed_share)

    def _used(self, episodes: float) -> Array:
        """Marks the parameters that so many effective episodes can settle."""
        layout = self.layout
        if not self.grows:
            return layout.first(1 + layout.own, spread_columns=1)
        affordable = int(episodes / EPISODES_A_PARAMETER / max(layout.outputs, 1))
        fewest = 1 + layout.own if self.keeps_own else 1
        return layout.first(max(affordable, fewest))

    @cached_property
    def _precisions(self) -> Array:
        is_own = self.layout.first(1 + self.layout.own)
        return BASIS_PRECISION * (np.ones(len(is_own)) if self.grows else ~is_own)

    def updated(self, tally: NewtonTally, episodes: float) -> "NewtonRefit":
        objective = tally.log_likelihood - self._precisions @ self.point**2 / 2
        if self.step is not None and not objective >= self.step.objective - 1:  # it overshot
            return replace(self, point=(self.point + self.step.start) / 2, is_settled=False)
        effects = tally.design_effects
        episodes = min(episodes, tally.rows) / effects.of_clusters
        # A direction that few of the informed rows touch has more curvature than they show.
        damping = tally.rows / max(tally.informed_rows, 1) - 1
        used = self._used(episodes) if self.step is None else self.step.used
        # A level that the sample found too rare would otherwise be moved far past its optimum.
        with np.errstate(invalid="ignore"):  # both may have overflowed on a worker
            excess = tally.squared_scores - MOST_SCORE_RATIO * np.diag(tally.information)
        information = tally.information + np.diag(excess.clip(min=0))
        step = _Step(
            self.point,
            objective,
            used,
            information,
            damping,
            effects.of_clusters,
            effects.of_weights,
        )
        gradient = tally.gradient - self._precisions * self.point
        move = self._solved(gradient, step)
        decrement = max(float(move @ gradient) / effects.of_clusters, 0)
        step = step._replace(decrement=decrement)
        is_settled = self._is_settled_by(step, episodes, tally.rows)
        moved = replace(
            self, point=self.point + move, step=step, is_settled=is_settled, further=None
        )
        if self.step is None:
            moved = replace(moved, novelty=self._novelty(gradient, step))
        return replace(moved, further=moved._further(gradient, step, episodes))

    def _is_settled_by(self, step: _Step, episodes: float, rows: int) -> bool:
        # A step leaves an error of about its square, and of its size times the information's error.
        size = math.sqrt(step.decrement / max(episodes, 1))
        noise = math.sqrt(step.used.sum() * step.damping / max(rows, 1))
        if self.step is not None and self.step.decrement > 0:
            noise = max(noise, math.sqrt(step.decrement / self.step.decrement))
        left = size * (size + noise)
        shift = math.sqrt(episodes) * left * (left + noise)
        return shift < SETTLED_SHIFT or step.decrement < SETTLED_SHIFT

    def _novelty(self, gradient: Array, step: _Step) -> float:
        """The χ² of the basis beside the fit's own columns, less what chance could give."""
        own = step._replace(used=step.used & self.layout.first(1 + self.layout.own))
        statistic = self._chi_square(gradient, step) - self._chi_square(gradient, own)
        freedom = int(step.used.sum() - own.used.sum())
        return max(statistic - freedom - 2 * math.sqrt(2 * freedom), 0)

    def _further(self, gradient: Array, step: _Step, episodes: float) -> Further | None:
        """For a fit that the user named: the default one, by Rao's score test."""
        richer = step._replace(used=replace(self, grows=True)._used(episodes))
        freedom = int(richer.used.sum() - step.used.sum())
        if freedom <= 0:
            return None
        statistic = self._chi_square(gradient, richer) - self._chi_square(gradient, step)
        if minus_log_p(max(statistic, 0), freedom) < bonferroni_bar(1):
            return None
        point = richer.start + self._solved(gradient, richer)
        return Further(replace(self, point=point), FURTHER_TERMS)

    def _chi_square(self, gradient: Array, step: _Step) -> float:
        """Rao's score statistic of the parameters that are used, over its design effect."""
        statistic = float(self._solved(gradient, step) @ gradient)
        return statistic / (step.design_effect * step.weighting_effect)

    def _solved(self, vectors: Array, step: _Step) -> Array:
        """(..., P) times the inverse of the information, among the parameters that are used."""
        used = np.flatnonzero(step.used)
        information = step.information[np.ix_(used, used)]
        ridge = LEAST_CURVATURE * np.diag(information).clip(min=1) + step.damping
        information[np.diag_indices(len(used))] += ridge + self._precisions[used]
        found = np.zeros(vectors.shape)
        if len(used):
            factor = _factored(information)
            found[..., used] = cho_solve(factor, vectors[..., used].T, check_finite=False).T
        return found

    def coefficients(self, moments: Array, tally: NewtonTally | None = None) -> Array:
        assert self.step is not None
        step = self.step
        if tally is not None:
            step = step._replace(information=tally.information, damping=0)
        return self._solved(moments, step)

    def last_step(self, scores: Array) -> Array:
        """What one more pass would add to the parameters, from the sum of the steps' scores."""
        return self.coefficients(scores - self._precisions * self.point)


def _factored(information: Array) -> tuple[Array, bool]:
    """Rounding can leave it indefinite, and its diagonal is then raised as little as will do."""
    diagonal = np.diag(np.diag(information))
    for share in (0, *np.logspace(-5, 0, 6)):
        with suppress(np.linalg.LinAlgError):
            return cho_factor(information + share * diagonal, check_finite=False)
    return np.sqrt(diagonal), False
