"""The sums that every importance-sampling estimate is made of. Those of two batches can be added.

With w_it = ρ_i0 ⋯ ρ_it, m episodes, returns g_i, and δ_it = r_it − q_it + γ v_i,t+1:

    is    Σ_i w_i,last g_i / m
    pdis  Σ_t γ^t Σ_i w_it r_it / m
    dr    Σ_i v_i0 / m + Σ_t γ^t Σ_i w_it δ_it / m

`wis`, `wpdis` and `wdr` divide each weighted sum by Σ_i w_it in place of m.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ris_lightning.arrays import Array, safe_log
from ris_lightning.estimators.weights import hold_last

WHOLE_EPISODE_ESTIMATORS = ("is", "wis")
DOUBLY_ROBUST_ESTIMATORS = ("dr", "wdr")


@dataclass(frozen=True, eq=False)
class Sums:
    """One row for each resample, over T steps. Weighted sums are in units of exp(shift_t)."""

    gamma: float
    shift: Array  # (T,)
    episodes: Array  # (rows,) m
    mass: Array  # (rows, T) Σ_i w_it
    step_sums: Array  # (1 or 2, rows, T) Σ_i w_it r_it and, given a Q function, Σ_i w_it δ_it
    returns: Array  # (rows,) Σ_i w_i,last g_i
    first_values: Array  # (rows,) Σ_i v_i0

    def __add__(self, other: "Sums") -> "Sums":
        width = max(len(self.shift), len(other.shift))
        shift = np.maximum(hold_last(self.shift, width), hold_last(other.shift, width))
        mass = np.zeros((len(self.episodes), width))
        step_sums = np.zeros((len(self.step_sums), *mass.shape))
        returns = np.zeros(len(self.episodes))
        for part in (self, other):
            own_width = len(part.shift)
            rescale = np.exp(hold_last(part.shift, width) - shift)
            mass += hold_last(part.mass, width) * rescale
            step_sums[..., :own_width] += part.step_sums * rescale[:own_width]
            returns += part.returns * rescale[-1]
        episodes = self.episodes + other.episodes
        first_values = self.first_values + other.first_values
        return Sums(self.gamma, shift, episodes, mass, step_sums, returns, first_values)

    def widened(self, steps: int) -> "Sums":
        """As sums over at least so many steps."""
        width = max(steps, len(self.shift))
        step_sums = np.pad(self.step_sums, ((0, 0), (0, 0), (0, width - len(self.shift))))
        shift, mass = (hold_last(own, width) for own in (self.shift, self.mass))
        return replace(self, shift=shift, mass=mass, step_sums=step_sums)

    @property
    def discounts(self) -> Array:
        return self.gamma ** np.arange(len(self.shift), dtype=np.float64)

    @property
    def log_mass(self) -> Array:
        """(rows, T) log Σ_i w_it, or +inf where there is no weight to divide by."""
        return np.where(self.mass > 0, safe_log(self.mass) + self.shift, np.inf)

    @cached_property
    def step_means(self) -> Array:
        """The step sums over the mass. A step with no weight left adds 0; the verdict says so."""
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.where(self.mass > 0, self.step_sums / self.mass, 0)

    def estimates(self) -> dict[str, Array]:
        """(rows,) for each estimator."""
        discounts = self.discounts
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            scale = np.exp(self.shift)
            plain = self.step_sums @ (scale * discounts) / self.episodes
            normalised = self.step_means @ discounts
            normalised[:, self.mass[:, 0] == 0] = np.nan
            estimates = {
                "is": self.returns * scale[-1] / self.episodes,
                "wis": self.returns / self.mass[:, -1],
                "pdis": plain[0],
                "wpdis": normalised[0],
            }
            if len(self.step_sums) > 1:
                direct = self.first_values / self.episodes
                estimates |= {"dr": direct + plain[1], "wdr": direct + normalised[1]}
        return estimates
