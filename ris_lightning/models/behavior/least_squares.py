"""A Gaussian behavior policy: the mean by least squares, the deviations from the residuals."""

from functools import cached_property

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.errors import require
from ris_lightning.models.behavior.base import RegressionFit, Residuals
from ris_lightning.models.behavior.design import Design, whitened_with_intercept
from ris_lightning.policies.base import normal_log_density

LEAST_VARIANCE = 1e-12


def _mean_squares(residuals: Array, multiplicity: Array) -> Array:
    return multiplicity @ residuals**2 / multiplicity.sum()


class GaussianFit(RegressionFit):
    def __init__(self, design: Design) -> None:
        shared = whitened_with_intercept(design.features)
        steps, width = shared.shape
        own = (
            np.empty((steps, design.outputs, 0)) if design.directions is None else design.directions
        )
        each = own.shape[2]
        # One Gram matrix of these columns serves every action dimension.
        self.columns = np.hstack([shared, own.reshape(steps, -1), design.targets])
        self.regressors = [
            np.r_[:width, width + dimension * each : width + (dimension + 1) * each]
            for dimension in range(design.outputs)
        ]
        self.width = width
        self.log_scale = design.log_scale
        self.cost = steps * (2 + self.columns.shape[1] / 8 + self.columns.shape[1] ** 2 / 500)
        self.noise = self._residuals(self.columns)
        require(
            _mean_squares(self.noise, np.ones(steps)).min() > LEAST_VARIANCE,
            "The state predicts an action column exactly, so the behavior policy has no density. "
            "Importance sampling needs random actions, and more steps than features.",
        )

    def _residuals(self, weighted: Array) -> Array:
        """Every step's residuals, from a fit to the rows `weighted`."""
        gram = weighted.T @ weighted
        outputs = len(self.regressors)
        combination = np.eye(len(gram))[:, -outputs:]
        for dimension, used in enumerate(self.regressors):
            moments = gram[used, dimension - outputs]
            solution = np.linalg.lstsq(gram[np.ix_(used, used)], moments, rcond=1e-12)[0]
            combination[used, dimension] = -solution
        return self.columns @ combination

    def log_prob(self, multiplicity: Array | None = None) -> Array:
        if multiplicity is None:
            multiplicity, residuals = np.ones(len(self.columns)), self.noise
        else:
            counted = np.flatnonzero(multiplicity)
            weighted = self.columns[counted]
            weighted *= np.sqrt(multiplicity[counted])[:, None]
            residuals = self._residuals(weighted)
        variances = np.maximum(_mean_squares(residuals, multiplicity), LEAST_VARIANCE)
        return normal_log_density(residuals, 0.5 * np.log(variances)) - self.log_scale

    def parameters(self) -> int:
        return sum(len(used) + 1 for used in self.regressors)

    def normal_scores(self) -> Array:
        """(d, N) standard normal, if the fit is right."""
        return self._scores

    @cached_property
    def _scores(self) -> Array:
        return np.ascontiguousarray((self.noise / np.sqrt((self.noise**2).mean(axis=0))).T)

    @cached_property
    def _inverses(self) -> list[Array]:
        gram = self.columns.T @ self.columns
        return [np.linalg.pinv(gram[np.ix_(used, used)], 1e-12, True) for used in self.regressors]

    def explained(self, values: Array) -> Array:
        scores, lines = self._scores, np.zeros((len(self.regressors), self.columns.shape[1]))
        moments = (scores * values) @ self.columns
        for dimension, used in enumerate(self.regressors):
            lines[dimension, used] = self._inverses[dimension] @ moments[dimension, used]
        spreads = scores**2 - 1
        by_spread = (spreads @ values / np.einsum("dn,dn->d", spreads, spreads)) @ spreads
        return np.einsum("dn,dn->n", lines @ self.columns.T, scores) + by_spread

    def residuals(self) -> dict[str, Residuals]:
        scores, basis = self._scores, self.columns[:, : self.width].T
        ones = np.ones((len(scores), 1))
        return {
            "mean": Residuals(scores, ones, basis, len(scores)),
            "spread": Residuals(scores**2 - 1, 2 * ones, basis[:1], len(scores)),
        }
