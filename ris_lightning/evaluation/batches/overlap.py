"""The overlap of a whole log, from the sums of its batches."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.checks.overlap import OverlapSummary, mean_beyond_chance
from ris_lightning.checks.slices import (
    Slice,
    SliceScorer,
    clearest,
    step_sums,
    usual_square,
)
from ris_lightning.estimators.diagnostics import EpisodeWeights
from ris_lightning.evaluation.batches.views import View
from ris_lightning.models.binned import Variable
from ris_lightning.models.refits.base import Applied
from ris_lightning.models.refits.counts import Cells
from ris_lightning.tallies import Tally
from ris_lightning.thresholds import MIN_SAMPLE, SAME_PROBABILITY


@dataclass(frozen=True, eq=False)
class OverlapTally(Tally):
    steps: float  # that matter
    shortfall: float
    usual_squares: float
    slices: list[Array]
    by_cell: Array | None  # for counts: the sums of the shortfalls, their squares, and of `reached`

    @classmethod
    def of(
        cls,
        view: View,
        shortfalls: Array,
        reached: Array | None,
        variables: Sequence[Variable],
        counts: Applied | None,
    ) -> "OverlapTally":
        """`shortfalls` (N,) are those of every step, and `reached` marks the steps that matter."""
        cases = view.step_weights
        marks = np.ones(len(shortfalls)) if reached is None else reached
        by_cell = None
        if counts is not None:
            by_cell = counts.moments(np.array([shortfalls, shortfalls**2, marks]))
            reached = None  # its ratios average exactly 1 only over whole contexts
        counted = slice(None) if reached is None else reached
        own = shortfalls if reached is None else shortfalls * reached
        by_step = step_sums(cases, own, reached)
        slices = [each.sums(each.read(view.episodes), by_step) for each in variables]
        steps = float(cases.values[counted].sum())
        squares = steps * usual_square(shortfalls[counted], cases.values[counted])
        return cls(steps, float(cases.sum(own)), squares, slices, by_cell)


@dataclass(frozen=True, eq=False)
class PooledOverlap(OverlapSummary):
    tally: OverlapTally
    weights: EpisodeWeights
    variables: Sequence[Variable]
    cells: Cells | None
    episodes: float
    judged_steps: int
    shortfall: float  # the tally's, had the fit taken one more step
    variance: float  # of that
    design_effect: float
    sample_hole: Slice | None  # the sample was also searched for corners

    @property
    def by_counts(self) -> bool:
        return self.cells is not None

    @cached_property
    def _reached(self) -> Array:
        """Marks the cells of the contexts that the target can reach."""
        assert self.cells is not None and self.tally.by_cell is not None
        return self.cells.by_context(self.tally.by_cell[2]) > 0

    @cached_property
    def steps(self) -> float:  # type: ignore[override]
        return self.tally.steps if self.cells is None else float(self.cells.weights @ self._reached)

    @property
    def episode_length(self) -> float:
        return min(self.steps / self.episodes, self.judged_steps)

    @cached_property
    def _within_cells(self) -> float:
        """The shortfalls' sum of squares. Only a target that looks further varies in a cell."""
        assert self.cells is not None and self.tally.by_cell is not None
        sums, squares, _ = self.tally.by_cell
        return max(float((squares - sums**2 / self.cells.weights) @ self._reached), 0)

    @property
    def holds_the_target(self) -> bool:
        """Whether the fit is counts, and the target sees no more than they do."""
        return self.by_counts and self._within_cells < SAME_PROBABILITY**2 * self.steps

    @cached_property
    def mean_shortfall(self) -> float:
        if self.tally.by_cell is not None:
            total = float(self.tally.by_cell[0] @ self._reached)
            return mean_beyond_chance(total, self._within_cells * self.design_effect, self.steps)
        if self.weights.collapsed:
            return 0.0
        return mean_beyond_chance(self.shortfall, self.variance, self.steps)

    def hole(self) -> Slice | None:
        if self.weights.diagnostics.ess == 0 or (self.by_counts and self.mean_shortfall <= 0):
            return None
        tally = self.tally
        scorer = SliceScorer(tally.steps, tally.usual_squares / tally.steps, self.design_effect)
        found = clearest(map(scorer.worst, self.variables, tally.slices))
        return found or (None if self.by_counts else self.sample_hole)

    def rare_share(self) -> float:
        if self.cells is None or self.tally.by_cell is None:
            return 0.0
        ratios = self.cells.weights - self.tally.by_cell[0]
        return min(
            float(ratios @ (self._reached & (self.cells.visits < MIN_SAMPLE))) / self.steps, 1
        )
