"""A value in the learnt dynamics, with its corrections and its range: see docs/methods.md."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.estimators.uncertain import Uncertain
from ris_lightning.models.values.dynamics.calibration import Calibration
from ris_lightning.models.values.dynamics.fitted_q import FittedQ

# The factors were set on the tuning systems of scripts/system_study.py, on published agents, and on
# other logs of the robots than those that are reported.
ERROR_PER_SPREAD = 1.5  # members that learn from one log share much of their error
ERROR_PER_STRAYING = 0.5  # of the yardstick, if every step strayed
REACH = 2.0  # of a range, in errors


@dataclass(frozen=True, eq=False)
class Valuation:
    values: Array  # (members,) the target's
    replays: Array  # (members,) the behavior policy's
    by_start: Array  # (m,) each logged start's influence on the target's
    logged: Uncertain
    calibration: Calibration
    is_noisy: bool
    near: bool  # whether the two policies go to the same places, and so share the model's errors
    strayed: float  # the share of the target's steps that are far from the log
    undrawn: float  # the part of the returns' deviation that is neither explained nor drawn
    yardstick: float  # the gap between the policies, or the returns' deviation if that is larger

    @property
    def replay_miss(self) -> float:
        return float(self.replays.mean() - self.logged.value)

    def estimates(self) -> dict[str, Uncertain]:
        shift = _share(self._replay_variance, self.logged.squared_error) if self.near else 0.0
        trust = 0.0
        # With no noise, the errors are misfit, which a smooth value function prices badly.
        if self.is_noisy:
            trust = _share(self._model_variance(shift), self.calibration.standard_error**2)
        return {
            "rollout": self._estimate(shift=0, trust=0),
            "shifted": self._estimate(shift=1, trust=0),
            "dynamics": self._estimate(shift, trust),
        }

    def _estimate(self, shift: float, trust: float) -> Uncertain:
        """`trust` is the share of the calibration's correction that is made. Of the error that
        this leaves, `shift` is the share that the replay's miss corrects."""
        shifted = (1 - trust) * shift
        value = self.values.mean() + trust * self.calibration.correction
        influence = (1 - shifted) * self.by_start + trust * self.calibration.influence
        variance = (1 - trust) ** 2 * self._model_variance(shift)
        if trust:  # the correction leaves some of the members' luck, and all that it cannot see
            variance += _variance_of_mean(self.values - shift * self.replays)
            variance += (self.calibration.unmatched * self.yardstick) ** 2
        variance += (ERROR_PER_STRAYING * self.strayed * self.yardstick) ** 2
        slack = REACH * math.sqrt(variance)
        return replace(
            self.logged,
            value=float(value) - shifted * self.replay_miss,
            influence=influence + shifted * self.logged.influence,
            slack=(slack, slack),
            draws=None,
        )

    def _model_variance(self, shift: float) -> float:
        variance = _spread_variance(self.values - shift * self.replays)
        # Where held-out steps measure what that can do, as with noisy rewards, it is less.
        variance += ((1 - shift) * min(self.undrawn, self.calibration.standard_error)) ** 2
        if self.calibration.can_judge(self.yardstick):
            error = REACH * self.calibration.standard_error
            variance += max(self.calibration.correction**2 - error**2, 0)
        if self.near:
            return variance + (1 - shift) ** 2 * self._replay_variance
        if self.is_noisy:  # a fault in the noise is seldom local, so the target may meet it too
            variance += max(self.replay_miss**2 - REACH**2 * self.logged.squared_error, 0)
        return variance + shift**2 * self._replay_variance

    @property
    def _replay_variance(self) -> float:
        """The replay shows the model's own error only where it exceeds the logged mean's."""
        beyond_chance = self.replay_miss**2 - self.logged.squared_error
        return max(beyond_chance, _variance_of_mean(self.replays))


def _share(variance: float, of_correction: float) -> float:
    """How much of a noisy correction to make, for an error of this variance."""
    return variance / ((variance + of_correction) or 1)


def _variance_of_mean(values: Array) -> float:
    return float(values.var(ddof=1)) / len(values)


def _spread_variance(values: Array) -> float:
    return ERROR_PER_SPREAD**2 * float(values.var(ddof=1))


def stretched_to_meet(estimate: Uncertain, opinion: FittedQ) -> Uncertain:
    """With its range widened on one side, if need be, until it meets the opinion's own."""
    gap = opinion.value - estimate.value
    errors = float(np.linalg.norm(estimate.influence)) + opinion.standard_error
    needed = abs(gap) - REACH * errors
    below, above = estimate.slack
    slack = (below, max(above, needed)) if gap > 0 else (max(below, needed), above)
    return replace(estimate, slack=slack)
