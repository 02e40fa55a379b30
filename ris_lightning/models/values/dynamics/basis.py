"""Random Fourier features of a situation and an action, and ridge regression on them."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ris_lightning.arrays import Array, pieces
from ris_lightning.models.values.dynamics.transitions import FURTHEST_INPUT, Transitions

WAVES = 400
LENGTH_SCALES = 0.5, 1.0, 2.0  # of the waves, in deviations, for each root of the dimension
INTERCEPT_PENALTY = 1e-3  # a constant would otherwise leak away over many steps
RIDGE = 3.0


class Basis:
    def __init__(self, log: Transitions) -> None:
        self.log = log
        self.dimension = dimension = log.situations.shape[1] + log.acted.shape[1]
        rng = np.random.default_rng(log.units.seed)
        lengths = np.resize(LENGTH_SCALES, WAVES) * dimension**0.5
        self.frequencies = (rng.normal(size=(dimension, WAVES)) / lengths).astype(np.float32)
        self.phases = rng.uniform(0, 2 * np.pi, WAVES).astype(np.float32)
        self.size = 1 + dimension + WAVES

    def __call__(self, situations: Array, acted: Array | None = None) -> Array:
        """(rows, size). Without actions, it is a basis for functions of the situation."""
        points = np.zeros((len(situations), self.dimension), dtype=np.float32)
        points[:, : situations.shape[1]] = self.log.scaled(situations)
        if acted is not None:
            points[:, situations.shape[1] :] = acted.clip(-FURTHEST_INPUT, FURTHEST_INPUT)
        waves = np.cos(points @ self.frequencies + self.phases) * (2 / WAVES) ** 0.5
        constant = np.ones((len(points), 1), dtype=np.float32)
        return np.hstack([constant, points / self.dimension**0.5, waves])

    def logged(self, rows: Array) -> Array:
        return self(self.log.situations[rows], self.log.acted[rows])


class Ridge:
    """On some rows, whose features are made a piece at a time so that they are never all held."""

    def __init__(
        self,
        features: Callable[[Array], Array],
        rows: Array,
        weights: Array,
        penalty: float = RIDGE,
    ) -> None:
        """`weights` is indexed by the row numbers."""
        self.features = features
        self.rows = rows
        self.weights = weights
        gram = self._moments(None)
        penalties = np.full(len(gram), penalty)
        penalties[0] = INTERCEPT_PENALTY
        self._factor = cho_factor(gram + np.diag(penalties))

    def pieces(self) -> Iterator[tuple[Array, Array]]:
        """Some of the rows, and their features."""
        for piece in pieces(len(self.rows) or 1):  # an empty piece still shows the shapes
            yield self.rows[piece], self.features(self.rows[piece])

    def solve(self, moments: Array) -> Array:
        return cho_solve(self._factor, moments, check_finite=False)

    def fit(self, outcomes: Callable[[Array], Array]) -> Array:
        """The coefficients, for outcomes that are given by row numbers."""
        return self.solve(self._moments(outcomes))

    def _moments(self, outcomes: Callable[[Array], Array] | None) -> Array:
        total = np.zeros(())
        for rows, features in self.pieces():
            weighted = features.T * self.weights[rows]
            total = total + weighted @ (features if outcomes is None else outcomes(rows))
        return total
