"""The target less the logged policy, and what follows from that."""

import math
from dataclasses import replace

import numpy as np

from ris_lightning.arrays import within_groups
from ris_lightning.checks.base import UNRELIABLE
from ris_lightning.checks.estimate import floored_error
from ris_lightning.estimators.uncertain import UNBOUNDED, Sampling, Uncertain
from ris_lightning.evaluation.checking import Evidence
from ris_lightning.models.behavior.counts import CountFit
from ris_lightning.models.behavior.mixture import EpisodeMixture
from ris_lightning.models.behavior.selection.hints import Gain
from ris_lightning.reporting.report import Estimate
from ris_lightning.thresholds import BEYOND_CHANCE, SAME_PROBABILITY

BETTER = "better"
WORSE = "worse"
UNCLEAR = "unclear"
FOR_POWER = (1.96 + 0.84) / 1.96  # so that the interval excludes 0 four times in five
MOST_EPISODES_NAMED = 1e10


def difference(
    first: Uncertain, second: Uncertain, sampling: Sampling, level: float = 0.95
) -> Estimate:
    gap = first - second
    return Estimate(gap.value, *replace(sampling, bounds=UNBOUNDED).interval(gap, level))


def is_away_from_zero(estimate: Uncertain, sampling: Sampling) -> bool:
    """Whether it is fit to divide by."""
    error = floored_error(estimate, sampling)
    return abs(estimate.value) > BEYOND_CHANCE * error + max(estimate.slack)


def relative_lift(
    lift: Estimate, estimate: Uncertain, logged: Uncertain, sampling: Sampling
) -> Estimate:
    """The lift over the size of the logged value, if that is clearly not 0.

    Each end is a step towards Fieller's, so the interval holds 0 just when the lift's does.
    """
    if not is_away_from_zero(logged, sampling):
        return Estimate(math.nan)
    size = logged * math.copysign(1, logged.value)
    if math.isnan(lift.low):
        return Estimate(lift.value / size.value)
    gap = estimate - logged
    ends = []
    for side, end in enumerate((lift.low, lift.high)):
        margin = sampling.margins(gap - size * (end / size.value))[side]
        refined = lift.value + (margin if side else -margin)
        ends.append((refined if refined * end > 0 else end) / size.value)
    return Estimate(lift.value / size.value, *ends)


def target_may_be_the_logger(evidence: Evidence) -> bool:
    """Whether the log cannot rule that out, so that it cannot rule out a lift of 0 either.

    A term of the logger's that is too slight to find biases a lift only a little. But a target so
    near the fit has so narrow an interval that the bias would show as a decision.
    """
    target_logp = evidence.log.target.log_prob
    if evidence.log.behavior is not None:
        return np.allclose(
            target_logp, evidence.log.behavior.log_prob, rtol=0, atol=SAME_PROBABILITY
        )
    selection = evidence.selection
    if selection is None or target_logp.min() == -np.inf:
        return False
    fit = selection.fit
    # A fit whose class holds the target has missed no term of it.
    if isinstance(fit, EpisodeMixture):
        return False
    if (
        isinstance(fit, CountFit)
        and np.ptp(within_groups(fit.cells, target_logp)) < SAME_PROBABILITY
    ):
        return False
    return Gain.of(fit, target_logp, evidence.context.units).is_by_chance


def decide(lift: Estimate, verdict: str, minimize: bool) -> str:
    if verdict == UNRELIABLE or not (lift.low > 0 or lift.high < 0):
        return UNCLEAR
    return BETTER if (lift.low > 0) != minimize else WORSE


def episodes_needed(lift: Estimate, episodes: int) -> int | None:
    """How many would settle a lift of this size, to two digits."""
    margin = lift.value - lift.low if lift.value > 0 else lift.high - lift.value
    if not abs(lift.value) * math.sqrt(MOST_EPISODES_NAMED / episodes) > FOR_POWER * margin:
        return None
    return int(float(f"{episodes * (FOR_POWER * margin / lift.value) ** 2:.2g}"))
