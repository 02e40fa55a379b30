"""The log-likelihood of a softmax regression, with its first two derivatives."""

from functools import lru_cache

import numpy as np

from ris_lightning.arrays import Array, pieces
from ris_lightning.models.behavior.design import Design

SINGLE_PRECISION_FROM = 2e9  # multiplications in one Hessian


@lru_cache(maxsize=2)
def _contrasts(actions: int) -> Array:
    return np.linalg.qr(np.ones((actions, 1)), mode="complete")[0][:, 1:]


class Softmax:
    """Arrays are (actions, N), since NumPy is slow to reduce over a short last axis.

    The logits are offset + C W features + Σ_e slope_e direction_e, where C's orthonormal columns
    span the contrasts between actions. The parameters are W, flattened, and then the slopes.
    """

    def __init__(self, design: Design, features: Array) -> None:
        """`features` (p, N) stand in for the design's, and may be in single precision."""
        self.features = features
        self.steps = len(design.targets)
        self.actions = design.outputs
        self.taken = design.targets * self.steps + np.arange(self.steps)  # in a flattened array
        self.offset = None if design.offset is None else np.ascontiguousarray(design.offset.T)
        self.directions = np.ascontiguousarray(design.directions_or_empty.T)
        self.contrasts = _contrasts(self.actions)
        self.weights = (self.actions - 1) * len(self.features)  # how many entries W has
        self.size = self.weights + len(self.directions)

    def correction(self, parameters: Array) -> Array:
        """What the parameters add to the logits."""
        weights = parameters[: self.weights].reshape(self.actions - 1, len(self.features))
        weights = (self.contrasts @ weights).astype(self.features.dtype, copy=False)
        logits = (weights @ self.features).astype(np.float64, copy=False)
        for slope, direction in zip(parameters[self.weights :], self.directions, strict=True):
            logits += slope * direction
        return logits

    def logits(self, parameters: Array) -> Array:
        logits = self.correction(parameters)
        if self.offset is not None:
            logits += self.offset
        return logits

    def pulled_back(self, by_logit: Array) -> Array:
        """A gradient with respect to the logits, as one with respect to the parameters."""
        by_action = by_logit.astype(self.features.dtype, copy=False) @ self.features.T
        weights = self.contrasts.T @ by_action
        return np.concatenate([weights.ravel(), np.tensordot(self.directions, by_logit, 2)])

    def forward(self, parameters: Array) -> tuple[Array, Array]:
        """The logged actions' log-probabilities, and every action's probability."""
        logits = self.logits(parameters)
        logits -= logits.max(axis=0)
        log_prob = logits.ravel()[self.taken]
        totals = np.exp(logits, out=logits).sum(axis=0)
        logits /= totals
        return log_prob - np.log(totals), logits

    def errors(self, probabilities: Array) -> Array:
        """The log-likelihood's slope in each logit."""
        errors = -probabilities
        errors.ravel()[self.taken] += 1
        return errors

    def hessian_times(self, probabilities: Array, shares: Array, vector: Array) -> Array:
        """The Hessian of the mean loss, times a vector."""
        moved = self.correction(vector) * probabilities
        return self.pulled_back((moved - probabilities * moved.sum(axis=0)) * shares)

    def hessian(self, probabilities: Array, shares: Array) -> Array:
        """Σ_n share_n Cᵀ (diag p_n − p_n p_nᵀ) C ⊗ x_n x_nᵀ, and the slopes' rows."""
        width = len(self.features)
        size = self.weights
        if self.actions == 1:  # its probability is 1, whatever the parameters
            return np.zeros((self.size, self.size))
        kind = np.float32 if self.steps * size**2 > SINGLE_PRECISION_FROM else self.features.dtype
        own = np.zeros((self.actions * width, width))
        mixed = np.zeros((size, size))
        for piece in pieces(self.steps, self.actions * width):
            chances = probabilities[:, piece]
            x = self.features[:, piece]
            if self.actions == 2:  # one weight a step is quicker, and loses no digits
                x = x * np.sqrt(2 * chances[0] * chances[1] * shares[piece]).astype(x.dtype)
                mixed -= x @ x.T
                continue
            x = (x * np.sqrt(shares[piece]).astype(x.dtype)).astype(kind, copy=False)
            own += (chances.astype(kind)[:, None] * x).reshape(-1, x.shape[1]) @ x.T
            factors = ((self.contrasts.T @ chances).astype(kind)[:, None] * x).reshape(size, -1)
            mixed += factors @ factors.T
        blocks = own.reshape(self.actions, width, width)
        spread = np.einsum("ak,al,aij->kilj", self.contrasts, self.contrasts, blocks, optimize=True)
        hessian = np.zeros((self.size, self.size))
        hessian[:size, :size] = spread.reshape(size, size) - mixed
        for place in range(size, self.size):
            unit = 1.0 * (np.arange(self.size) == place)
            hessian[place] = hessian[:, place] = self.hessian_times(probabilities, shares, unit)
        return hessian
