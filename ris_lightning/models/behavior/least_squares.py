"""A Gaussian behavior policy: the mean by least squares, the deviations from the residuals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.errors import require
from ris_lightning.models.behavior.base import Residuals
from ris_lightning.models.behavior.design import Design, Prediction, Predictor, RegressionFit
from ris_lightning.models.whitening import Whitening
from ris_lightning.policies.base import normal_log_density

LEAST_VARIANCE = 1e-12


def _columns(design: Design, whitening: Whitening) -> Array:
    """The shared regressors, each dimension's own, the shrunken ones and the targets."""
    own = [] if design.directions is None else [design.directions.reshape(len(design.targets), -1)]
    shared = whitening.apply(design.features).T
    return np.hstack([shared, *own, design.shrunken_columns(), design.targets])


def _log_std(residuals: Array, weights: Array | None) -> Array:
    variances = np.average(residuals**2, axis=0, weights=weights)
    return 0.5 * np.log(np.maximum(variances, LEAST_VARIANCE))


@dataclass(frozen=True, eq=False)
class _Gaussian:
    whitening: Whitening
    combination: Array  # (columns, d) turns the columns into residuals
    log_std: Array

    def __call__(self, design: Design) -> Prediction:
        residuals = _columns(design, self.whitening) @ self.combination
        log_density = normal_log_density(residuals, self.log_std)
        scores = residuals * np.exp(-self.log_std)
        return Prediction(design.targets - residuals, self.log_std, log_density, scores)


class GaussianFit(RegressionFit):
    def __init__(self, design: Design) -> None:
        weights = design.weights
        self._weights = design.case_weights
        whitening = Whitening.of(design.features, weights)
        self.columns = _columns(design, whitening)
        self.width = width = 1 + len(whitening.rotation)
        # The places among the columns of each dimension's regressors.
        directions = design.directions_or_empty.shape[2]
        own = width + np.arange(design.outputs * directions).reshape(design.outputs, directions)
        self.shrunken = np.arange(width + own.size, self.columns.shape[1] - design.outputs)
        self.regressors = [np.r_[:width, places, self.shrunken] for places in own]
        self.log_scale = design.log_scale
        steps, columns = self.columns.shape
        self.cost = steps * (2 + columns / 8 + columns**2 / 500)
        combination = self._combination(weights)
        self.noise = self.columns @ combination
        self._fitted = _Gaussian(whitening, combination, _log_std(self.noise, weights))
        require(
            self._fitted.log_std.min() > 0.5 * np.log(LEAST_VARIANCE),
            "The state predicts an action column exactly, so the behavior policy has no density. "
            "Importance sampling needs random actions, and more steps than features.",
        )

    def _combination(self, weights: Array | None) -> Array:
        gram = self._penalised_gram(weights)
        outputs = len(self.regressors)
        combination = np.eye(len(gram))[:, -outputs:]
        for dimension, used in enumerate(self.regressors):
            moments = gram[used, dimension - outputs]
            solution = np.linalg.lstsq(gram[np.ix_(used, used)], moments, rcond=1e-12)[0]
            combination[used, dimension] = -solution
        return combination

    def _penalised_gram(self, weights: Array | None) -> Array:
        """One serves every dimension."""
        columns = self.columns
        if weights is not None:
            rows = np.flatnonzero(weights)
            columns = self.columns[rows]
            columns *= np.sqrt(weights[rows])[:, None]
        gram = columns.T @ columns
        gram[self.shrunken, self.shrunken] += 1
        return gram

    def predictor(self) -> Predictor:
        return self._fitted

    def log_prob(self, multiplicity: Array | None = None) -> Array:
        if multiplicity is None:
            return normal_log_density(self.noise, self._fitted.log_std) - self.log_scale
        residuals = self.columns @ self._combination(multiplicity)
        return normal_log_density(residuals, _log_std(residuals, multiplicity)) - self.log_scale

    def parameters(self) -> int:
        count = sum(len(used) + 1 for used in self.regressors)
        if shrunken := len(self.shrunken):
            count -= round(sum(np.diag(inverse)[-shrunken:].sum() for inverse in self._inverses))
        return count

    @cached_property
    def normal_scores(self) -> Array:
        """(d, N) standard normal, if the fit is right."""
        return np.ascontiguousarray((self.noise * np.exp(-self._fitted.log_std)).T)

    @cached_property
    def _inverses(self) -> list[Array]:
        gram = self._penalised_gram(self._weights.given)
        return [
            np.linalg.pinv(gram[np.ix_(used, used)], 1e-12, hermitian=True)
            for used in self.regressors
        ]

    def explained(self, values: Array) -> Array:
        scores = self.normal_scores
        values = self._weights.times(values)
        moments = (scores * values) @ self.columns
        coefficients = np.zeros_like(moments)
        for dimension, used in enumerate(self.regressors):
            coefficients[dimension, used] = self._inverses[dimension] @ moments[dimension, used]
        spreads = scores**2 - 1
        by_spread = (spreads @ values / self._weights.sum(spreads**2)) @ spreads
        return np.einsum("dn,dn->n", coefficients @ self.columns.T, scores) + by_spread

    def residuals(self) -> dict[str, Residuals]:
        scores = self.normal_scores
        basis = self.columns[:, : self.width].T
        ones = np.ones((len(scores), 1))
        return {
            "mean": Residuals(scores, ones, basis, len(scores)),
            "spread": Residuals(scores**2 - 1, 2 * ones, basis[:1], len(scores)),
        }
