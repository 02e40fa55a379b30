"""What every closed-form behavior fit offers."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from ris_lightning.arrays import Array


class BehaviorFit(ABC):
    cost: float  # of one refit, in units of one step of a count-based refit
    separated = False  # whether the state alone rules some action out, so the fit is penalised

    @abstractmethod
    def log_prob(self, multiplicity: Array | None = None) -> Array:
        """Fit with each step counted `multiplicity` (N,) times, and score all N logged actions."""

    @abstractmethod
    def parameters(self) -> int:
        """How many numbers the fit is free to choose."""

    @abstractmethod
    def explained(self, values: Array) -> Array:
        """(N,) the projection of (N,) values on the fit's scores: s_tᵀ H⁻¹ Σ_j s_j values_j."""


class Residuals(NamedTuple):
    """The log-likelihood's slope in each output. A term that is missing correlates with it."""

    slopes: Array  # (outputs, N)
    variances: Array  # (outputs, N) or (outputs, 1), if the fit is right
    basis: Array  # (p, N) the terms that the fit already has
    freedom: int  # how many of the outputs vary freely


class RegressionFit(BehaviorFit):
    @abstractmethod
    def residuals(self) -> dict[str, Residuals]:
        """For each part that terms can join: "mean" and, for continuous actions, "spread"."""
