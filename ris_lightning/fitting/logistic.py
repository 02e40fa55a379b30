"""A softmax behavior policy, unpenalised unless the classes separate."""

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.fitting.base import BehaviorFit
from ris_lightning.fitting.design import Design, whitened_with_intercept

PROBE_RIDGE = 1e-7
SEPARATED_RIDGE = 0.1  # against the summed log-likelihood, on whitened features
EXACT, ROUGH = 1e-11, 1e-5  # gradient tolerances: a resample needs fewer digits


class LogisticFit(BehaviorFit):
    """Arrays are (actions, N), since NumPy is slow to reduce over a short last axis."""

    def __init__(self, design: Design) -> None:
        self.features = np.ascontiguousarray(whitened_with_intercept(design.features).T)
        steps, self.actions = len(design.targets), design.outputs
        self.taken = design.targets * steps + np.arange(steps)
        self.offset = 0.0 if design.offset is None else np.ascontiguousarray(design.offset.T)
        directions = design.directions
        if directions is None:
            directions = np.empty((steps, self.actions, 0))
        self.directions = np.ascontiguousarray(directions.T)
        self.cost = 2e4 + steps * self.actions * (4 + len(self.features) / 4)

        # If an optimum exists, lifting a faint penalty barely moves it. If not, the logits run off.
        once = np.ones(steps)
        start = np.zeros(self.actions * len(self.features) + len(self.directions))
        held = self._solve(start, once, PROBE_RIDGE, EXACT)
        self.solution = self._solve(held, once, 0.0, EXACT)
        self.separated = bool(np.abs(self._correction(self.solution - held)).max() > 1)
        self.ridge = SEPARATED_RIDGE / steps if self.separated else 0.0
        if self.separated:
            self.solution = self._solve(start, once, self.ridge, EXACT)

    def _correction(self, parameters: Array) -> Array:
        weights, slopes = np.split(parameters, [self.actions * len(self.features)])
        logits = weights.reshape(self.actions, -1) @ self.features
        for slope, direction in zip(slopes, self.directions, strict=True):
            logits += slope * direction
        return logits

    def _forward(self, parameters: Array) -> tuple[Array, Array]:
        """The logged actions' log-probabilities, and every action's probability."""
        logits = self._correction(parameters) + self.offset
        logits -= logits.max(axis=0)
        odds = np.exp(logits)
        totals = odds.sum(axis=0)
        return logits.ravel()[self.taken] - np.log(totals), odds / totals

    def _solve(self, start: Array, multiplicity: Array, ridge: float, tolerance: float) -> Array:
        from scipy.optimize import minimize  # slow to load, and counts do not need it

        shares = multiplicity / multiplicity.sum()

        def loss_and_gradient(parameters: Array) -> tuple[float, Array]:
            log_prob, errors = self._forward(parameters)
            errors.ravel()[self.taken] -= 1
            errors *= shares
            along = np.tensordot(self.directions, errors, 2)
            gradient = np.concatenate([(errors @ self.features.T).ravel(), along])
            loss = 0.5 * ridge * parameters @ parameters - shares @ log_prob
            return loss, gradient + ridge * parameters

        options = {"gtol": tolerance, "ftol": 0, "maxiter": 2000, "maxcor": 30}
        return minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B", options=options).x

    def log_prob(self, multiplicity: Array | None = None) -> Array:
        if multiplicity is None:
            return self._forward(self.solution)[0]
        return self._forward(self._solve(self.solution, multiplicity, self.ridge, ROUGH))[0]

    def parameters(self) -> int:
        return (self.actions - 1) * len(self.features) + len(self.directions)
