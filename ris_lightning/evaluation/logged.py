"""What the logged returns say by themselves: their mean, their bounds, and when they are earned."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.case_weights import CaseWeights
from ris_lightning.episodes import Episodes, lost_steps
from ris_lightning.errors import require
from ris_lightning.estimators.contributions import linearise
from ris_lightning.estimators.importance import Outcomes
from ris_lightning.estimators.resampling import resample_fixed
from ris_lightning.estimators.uncertain import UNBOUNDED, Sampling, Uncertain
from ris_lightning.models.dropout import Dropout
from ris_lightning.tallies import Extremes, Tally
from ris_lightning.thresholds import NEGLIGIBLE_SHIFT, ROUNDING
from ris_lightning.units import Units


@dataclass(frozen=True, eq=False)
class ReturnRange(Tally):
    returns: Extremes
    unbounded: int  # episodes whose return need not be within 0 and 1

    @classmethod
    def of(cls, episodes: Episodes, returns: Array) -> "ReturnRange":
        lasts = episodes.offsets[1:] - 1
        whole = ~lost_steps(episodes)[lasts]
        returns = returns[whole] if whole.any() else returns
        # A return that is the sum of several steps' clicks is not held to 1.
        paid_early = np.count_nonzero(np.delete(episodes.rewards, lasts))
        others = np.count_nonzero((returns != 0) & (returns != 1))
        return cls(Extremes.of(returns), int(paid_early + others))

    def sampling(self, units: Units, bounds: tuple[float, float] | None) -> Sampling:
        least = self.returns.least
        most = self.returns.most
        scale = (most - least) or abs(most) or 1.0
        if bounds is None:
            bounds = UNBOUNDED if self.unbounded else (0.0, 1.0)
        require(
            bounds[0] - ROUNDING * scale <= least and most <= bounds[1] + ROUNDING * scale,
            f"--return-range is {bounds[0]:g} to {bounds[1]:g}, but the log's returns run from "
            f"{least:g} to {most:g}.",
        )
        return Sampling(units, bounds, scale)


def stakes_by_step(episodes: Episodes, gamma: float, level: float) -> Array:
    """How far each step's discounted rewards are from a `level`. A finished episode earns 0."""
    weights = CaseWeights.of_steps(episodes)
    squares = weights.by_group(episodes.times, np.square(episodes.rewards - level))
    running = weights.by_group(episodes.times)
    finished = (running[0] - running).clip(min=0)
    deviations = np.sqrt((squares + finished * level**2) / running[0])
    return deviations * gamma ** np.arange(len(squares), dtype=np.float64)


def judged_steps(episodes: Episodes, error: float, gamma: float, level: float) -> int:
    """How many first steps hold all that matters of a discounted return.

    Whatever the weights are after those, an error as large as the rewards' usual distance from the
    `level`, at every later step, would be small beside the least `error` that an estimate can have.
    """
    longest = int(episodes.lengths.max())
    if gamma == 1:
        return longest
    # All steps are pooled, since the target may earn late what the log earned only early.
    usual = math.sqrt(np.mean(stakes_by_step(episodes, 1.0, level) ** 2))
    at_stake = usual * (gamma ** np.arange(longest, dtype=np.float64))[::-1].cumsum()[::-1]
    return max(int((at_stake >= NEGLIGIBLE_SHIFT * error).sum()), 1)


def logged_value(
    episodes: Episodes,
    returns: Array,
    gamma: float,
    dropout: Dropout | None,
    units: Units,
    resamples: int,
) -> Uncertain:
    """The logged policy's mean return, where whole episodes stand in for any that were lost.

    If any were, `episodes` has the logged policy's own q and v.
    """
    cases = units.weights
    if dropout is None:
        mean = float(cases.mean(returns))
        found = Uncertain(mean, cases.influence(returns - mean) / cases.total, cases.effective)
        if not resamples:
            return found
        means = [counts @ returns / counts.sum(axis=1) for counts in units.halves(resamples)]
        return replace(found, draws=np.concatenate(means))
    outcomes = Outcomes(episodes, gamma)
    value, influence = linearise(outcomes, dropout.log_factors, dropout.explained)["wdr"]
    whole_share = 1 - (dropout.episodes + dropout.unseen) / cases.copies
    found = Uncertain(value, influence, whole_share * cases.effective)
    if not resamples:
        return found
    draws = resample_fixed(outcomes, dropout.log_factors, units, resamples)
    return replace(found, draws=draws["wdr"])
