"""A softmax behavior policy with shrunken blocks of features, and a floor of exploration.

π(a | x) = (1 − ε) softmax(logits)_a + ε / actions
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ris_lightning.arrays import Array, safe_log
from ris_lightning.case_weights import CaseWeights
from ris_lightning.models.behavior.base import Residuals
from ris_lightning.models.behavior.contexts import Coefficients, ContextSoftmax, Regressors, Run
from ris_lightning.models.behavior.design import Design, DiscreteFit, Prediction, Predictor
from ris_lightning.models.binned import MOST_LEVELS
from ris_lightning.models.whitening import Whitening

FREE_VARIANCE = 100.0  # of the prior on a whitened feature, which only keeps a sharp rule finite
FIRST_FLOOR_LOGIT = -2.0
MOST_ITERATIONS = 150
HELD_PROBABILITIES = 4e7  # the most at once
RESIDUAL_CELLS = 5e6


class _Axes(NamedTuple):
    """A block, less what the free features express, on its principal axes. Its prior is unchanged,
    and a diagonal preconditioner then suits it."""

    projection: Array  # (k, free)
    rotation: Array  # (k, k)

    @classmethod
    def of(cls, columns: Array, free: Array, weights: CaseWeights) -> "_Axes":
        weighted = weights.times(columns.T).astype(columns.dtype, copy=False).T
        moments = (free.astype(columns.dtype) @ weighted).T / weights.total
        covariance = columns.T @ weighted / weights.total - moments @ moments.T
        return cls(moments, np.linalg.eigh(covariance)[1].T)

    def apply(self, columns: Array, free: Array) -> Array:
        return self.rotation @ (columns.T - self.projection @ free.astype(columns.dtype))


class _Encoding(NamedTuple):
    whitening: Whitening
    axes: list[_Axes]

    @classmethod
    def of(cls, design: Design) -> "_Encoding":
        whitening = Whitening.of(design.features, design.weights)
        free = whitening.apply(design.features)
        dense = (block.values for block in design.blocks if not block.levels)
        return cls(whitening, [_Axes.of(own, free, design.case_weights) for own in dense])

    def regressors(self, design: Design) -> Regressors:
        steps = len(design.targets)
        free = self.whitening.apply(design.features)
        columns = (block.values for block in design.blocks if not block.levels)
        dense = [axes.apply(own, free) for axes, own in zip(self.axes, columns, strict=True)]
        codes = []
        levels = 0
        for block in design.blocks:
            if block.levels:
                codes.append(block.values + 1 + levels)
                levels += block.levels + 1
        return Regressors(
            np.vstack([free, *dense], dtype=np.result_type(*dense) if dense else free.dtype),
            np.array(codes, np.int64).reshape(-1, steps),
            levels,
            design.offset,
            design.directions_or_empty,
        )

    def block_of_columns(self, design: Design) -> Array:
        """For each column of the weights, its block's place, or −1 if it is free."""
        places = sorted(range(len(design.blocks)), key=lambda at: design.blocks[at].levels > 0)
        blocks = [design.blocks[place] for place in places]
        sizes = [block.levels + 1 if block.levels else block.values.shape[1] for block in blocks]
        return np.repeat([-1, *places], [len(self.whitening.rotation) + 1, *sizes])


def _floored(softmax: Array, floor: float, actions: int) -> Array:
    return (1 - floor) * softmax + floor / actions


@dataclass(frozen=True, eq=False)
class _Logits:
    encoding: _Encoding
    coefficients: Coefficients
    floor: float

    def __call__(self, design: Design) -> Prediction:
        regressors = self.encoding.regressors(design)
        model = ContextSoftmax(regressors, design.targets, design.outputs)
        chances = np.empty((model.steps, model.actions))
        for run in model.runs:
            chances[run.steps] = model.softmax(run, self.coefficients).T[run.contexts]
        return Prediction(safe_log(_floored(chances, self.floor, model.actions)))


class _Point(NamedTuple):
    log_prob: Array  # (N,)
    responsibilities: Array  # (N,) the chance that the softmax, and not the floor, chose the action


class PenalisedFit(DiscreteFit):
    """Its parameters are the weights, the slopes, and last the logit of the floor."""

    def __init__(self, design: Design) -> None:
        self._weights = design.case_weights
        self._encoding = _Encoding.of(design)
        regressors = self._encoding.regressors(design)
        self.model = model = ContextSoftmax(regressors, design.targets, design.outputs)
        self._free = regressors.dense[: len(self._encoding.whitening.rotation) + 1].astype(float)
        self._taken = design.targets
        self._explores = design.explores
        self.cost = 10 * (2e4 + model.steps + model.cells * (4 + model.width / 4))
        self._blocks = self._encoding.block_of_columns(design)
        variances = np.array([*(block.variance for block in design.blocks), FREE_VARIANCE])
        self._precisions = 1 / variances[self._blocks]

        weights = self._weights.values
        shares = (np.bincount(design.targets, weights, model.actions) + 0.1) / weights.sum()
        start = model.zeros()
        if design.offset is None:
            start.weights[:, 0] = np.log(shares) - np.log(shares).mean()
        self._sizes = _column_sizes(regressors, self._weights)
        extras = len(start.slopes) + 1
        curvature = np.outer(shares, self._sizes) + self._precisions
        self._scales = np.sqrt(np.r_[curvature.ravel(), np.full(extras, weights.sum() / 20)])
        self._penalties = np.r_[np.tile(self._precisions, model.actions), np.zeros(extras)]
        self.solution = self._solve(self._packed(start, FIRST_FLOOR_LOGIT), weights)
        self.coefficients, self.floor = self._unpacked(self.solution)
        self._point = self._at(self.solution)

    def _packed(self, coefficients: Coefficients, last: float) -> Array:
        return np.r_[coefficients.weights.ravel(), coefficients.slopes, last]

    def _unpacked(self, parameters: Array) -> tuple[Coefficients, float]:
        weights, slopes = np.split(parameters[:-1], [np.prod(self.model.shape)])
        floor = float(expit(parameters[-1])) if self._explores else 0.0
        return Coefficients(weights.reshape(self.model.shape), slopes), floor

    def _passes(self, parameters: Array) -> Iterator[tuple[Run, Array, _Point]]:
        coefficients, floor = self._unpacked(parameters)
        for run in self.model.runs:
            softmax = self.model.softmax(run, coefficients)
            own = softmax[run.taken, run.contexts].astype(np.float64)
            chances = _floored(own, floor, self.model.actions)
            yield run, softmax, _Point(np.log(chances), (1 - floor) * own / chances)

    def _at(self, parameters: Array) -> _Point:
        found = np.empty((2, self.model.steps))
        for run, _, point in self._passes(parameters):
            found[:, run.steps] = point
        return _Point(*found)

    def _solve(self, start: Array, weights: Array) -> Array:
        from scipy.optimize import minimize  # slow to load

        model = self.model

        def loss(scaled: Array) -> tuple[float, Array]:
            parameters = scaled / self._scales
            floor = self._unpacked(parameters)[1]
            total = 0.5 * self._penalties @ parameters**2
            gradient = model.zeros()
            by_floor = 0.0
            for run, softmax, point in self._passes(parameters):
                own = weights[run.steps]
                total -= own @ point.log_prob
                by_floor += own @ (1 - point.responsibilities - floor)
                errors = model.summed_errors(run, softmax, own * point.responsibilities)
                model.add_pulled_back(gradient, run, errors)
            slope = self._penalties * parameters - self._packed(gradient, by_floor)
            return float(total), slope / self._scales

        # The scaled parameters are about in standard errors, and so is the gradient.
        tolerances = {"gtol": 1e-4, "ftol": 1e-11}
        if model.kind is np.float32:
            tolerances = {"gtol": 0.05, "ftol": 2e-6}
        options = {"maxiter": MOST_ITERATIONS, **tolerances}
        found = minimize(loss, start * self._scales, jac=True, method="L-BFGS-B", options=options)
        return found.x / self._scales

    def predictor(self) -> Predictor:
        return _Logits(self._encoding, self.coefficients, self.floor)

    def log_prob(self, multiplicity: Array | None = None) -> Array:
        if multiplicity is None:
            return self._point.log_prob
        return self._at(self._solve(self.solution, multiplicity)).log_prob

    def _softmaxes(self) -> Iterator[tuple[Run, Array]]:
        if self.model.cells <= HELD_PROBABILITIES:
            return zip(self.model.runs, self._kept, strict=True)
        return ((run, self.model.softmax(run, self.coefficients)) for run in self.model.runs)

    @cached_property
    def _kept(self) -> list[Array]:
        return [self.model.softmax(run, self.coefficients) for run in self.model.runs]

    def chances(self, rows: Array | slice) -> Array:
        wanted, repeats = np.unique(np.arange(self.model.steps)[rows], return_inverse=True)
        places = np.full(self.model.steps, -1)
        places[wanted] = np.arange(len(wanted))
        found = np.empty((self.model.actions, len(wanted)))
        for run, softmax in self._softmaxes():
            own = places[run.steps]
            found[:, own[own >= 0]] = softmax[:, run.contexts[own >= 0]]
        return _floored(found[:, repeats], self.floor, self.model.actions)

    @cached_property
    def _freedoms(self) -> Array:
        """How many parameters each column of the weights counts for."""
        actions = self.model.actions
        chances = np.exp(self._point.log_prob)
        variances = self._weights.by_group(self._taken, 1 - chances, actions) / self._weights.total
        curvature = np.outer(variances * actions / (actions - 1), self._sizes)
        return (curvature / (curvature + self._precisions)).sum(axis=0) * (actions - 1) / actions

    def parameters(self) -> int:
        floors = 1 if self._explores else 0
        return round(self._freedoms.sum()) + len(self.coefficients.slopes) + floors

    def likeliest_variance(self, block: int) -> float:
        """MacKay's update of a block's prior."""
        own = self._blocks == block
        return float(np.square(self.coefficients.weights[:, own]).sum() / self._freedoms[own].sum())

    def _scores_times(self, vector: Array) -> Array:
        """(N,) each step's score, times a vector of parameters."""
        found = np.empty(self.model.steps)
        for run, softmax in self._softmaxes():
            moved = self.model.correction(run, self._unpacked(vector)[0])
            means = np.einsum("an,an->n", moved, softmax)
            found[run.steps] = moved[run.taken, run.contexts] - means[run.contexts]
        return found * self._point.responsibilities

    def _summed_scores(self, values: Array) -> Array:
        total = self.model.zeros()
        weights = self._weights.times(values * self._point.responsibilities)
        for run, softmax in self._softmaxes():
            errors = self.model.summed_errors(run, softmax, weights[run.steps])
            self.model.add_pulled_back(total, run, errors)
        return self._packed(total, 0)

    def explained(self, values: Array) -> Array:
        """With the floor held, and on a huge problem with nothing, which both widen an interval."""
        from scipy.sparse.linalg import LinearOperator, cg  # slow to load

        size = float(np.abs(values).max())
        if self.model.cells > HELD_PROBABILITIES or not 0 < size < np.inf:
            return np.zeros_like(values)

        def hessian_times(scaled: Array) -> Array:
            vector = scaled / self._scales
            information = self._summed_scores(self._scores_times(vector))
            return (information + self._penalties * vector) / self._scales

        hessian = LinearOperator((len(self._scales),) * 2, hessian_times, dtype=np.float64)
        moments = self._summed_scores(values / size) / self._scales
        solution = cg(hessian, moments, rtol=0.03, maxiter=10)[0]
        return size * self._scores_times(solution / self._scales)

    def residuals(self) -> dict[str, Residuals]:
        return {"mean": self._residuals}

    @cached_property
    def _residuals(self) -> Residuals:
        """Of the commonest actions."""
        actions = self.model.actions
        most = 1 if actions == 2 else max(MOST_LEVELS, int(RESIDUAL_CELLS / self.model.steps))
        common = np.argsort(-np.bincount(self._taken, minlength=actions), kind="stable")[:most]
        chances = np.empty((len(common), self.model.steps))
        variances = np.empty_like(chances)
        for run, softmax in self._softmaxes():
            own = softmax[common]
            chances[:, run.steps] = own[:, run.contexts]
            information = own * (1 - own)
            if self.floor:
                # Each action's chance, times the square of the softmax's responsibility for it.
                parts = ((1 - self.floor) * softmax) ** 2 / _floored(softmax, self.floor, actions)
                information = parts[common] * (1 - 2 * own) + own**2 * parts.sum(axis=0)
            variances[:, run.steps] = information.clip(min=0)[:, run.contexts]
        slopes = ((self._taken == common[:, None]) - chances) * self._point.responsibilities
        return Residuals(slopes, variances, self._free, min(len(common), actions - 1))


def _column_sizes(regressors: Regressors, weights: CaseWeights) -> Array:
    """Each one's sum of squares."""
    dense = regressors.dense
    dense = np.einsum("pn,pn->p", dense, weights.times(dense), dtype=np.float64)
    by_level = (weights.by_group(own, size=regressors.levels) for own in regressors.codes)
    return np.r_[dense, sum(by_level, np.zeros(regressors.levels))]
