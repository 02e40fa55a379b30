"""A softmax behavior policy, unpenalised unless the classes separate."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.models.behavior.base import Residuals
from ris_lightning.models.behavior.design import Design, DiscreteFit, Prediction, Predictor
from ris_lightning.models.behavior.softmax import Softmax
from ris_lightning.models.whitening import Whitening
from ris_lightning.units import SUMMARY_STEPS, sample_rows

PROBE_RIDGE = 1e-7
SEPARATED_RIDGE = 0.1  # against the summed log-likelihood, on whitened features
EXACT_TOLERANCE = 1e-10  # of the gradient
ROUGH_TOLERANCE = 1e-5  # a resample needs fewer digits
MOST_NEWTON_PARAMETERS = 1_000
MOST_NEWTON_STEPS = 60
LARGE_STEPS = 50_000
Solver = Callable[[Array], Array]  # multiplies by the inverse Hessian


class _Point(NamedTuple):
    parameters: Array
    log_prob: Array
    probabilities: Array
    curvature: tuple[Array, Array] | None = None  # a nearby Hessian's eigenvalues and vectors


@dataclass(frozen=True, eq=False)
class _Logits:
    whitening: Whitening
    parameters: Array

    def __call__(self, design: Design) -> Prediction:
        model = Softmax(design, self.whitening.apply(design.features))
        return Prediction(model.logits(self.parameters).T)


class LogisticFit(DiscreteFit):
    def __init__(self, design: Design) -> None:
        self._whitening = Whitening.of(design.features, design.weights)
        self.model = model = Softmax(design, self._whitening.apply(design.features))
        self.cost = 2e4 + model.steps * model.actions * (4 + len(model.features) / 4)
        total = design.case_weights.total
        self._shares = shares = design.case_weights.values / total
        is_large = model.steps > LARGE_STEPS
        start = self._at(self._from_a_sample(design) if is_large else np.zeros(model.size))
        # If an optimum exists, lifting a faint penalty barely moves it. If not, the logits run off.
        tolerance = ROUGH_TOLERANCE if is_large else EXACT_TOLERANCE
        probe = self._solve(start, shares, PROBE_RIDGE, tolerance)
        self.point = self._solve(probe, shares, 0.0, EXACT_TOLERANCE)
        moved = model.correction(self.point.parameters - probe.parameters)
        self.separated = bool(np.abs(moved[probe.probabilities > 0]).max() > 1)
        self.ridge = SEPARATED_RIDGE / total if self.separated else 0.0
        if self.separated:
            self.point = self._solve(start, shares, self.ridge, EXACT_TOLERANCE)

    def _from_a_sample(self, design: Design) -> Array:
        """A start so near the optimum that one Hessian of the whole log serves every step."""
        sampled = copy(self)
        rows = sample_rows(self.model.steps, SUMMARY_STEPS)
        sampled.model = model = Softmax(design.at(rows), self.model.features[:, rows])
        shares = self._shares[rows] / (self._shares[rows].sum() or 1)
        start = sampled._at(np.zeros(model.size))
        return sampled._solve(start, shares, 1 / model.steps, 100 * ROUGH_TOLERANCE).parameters

    def predictor(self) -> Predictor:
        return _Logits(self._whitening, self.point.parameters)

    def _at(self, parameters: Array) -> _Point:
        return _Point(parameters, *self.model.forward(parameters))

    def _loss(self, point: _Point, shares: Array, ridge: float) -> tuple[float, Array]:
        errors = self.model.errors(point.probabilities)
        errors *= shares
        loss = 0.5 * ridge * point.parameters @ point.parameters - shares @ point.log_prob
        return float(loss), ridge * point.parameters - self.model.pulled_back(errors)

    def _solve(self, point: _Point, shares: Array, ridge: float, tolerance: float) -> _Point:
        """Newton's method, which keeps a Hessian for as long as it serves."""
        if self.model.size > MOST_NEWTON_PARAMETERS:
            return self._solve_without_hessian(point, shares, ridge, tolerance)
        loss, gradient = self._loss(point, shares, ridge)
        curvature = point.curvature
        for _ in range(MOST_NEWTON_STEPS):
            if (slope := np.abs(gradient).max(initial=0)) <= tolerance:
                break
            fresh = curvature is None
            if curvature is None:
                curvature = np.linalg.eigh(self.model.hessian(point.probabilities, shares))
            step = _divided(gradient, curvature, ridge)
            for _ in range(30):
                tried = self._at(point.parameters - step)
                tried_loss, tried_gradient = self._loss(tried, shares, ridge)
                if tried_loss <= loss + 1e-14:
                    point = tried
                    loss = tried_loss
                    gradient = tried_gradient
                    break
                step /= 2
            if np.abs(gradient).max() > slope / 8:  # too slow, so the Hessian is stale
                if fresh and point is not tried:  # no step helps, even with a new one
                    break
                curvature = None
        return point._replace(curvature=curvature)

    def _solve_without_hessian(
        self, point: _Point, shares: Array, ridge: float, tolerance: float
    ) -> _Point:
        from scipy.optimize import minimize  # slow to load

        options = {"gtol": tolerance, "ftol": 0, "maxiter": 2000, "maxcor": 30}
        found = minimize(
            lambda parameters: self._loss(self._at(parameters), shares, ridge),
            point.parameters, jac=True, method="L-BFGS-B", options=options,
        )  # fmt: skip
        return self._at(found.x)

    def log_prob(self, multiplicity: Array | None = None) -> Array:
        if multiplicity is None:
            return self.point.log_prob
        shares = multiplicity / multiplicity.sum()
        return self._solve(self.point, shares, self.ridge, ROUGH_TOLERANCE).log_prob

    def chances(self, rows: Array | slice) -> Array:
        return self.point.probabilities[:, rows]

    def parameters(self) -> int:
        return self.model.size

    @cached_property
    def _errors(self) -> Array:
        return self.model.errors(self.point.probabilities)

    @cached_property
    def _inverse(self) -> Solver:
        model = self.model
        chances = self.point.probabilities
        ridge = self.ridge + 1e-10
        if model.size <= MOST_NEWTON_PARAMETERS:
            nearby = self.point.curvature if model.steps > LARGE_STEPS else None
            curvature = nearby or np.linalg.eigh(model.hessian(chances, self._shares))
            return lambda vector: _divided(vector, curvature, ridge)
        from scipy.sparse.linalg import LinearOperator, cg

        hessian = LinearOperator(
            (model.size, model.size),
            lambda v: model.hessian_times(chances, self._shares, v) + ridge * v,
        )
        return lambda vector: cg(hessian, vector, rtol=1e-3, maxiter=50)[0]

    def explained(self, values: Array) -> Array:
        moments = self.model.pulled_back(self._errors * (values * self._shares))
        return np.einsum("an,an->n", self.model.correction(self._inverse(moments)), self._errors)

    def residuals(self) -> dict[str, Residuals]:
        free = self.model.actions - 1
        shown = slice(1, None) if free == 1 else slice(None)  # of two, each mirrors the other
        chances = self.point.probabilities[shown]
        variances = chances * (1 - chances)
        return {"mean": Residuals(self._errors[shown], variances, self.model.features, free)}


def _divided(vector: Array, curvature: tuple[Array, Array], ridge: float) -> Array:
    """Times the inverse Hessian. A direction in which the likelihood is flat is left alone."""
    values, axes = curvature
    values = np.abs(values) + ridge
    kept = values > 1e-14 * values.max(initial=0)
    return axes[:, kept] @ (vector @ axes[:, kept] / values[kept])
