"""Continuous actions whose spread depends on the state, or whose noise is not normal.

For each dimension, action = mean(x) + exp(spread(x)) z, where z is a mixture of normals.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax, ndtr, ndtri

from ris_lightning.arrays import Array
from ris_lightning.models.behavior.base import RegressionFit, Residuals
from ris_lightning.models.behavior.design import Design, whitened_with_intercept
from ris_lightning.policies.base import HALF_LOG_TWO_PI

NARROWEST = -3.0  # a component's least log deviation, so that none collapses onto tied values


class _Parts(NamedTuple):
    log_prob: Array
    noise: Array
    by_mean: Array  # the log-likelihood's slopes at each step
    by_spread: Array
    by_shape: Array  # (3 × components, N), or none for one normal
    precision: Array


class _Dimension:
    """Its parameters: the mean's, the spread's, and each component's logit, centre and spread."""

    def __init__(self, actions: Array, means: Array, spreads: Array, components: int) -> None:
        self.actions, self.means, self.spreads, self.components = (
            actions,
            means,
            spreads,
            components,
        )
        self.cuts = len(means), len(means) + len(spreads)
        line = np.linalg.lstsq(means @ means.T, means @ actions)[0]
        noise = actions - line @ means
        plain = np.r_[line, np.log(noise.std()), np.zeros(len(spreads) - 1)]
        starts = [plain]
        if components > 1:  # one start suits humps and skew, and the other suits heavy tails
            places = (np.arange(components) + 0.5) / components
            side_by_side = np.quantile(noise / noise.std(), places), np.full(components, -0.6)
            nested = np.zeros(components), 2 * places - 1.2
            starts = [np.r_[plain, 0 * places, *shape] for shape in (side_by_side, nested)]
        even = np.full(len(actions), 1 / len(actions))
        solutions = [self.solve(start, even) for start in starts]
        self.solution = max(solutions, key=lambda found: self.parts(found).log_prob.sum())

    def shape(self, parameters: Array) -> tuple[Array, Array, Array]:
        """Each component's log share, centre and log deviation, as columns."""
        given = parameters[self.cuts[1] :] if self.components > 1 else np.zeros(3)
        logits, centres, log_stds = given.reshape(3, -1, 1)
        return log_softmax(logits, axis=0), centres, log_stds

    def parts(self, parameters: Array) -> _Parts:
        line, spread, _ = np.split(parameters, self.cuts)
        log_std = (spread @ self.spreads).clip(-30, 30)
        precision = np.exp(-log_std)
        noise = (self.actions - line @ self.means) * precision
        log_shares, centres, log_stds = self.shape(parameters)
        scores = (noise - centres) * np.exp(-log_stds)
        joint = log_shares - log_stds - 0.5 * scores**2
        top = joint.max(axis=0)
        belonging = np.exp(joint - top)
        total = belonging.sum(axis=0)
        belonging /= total
        by_centre = belonging * scores * np.exp(-log_stds)
        pull = by_centre.sum(axis=0)
        by_shape = np.empty((0, len(noise)))
        if self.components > 1:
            by_share, by_width = belonging - np.exp(log_shares), belonging * (scores**2 - 1)
            by_shape = np.vstack([by_share, by_centre, by_width])
        log_prob = top + np.log(total) - log_std - HALF_LOG_TWO_PI
        return _Parts(log_prob, noise, pull * precision, pull * noise - 1, by_shape, precision)

    def pulled_back(self, parts: _Parts, weights: Array) -> Array:
        by_mean, by_spread = parts.by_mean * weights, parts.by_spread * weights
        return np.r_[self.means @ by_mean, self.spreads @ by_spread, parts.by_shape @ weights]

    def solve(self, start: Array, shares: Array) -> Array:
        from scipy.optimize import minimize  # slow to load

        def loss(parameters: Array) -> tuple[float, Array]:
            parts = self.parts(parameters)
            return -float(shares @ parts.log_prob), -self.pulled_back(parts, shares)

        bounds: list[tuple[float | None, float | None]] = [(None, None)] * len(start)
        if self.components > 1:
            bounds[-self.components :] = [(NARROWEST, 3.0)] * self.components
        options = {"gtol": 1e-5, "ftol": 1e-10, "maxiter": 200}
        return minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x

    @cached_property
    def fitted(self) -> _Parts:
        return self.parts(self.solution)

    @cached_property
    def _scores(self) -> tuple[Array, Array]:
        parts = self.fitted
        scores = np.vstack(
            [self.means * parts.by_mean, self.spreads * parts.by_spread, parts.by_shape]
        )
        return scores, np.linalg.pinv(scores @ scores.T, 1e-10, hermitian=True)

    def explained(self, values: Array) -> Array:
        scores, inverse = self._scores
        return inverse @ (scores @ values) @ scores

    def normal_scores(self) -> Array:
        log_shares, centres, log_stds = self.shape(self.solution)
        below = np.exp(log_shares) * ndtr((self.fitted.noise - centres) * np.exp(-log_stds))
        return ndtri(below.sum(axis=0).clip(1e-12, 1 - 1e-12))


class ShapedFit(RegressionFit):
    def __init__(self, design: Design, spread_features: Array, components: int = 1) -> None:
        self.means = whitened_with_intercept(design.features).T
        self.spreads, self.log_scale = whitened_with_intercept(spread_features).T, design.log_scale
        self.dimensions = [
            _Dimension(
                np.ascontiguousarray(actions),
                self.means
                if design.directions is None
                else np.vstack([self.means, design.directions[:, place].T]),
                self.spreads,
                components,
            )
            for place, actions in enumerate(design.targets.T)
        ]
        self.cost = (4e5 + 100 * len(design.targets)) * design.outputs * components

    def log_prob(self, multiplicity: Array | None = None) -> Array:
        if multiplicity is None:
            parts = [each.fitted for each in self.dimensions]
        else:
            shares = multiplicity / multiplicity.sum()
            parts = [each.parts(each.solve(each.solution, shares)) for each in self.dimensions]
        return np.sum([part.log_prob for part in parts], axis=0) - self.log_scale

    def parameters(self) -> int:
        return sum(len(each.solution) - 3 * (each.components > 1) for each in self.dimensions)

    def explained(self, values: Array) -> Array:
        return np.sum([each.explained(values) for each in self.dimensions], axis=0)

    def residuals(self) -> dict[str, Residuals]:
        by_mean, by_spread, precision = (
            np.array([getattr(each.fitted, name) for each in self.dimensions])
            for name in ("by_mean", "by_spread", "precision")
        )
        information = ((by_mean / precision) ** 2).mean(axis=1, keepdims=True)
        of_spread, free = (by_spread**2).mean(axis=1, keepdims=True), len(by_mean)
        return {
            "mean": Residuals(by_mean, information * precision**2, self.means, free),
            "spread": Residuals(by_spread, of_spread, self.spreads, free),
        }

    def normal_scores(self) -> Array:
        """(d, N) standard normal, if the fit is right."""
        return np.array([each.normal_scores() for each in self.dimensions])
