"""Continuous actions whose spread depends on the state, or whose noise is not normal.

For each dimension, action = mean(x) + exp(spread(x)) z, where z is a mixture of normals.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax, ndtr, ndtri

from ris_lightning.arrays import Array
from ris_lightning.case_weights import CaseWeights
from ris_lightning.models.behavior.base import Residuals
from ris_lightning.models.behavior.design import Design, Prediction, Predictor, RegressionFit
from ris_lightning.models.whitening import Whitening
from ris_lightning.policies.base import HALF_LOG_TWO_PI

# Of a component's log deviation, so that none collapses onto tied values.
COMPONENT_BOUNDS = -3.0, 3.0


class _Point(NamedTuple):
    """The likelihood of every step, at one value of the parameters."""

    log_prob: Array
    noise: Array  # z
    log_std: Array
    by_mean: Array  # the log-likelihood's slopes
    by_spread: Array
    by_shape: Array  # (3 × components, N), or none for one normal


class _Likelihood(NamedTuple):
    """Of one dimension. Its parameters are the mean's, the spread's, and then the mixture's."""

    actions: Array  # (N,)
    means: Array  # (p, N) regressors
    spreads: Array  # (k, N)
    components: int
    shrunken: int  # how many of the last regressors have a penalty
    weights: CaseWeights

    def _split(self, parameters: Array) -> list[Array]:
        return np.split(parameters, [len(self.means), len(self.means) + len(self.spreads)])

    def mixture(self, parameters: Array) -> tuple[Array, Array, Array]:
        """Each component's log share, centre and log deviation, as columns."""
        given = self._split(parameters)[2] if self.components > 1 else np.zeros(3)
        logits, centres, log_stds = given.reshape(3, -1, 1)
        return log_softmax(logits, axis=0), centres, log_stds

    def at(self, parameters: Array) -> _Point:
        of_mean, of_spread, _ = self._split(parameters)
        log_std = (of_spread @ self.spreads).clip(-30, 30)
        precision = np.exp(-log_std)
        noise = (self.actions - of_mean @ self.means) * precision
        log_shares, centres, log_stds = self.mixture(parameters)
        scores = (noise - centres) * np.exp(-log_stds)
        joint = log_shares - log_stds - 0.5 * scores**2
        top = joint.max(axis=0)
        responsibilities = np.exp(joint - top)
        total = responsibilities.sum(axis=0)
        responsibilities /= total
        by_centre = responsibilities * scores * np.exp(-log_stds)
        by_location = by_centre.sum(axis=0)
        by_shape = np.empty((0, len(noise)))
        if self.components > 1:
            by_share = responsibilities - np.exp(log_shares)
            by_width = responsibilities * (scores**2 - 1)
            by_shape = np.vstack([by_share, by_centre, by_width])
        log_prob = top + np.log(total) - log_std - HALF_LOG_TWO_PI
        by_mean = by_location * precision
        return _Point(log_prob, noise, log_std, by_mean, by_location * noise - 1, by_shape)

    def normal_scores(self, parameters: Array, noise: Array) -> Array:
        log_shares, centres, log_stds = self.mixture(parameters)
        below = np.exp(log_shares) * ndtr((noise - centres) * np.exp(-log_stds))
        return ndtri(below.sum(axis=0).clip(1e-12, 1 - 1e-12))

    def _least_squares(self) -> tuple[Array, Array]:
        """The coefficients of the mean, and the residuals."""
        weighted = self.weights.times(self.means)
        gram = weighted @ self.means.T + np.diag(self._is_shrunken)
        of_mean = np.linalg.lstsq(gram, weighted @ self.actions)[0]
        return of_mean, self.actions - of_mean @ self.means

    @property
    def _is_shrunken(self) -> Array:
        return 1.0 * (np.arange(len(self.means)) >= len(self.means) - self.shrunken)

    def penalties(self, size: int) -> Array:
        """The prior's precision for each of so many parameters."""
        noise = self.weights.deviation(self._least_squares()[1]) ** 2 if self.shrunken else 1
        return np.r_[self._is_shrunken / noise, np.zeros(size - len(self.means))]

    def starts(self) -> list[Array]:
        """For a mixture, one start suits humps and skew, and the other suits heavy tails."""
        of_mean, noise = self._least_squares()
        plain = np.r_[of_mean, np.log(noise.std()), np.zeros(len(self.spreads) - 1)]
        if self.components == 1:
            return [plain]
        places = (np.arange(self.components) + 0.5) / self.components
        zeros = np.zeros(self.components)
        side_by_side = np.r_[np.quantile(noise / noise.std(), places), zeros - 0.6]
        nested = np.r_[zeros, 2 * places - 1.2]
        return [np.r_[plain, zeros, shape] for shape in (side_by_side, nested)]

    def maximised(self, start: Array, shares: Array) -> Array:
        from scipy.optimize import minimize  # slow to load

        penalties = self.penalties(len(start)) / self.weights.total
        # The shrunken regressors are far smaller than the others.
        scales = np.ones(len(start))
        places = np.flatnonzero(penalties)
        scales[places] = np.sqrt(np.square(self.means[places]) @ shares + 1 / self.weights.total)

        def loss(scaled: Array) -> tuple[float, Array]:
            parameters = scaled / scales
            point = self.at(parameters)
            by_mean = self.means @ (point.by_mean * shares)
            by_spread = self.spreads @ (point.by_spread * shares)
            gradient = np.r_[by_mean, by_spread, point.by_shape @ shares]
            total = penalties @ parameters**2 / 2 - shares @ point.log_prob
            return float(total), (penalties * parameters - gradient) / scales

        bounds: list[tuple[float | None, float | None]] = [(None, None)] * len(start)
        if self.components > 1:
            bounds[-self.components :] = [COMPONENT_BOUNDS] * self.components
        options = {"gtol": 1e-5, "ftol": 1e-10, "maxiter": 200}
        settings = {"jac": True, "method": "L-BFGS-B", "bounds": bounds, "options": options}
        return minimize(loss, start * scales, **settings).x / scales


class _Dimension:
    def __init__(self, likelihood: _Likelihood, shares: Array) -> None:
        self.likelihood = likelihood
        solutions = [likelihood.maximised(start, shares) for start in likelihood.starts()]
        self.solution = max(solutions, key=lambda found: shares @ likelihood.at(found).log_prob)
        self.point = likelihood.at(self.solution)

    def refitted(self, shares: Array) -> _Point:
        return self.likelihood.at(self.likelihood.maximised(self.solution, shares))

    @cached_property
    def _scores(self) -> tuple[Array, Array]:
        """Each step's score, and the inverse of their Gram matrix."""
        by_mean = self.likelihood.means * self.point.by_mean
        by_spread = self.likelihood.spreads * self.point.by_spread
        scores = np.vstack([by_mean, by_spread, self.point.by_shape])
        information = self.likelihood.weights.times(scores) @ scores.T
        information += np.diag(self.likelihood.penalties(len(scores)))
        return scores, np.linalg.pinv(information, 1e-10, hermitian=True)

    def parameters(self) -> float:
        if not self.likelihood.shrunken:
            return len(self.solution)
        taken_up = self.likelihood.penalties(len(self.solution)) @ np.diag(self._scores[1])
        return len(self.solution) - float(taken_up)

    def explained(self, values: Array) -> Array:
        scores, inverse = self._scores
        return inverse @ (scores @ self.likelihood.weights.times(values)) @ scores


def _spread_features(design: Design) -> Array:
    given = design.spread_features
    return np.empty((len(design.targets), 0)) if given is None else given


@dataclass(frozen=True, eq=False)
class _Shape:
    of_mean: Whitening
    of_spread: Whitening
    components: int
    solutions: tuple[Array, ...] = ()

    def likelihoods(self, design: Design, means: Array, spreads: Array) -> list[_Likelihood]:
        found = []
        shrunken = design.shrunken_columns().T
        for place, actions in enumerate(np.ascontiguousarray(design.targets.T)):
            own = means
            if design.directions is not None:
                own = np.vstack([means, design.directions[:, place].T])
            own = np.vstack([own, shrunken]) if len(shrunken) else own
            found.append(
                _Likelihood(
                    actions, own, spreads, self.components, len(shrunken), design.case_weights
                )
            )
        return found

    def regressors(self, design: Design) -> tuple[Array, Array]:
        return self.of_mean.apply(design.features), self.of_spread.apply(_spread_features(design))

    def __call__(self, design: Design) -> Prediction:
        likelihoods = self.likelihoods(design, *self.regressors(design))
        points = [each.at(own) for each, own in zip(likelihoods, self.solutions, strict=True)]
        log_std = np.column_stack([point.log_std for point in points])
        noise = np.column_stack([point.noise for point in points])
        log_density = np.sum([point.log_prob for point in points], axis=0)
        means = design.targets - noise * np.exp(log_std)
        if self.components == 1:
            return Prediction(means, log_std, log_density, noise)
        scores = map(_Likelihood.normal_scores, likelihoods, self.solutions, noise.T)
        return Prediction(means, None, log_density, np.column_stack(list(scores)))


class ShapedFit(RegressionFit):
    def __init__(self, design: Design, components: int = 1) -> None:
        steps = len(design.targets)
        self._weights = design.case_weights
        shares = self._weights.values / self._weights.total
        of_mean = Whitening.of(design.features, design.weights)
        of_spread = Whitening.of(_spread_features(design), design.weights)
        self.shape = _Shape(of_mean, of_spread, components)
        self.means, self.spreads = self.shape.regressors(design)
        likelihoods = self.shape.likelihoods(design, self.means, self.spreads)
        self.dimensions = [_Dimension(likelihood, shares) for likelihood in likelihoods]
        self.log_scale = design.log_scale
        self.cost = (4e5 + 100 * steps) * design.outputs * components

    def predictor(self) -> Predictor:
        return replace(self.shape, solutions=tuple(each.solution for each in self.dimensions))

    def log_prob(self, multiplicity: Array | None = None) -> Array:
        points = [each.point for each in self.dimensions]
        if multiplicity is not None:
            points = [each.refitted(multiplicity / multiplicity.sum()) for each in self.dimensions]
        return np.sum([point.log_prob for point in points], axis=0) - self.log_scale

    def parameters(self) -> int:
        # A mixture's first share, centre and deviation only repeat what the rest can do.
        redundant = 3 if self.shape.components > 1 else 0
        return round(sum(each.parameters() - redundant for each in self.dimensions))

    def explained(self, values: Array) -> Array:
        return np.sum([each.explained(values) for each in self.dimensions], axis=0)

    def residuals(self) -> dict[str, Residuals]:
        by_mean = np.array([each.point.by_mean for each in self.dimensions])
        by_spread = np.array([each.point.by_spread for each in self.dimensions])
        precision = np.exp([-each.point.log_std for each in self.dimensions])
        information = self._weights.mean((by_mean / precision) ** 2)[:, None]
        spread_information = self._weights.mean(by_spread**2)[:, None]
        return {
            "mean": Residuals(by_mean, information * precision**2, self.means, len(by_mean)),
            "spread": Residuals(by_spread, spread_information, self.spreads, len(by_mean)),
        }

    @cached_property
    def normal_scores(self) -> Array:
        """(d, N) standard normal, if the fit is right."""
        return np.array(
            [d.likelihood.normal_scores(d.solution, d.point.noise) for d in self.dimensions]
        )
