"""A fit's predictions, moved by a linear function of some columns. With none, they are its own.

The parameters are a row of coefficients for each output, and then a slope for each direction.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ris_lightning.arrays import Array
from ris_lightning.models.behavior.design import Design
from ris_lightning.models.behavior.selection.score_test import weighted_gram
from ris_lightning.models.behavior.softmax import Softmax

SURPRISING_SHARE = 0.003  # of the chance that each action would have if all were alike
SURPRISE_CURVATURE = 0.25


class Point(NamedTuple):
    """Of n steps. A step's score is its residuals times its columns, and then its `along`."""

    log_prob: Array  # (n,)
    residuals: Array  # (outputs, n)
    along: Array  # (directions, n) the score of the slope along each
    is_surprising: Array | bool = False  # marks the steps that the fit all but rules out


class Likelihood(ABC):
    outputs: int
    directions: int

    @abstractmethod
    def at(self, parameters: Array, columns: Array) -> Point:
        """`columns` are (width, n)."""

    @abstractmethod
    def information(
        self, parameters: Array, columns: Array, weights: Array, rows: Array | slice
    ) -> Array:
        """Fisher's, of these rows."""


class Unmoved(Likelihood):
    """For a fit that has too many outputs for a refit."""

    outputs = 0
    directions = 0

    def __init__(self, log_prob: Array) -> None:
        self.log_prob = log_prob

    def at(self, parameters: Array, columns: Array) -> Point:
        none = np.empty((0, len(self.log_prob)))
        return Point(self.log_prob, none, none)

    def information(
        self, parameters: Array, columns: Array, weights: Array, rows: Array | slice
    ) -> Array:
        return np.empty((0, 0))


class MovedLogits(Likelihood):
    """`logits` are (n, actions), and `directions` (n, actions, e)."""

    def __init__(self, logits: Array, taken: Array, directions: Array | None = None) -> None:
        nothing = np.empty((len(taken), 0))
        self.design = Design(nothing, taken, logits.shape[1], logits, directions)
        self.outputs = logits.shape[1] - 1
        self.directions = self.design.directions_or_empty.shape[2]

    def at(self, parameters: Array, columns: Array) -> Point:
        model = Softmax(self.design, columns)
        log_prob, chances = model.forward(parameters)
        errors = model.errors(chances)
        along = np.einsum("ean,an->en", model.directions, errors)
        return Point(log_prob, model.contrasts.T @ errors, along, self._is_surprising(log_prob))

    def _is_surprising(self, log_prob: Array) -> Array:
        return log_prob < np.log(SURPRISING_SHARE / self.design.outputs)

    def information(
        self, parameters: Array, columns: Array, weights: Array, rows: Array | slice
    ) -> Array:
        model = Softmax(self.design.at(rows), columns[:, rows])
        log_prob, chances = model.forward(parameters)
        # A step that was all but ruled out has no curvature, and would send the fit far off.
        chances += SURPRISE_CURVATURE * self._is_surprising(log_prob) * model.errors(chances)
        return model.hessian(chances, weights[rows])


class _Normal(NamedTuple):
    scores: Array  # (d, n) once moved
    log_prob: Array
    shares: Array | float  # of each step's density, that are not the floor's


class MovedNormal(Likelihood):
    """The (n, d) normal scores of the actions get a mean, and the logarithm of a deviation.

    Any (n,) `log_floor` is added to the density, and a step that it explains does not move the fit.
    """

    directions = 0

    def __init__(self, scores: Array, log_density: Array, log_floor: Array | None = None) -> None:
        self.log_floor = log_floor
        self.scores = np.ascontiguousarray(scores.T)
        self.log_density = log_density
        self.outputs = 2 * len(self.scores)

    def _moves(self, parameters: Array, columns: Array) -> tuple[Array, Array]:
        moves = parameters.reshape(self.outputs, -1).astype(columns.dtype) @ columns
        means, log_stds = np.split(moves.astype(np.float64), 2)
        return means, log_stds.clip(-30, 30)

    def _of_normals(self, means: Array, log_stds: Array, rows: Array | slice) -> _Normal:
        scores = self.scores[:, rows]
        moved = (scores - means) * np.exp(-log_stds)
        own = self.log_density[rows] + ((scores**2 - moved**2) / 2 - log_stds).sum(axis=0)
        if self.log_floor is None:
            return _Normal(moved, own, 1.0)
        log_prob = np.logaddexp(own, self.log_floor[rows])
        return _Normal(moved, log_prob, np.exp(own - log_prob))

    def at(self, parameters: Array, columns: Array) -> Point:
        means, log_stds = self._moves(parameters, columns)
        moved, log_prob, shares = self._of_normals(means, log_stds, slice(None))
        residuals = np.vstack([moved * np.exp(-log_stds), moved**2 - 1]) * shares
        return Point(log_prob, residuals, np.empty((0, len(log_prob))))

    def information(
        self, parameters: Array, columns: Array, weights: Array, rows: Array | slice
    ) -> Array:
        columns = columns[:, rows]
        means, log_stds = self._moves(parameters, columns)
        weights = weights[rows] * self._of_normals(means, log_stds, rows).shares
        of_means = [weighted_gram(columns, weights * np.exp(-2 * own)) for own in log_stds]
        of_spreads = [weighted_gram(columns, 2 * weights)] * len(log_stds)
        return block_diag(*of_means, *of_spreads)
