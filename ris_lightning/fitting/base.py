"""What every closed-form behavior fit offers."""

from abc import ABC, abstractmethod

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
