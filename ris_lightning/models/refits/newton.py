"""Newton's method on all rows, one step a pass, from the fit to a sample."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ris_lightning.arrays import Array, pieces
from ris_lightning.models.behavior.selection.score_test import bonferroni_bar, minus_log_p
from ris_lightning.models.refits.base import Applied, Further, Refit, Steps
from ris_lightning.models.refits.likelihoods import Likelihood, MovedNormal, Point
from ris_lightning.tallies import Tally

EPISODES_A_PARAMETER = 100  # with fewer, the last columns of the basis are left out
BASIS_PRECISION = 1.0  # of the prior on their coefficients, which keeps a rare level finite
LEAST_CURVATURE = 1e-6  # as a share of the diagonal, since the columns are in single precision
INFORMED_ROWS_A_PARAMETER = 200
LEAST_INFORMED_SHARE = 0.04
MOST_INFORMATION_WORK = 1.5e12  # multiplications in one pass, which take about half a minute
MOST_SCORE_RATIO = 1.5
SETTLED_SHIFT = 0.2  # in standard errors, the most that further steps could move an estimate
FURTHER_TERMS = ("curves, products or drifts that only the whole log shows",)


class Posed(NamedTuple):
    """A fit to a sample, on a batch."""

    rows: Array | slice  # the n steps that it is about
    likelihood: Likelihood
    own: Array  # (columns, n) the fit's own regressors, on a scale of about 1
    row_bytes: float = 0  # that posing it needs


class Room(NamedTuple):
    """What memory and time allow."""

    parameters: int
    cells: int  # of a table of counts
    rows: int  # in the log


@dataclass(frozen=True, eq=False)
class NewtonTally(Tally):
    log_likelihood: float
    gradient: Array
    information: Array
    squared_scores: (
        Array  # of all rows, whose mean is the information's diagonal if the fit is right
    )
    rows: int
    informed_rows: int  # those behind the information
    # Of the first residual, by group of clusters: the sums of the weights, and of it weighted.
    by_group: Array | None
    squares: float

    @property
    def design_effect(self) -> float:
        if self.by_group is None or not self.squares:
            return 1.0
        sizes, sums = self.by_group
        centred = sums - sizes * sums.sum() / sizes.sum()
        return max(float(centred @ centred) / self.squares, 1.0)


class _Layout(NamedTuple):
    """The columns are a constant, the fit's own, and then some of the basis."""

    outputs: int
    directions: int
    own: int
    basis: slice
    has_spreads: bool  # whether the second half of the outputs are spreads

    @property
    def width(self) -> int:
        return 1 + self.own + self.basis.stop - self.basis.start

    @property
    def size(self) -> int:
        return self.outputs * self.width + self.directions

    def first(self, columns: int, spread_columns: int | None = None) -> Array:
        """Marks the directions, and the parameters of so many first columns."""
        counts = np.full(self.outputs, columns)
        if self.has_spreads and spread_columns is not None:
            counts[self.outputs // 2 :] = spread_columns
        return np.r_[
            (np.arange(self.width) < counts[:, None]).ravel(), [True] * self.directions
        ].astype(bool)


class _Step(NamedTuple):
    """The last one that was taken."""

    start: Array
    objective: float  # there
    used: Array  # marks the parameters that may move
    information: Array
    damping: float
    design_effect: float
    decrement: float = math.inf  # Newton's, a χ²


@dataclass(frozen=True, eq=False)
class NewtonRefit(Refit):
    pose: Callable[[Steps], Posed]
    layout: _Layout
    informed_share: float  # of the log's rows, from which the information is summed
    pose_bytes: float  # for one row
    grows: bool  # whether it may use the basis, or only its own columns
    keeps_own: bool  # whether it uses all of those however few the episodes are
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
        layout = _Layout(likelihood.outputs, likelihood.directions, own, basis, has_spreads)
        wanted = max(INFORMED_ROWS_A_PARAMETER * layout.size, LEAST_INFORMED_SHARE * room.rows)
        share = min(wanted, MOST_INFORMATION_WORK / max(layout.size, 1) ** 2) / room.rows
        return cls(
            pose,
            layout,
            share,
            posed.row_bytes,
            grows,
            keeps_own,
            np.zeros(layout.size),
        )

    @property
    def parameters(self) -> int:
        return self.layout.size if self.step is None else int(self.step.used.sum())

    @property
    def row_bytes(self) -> float:
        return self.pose_bytes + 8 * self.layout.width + 80 * self.layout.outputs

    def applied(self, steps: Steps) -> "_Applied":
        return _Applied(self, steps)

    def _used(self, episodes: float) -> Array:
        layout = self.layout
        if not self.grows:
            return layout.first(1 + layout.own, spread_columns=1)
        affordable = int(episodes / EPISODES_A_PARAMETER / max(layout.outputs, 1))
        return layout.first(max(affordable, 1 + layout.own * self.keeps_own))

    @cached_property
    def _precisions(self) -> Array:
        is_own = self.layout.first(1 + self.layout.own)
        return BASIS_PRECISION * (np.ones(len(is_own)) if self.grows else ~is_own)

    def updated(self, tally: NewtonTally, episodes: float) -> "NewtonRefit":
        objective = tally.log_likelihood - self._precisions @ self.point**2 / 2
        if self.step is not None and not objective >= self.step.objective - 1:  # it overshot
            return replace(self, point=(self.point + self.step.start) / 2, is_settled=False)
        design_effect = tally.design_effect
        episodes = min(episodes, tally.rows) / design_effect
        # A direction that few of the informed rows touch has more curvature than they show.
        damping = tally.rows / max(tally.informed_rows, 1) - 1
        used = self._used(episodes) if self.step is None else self.step.used
        # A level that the sample found too rare would otherwise be moved far past its optimum.
        excess = tally.squared_scores - MOST_SCORE_RATIO * np.diag(tally.information)
        information = tally.information + np.diag(excess.clip(min=0))
        step = _Step(self.point, objective, used, information, damping, design_effect)
        gradient = tally.gradient - self._precisions * self.point
        move = self._solved(gradient, step)
        decrement = max(float(move @ gradient) / design_effect, 0)
        step = step._replace(decrement=decrement)

        # A step leaves an error of about its square, and of its size times the information's error.
        size = math.sqrt(decrement / max(episodes, 1))
        noise = math.sqrt(used.sum() * damping / max(tally.rows, 1))
        if self.step is not None and self.step.decrement > 0:
            noise = max(noise, math.sqrt(decrement / self.step.decrement))
        left = size * (size + noise)
        is_settled = (
            math.sqrt(episodes) * left * (left + noise) < SETTLED_SHIFT or decrement < SETTLED_SHIFT
        )
        moved = replace(
            self, point=self.point + move, step=step, is_settled=is_settled, further=None
        )
        if self.step is None:
            moved = replace(moved, novelty=self._novelty(gradient, step))
        return replace(moved, further=moved._further(gradient, decrement, episodes))

    def _novelty(self, gradient: Array, step: _Step) -> float:
        """The χ² of the basis beside the fit's own columns, less what chance could give."""
        own = step._replace(used=step.used & self.layout.first(1 + self.layout.own))
        of_own = float(self._solved(gradient, own) @ gradient) / step.design_effect
        freedom = int(step.used.sum() - own.used.sum())
        return max(step.decrement - of_own - freedom - 2 * math.sqrt(2 * freedom), 0)

    def _further(self, gradient: Array, decrement: float, episodes: float) -> Further | None:
        """For a fit that the user named: the default one, by Rao's score test."""
        assert self.step is not None
        richer = self.step._replace(used=replace(self, grows=True)._used(episodes))
        if not (freedom := int(richer.used.sum() - self.step.used.sum())) > 0:
            return None
        move = self._solved(gradient, richer)
        statistic = float(move @ gradient) / richer.design_effect - decrement
        if minus_log_p(max(statistic, 0), freedom) < bonferroni_bar(1):
            return None
        return Further(replace(self, point=richer.start + move), FURTHER_TERMS)

    def _solved(self, vectors: Array, step: _Step) -> Array:
        """(..., P) times the inverse of the information, among the parameters that are used."""
        used = np.flatnonzero(step.used)
        information = step.information[np.ix_(used, used)]
        ridge = LEAST_CURVATURE * np.diag(information).clip(min=1) + step.damping
        information[np.diag_indices(len(used))] += ridge + self._precisions[used]
        found = np.zeros(vectors.shape)
        if len(used):
            factor = cho_factor(information, check_finite=False)
            found[..., used] = cho_solve(factor, vectors[..., used].T, check_finite=False).T
        return found

    def coefficients(self, moments: Array, tally: NewtonTally | None = None) -> Array:
        assert self.step is not None
        step = self.step
        return self._solved(
            moments,
            step if tally is None else step._replace(information=tally.information, damping=0),
        )

    def last_step(self, scores: Array) -> Array:
        """What one more pass would add to the parameters, from the sum of the steps' scores."""
        return self.coefficients(scores - self._precisions * self.point)


class _Applied(Applied):
    def __init__(self, refit: NewtonRefit, steps: Steps) -> None:
        self.refit = refit
        self.steps = steps
        self.rows, self.likelihood, own, _ = refit.pose(steps)
        self.weights = steps.step_weights.values[self.rows]
        layout = refit.layout
        constant = np.ones((1, len(self.weights)))
        parts = constant, own[: layout.own], steps.basis[layout.basis][:, self.rows]
        self.columns = np.vstack(parts, dtype=np.float32)

    @cached_property
    def _point(self) -> Point:
        return self.likelihood.at(self.refit.point, self.columns)

    def _at_every_step(self, values: Array) -> Array:
        if isinstance(self.rows, slice):
            return values
        found = np.zeros((*values.shape[:-1], self.steps.episodes.steps))
        found[..., self.rows] = values
        return found

    @property
    def log_prob(self) -> Array:
        return self._at_every_step(self._point.log_prob)

    def log_prob_under(self, other: Refit) -> Array:
        assert isinstance(other, NewtonRefit)
        return self._at_every_step(self.likelihood.at(other.point, self.columns).log_prob)

    def tally(self) -> NewtonTally:
        weights = self.weights
        chances = self._informing_chances()
        informed = np.flatnonzero(np.diff(np.r_[0.5, chances].cumsum() // 1))
        information = np.zeros((self.refit.layout.size,) * 2)
        if len(informed):
            information = self.likelihood.information(
                self.refit.point, self.columns, weights / chances, informed
            )
        first = weights * self._point.residuals[:1].sum(axis=0)
        by_group = None
        if (groups := self.steps.cluster_groups) is not None:
            by_group = np.array([np.bincount(groups[self.rows], own) for own in (weights, first)])
        gradient = self.moments(np.ones((1, self.steps.episodes.steps)))[0]
        log_likelihood = float(weights @ self._point.log_prob)
        return NewtonTally(
            log_likelihood,
            gradient,
            information,
            self._squared_scores(),
            len(weights),
            len(informed),
            by_group,
            float(first @ first),
        )

    def _informing_chances(self) -> Array:
        """(n,) of each row to count in the information. A rare level or an outlier has more."""
        # A segment's few rows may all be used.
        share = self.refit.informed_share * self.steps.whole_rows / max(len(self.weights), 1)
        own = self.columns[: 1 + self.refit.layout.own]
        leverages = np.einsum("kn,kn->n", own, own).astype(np.float64)
        usual = leverages.mean() if len(leverages) else 1
        chances = (share * (leverages / usual).clip(min=1)).clip(max=1)
        return np.where(self._point.is_surprising, 1, chances)

    def _squared_scores(self) -> Array:
        point = self._point
        squares = (point.residuals**2 * self.weights).astype(np.float32)
        total = np.zeros((len(squares), len(self.columns)))
        for piece in pieces(len(self.weights), len(self.columns)):
            total += squares[:, piece] @ np.square(self.columns[:, piece]).T
        return np.r_[total.ravel(), point.along**2 @ self.weights]

    def moments(self, values: Array) -> Array:
        weighted = values[:, self.rows] * self.weights
        sizes = np.abs(weighted).max(axis=1, keepdims=True, initial=1e-300)  # for single precision
        scaled = (weighted / sizes).astype(np.float32)
        residuals = self._point.residuals.astype(np.float32)
        by_output = [(scaled * own) @ self.columns.T for own in residuals]
        return np.hstack([*(own * sizes for own in by_output), weighted @ self._point.along.T])

    def explained(self, coefficients: Array) -> Array:
        layout = self.refit.layout
        *by_output, slopes = np.split(
            coefficients, layout.width * np.arange(1, layout.outputs + 1), 1
        )
        sizes = np.abs(coefficients).max(axis=1, keepdims=True, initial=1e-300)
        found = slopes / sizes @ self._point.along
        for own, residuals in zip(by_output, self._point.residuals, strict=True):
            found += (own / sizes).astype(np.float32) @ self.columns * residuals
        return self._at_every_step(found * sizes)
