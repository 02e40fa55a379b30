"""Whether the weights are even enough to estimate from."""

import math
from collections.abc import Callable

import numpy as np

from ris_lightning.checks.base import (
    CAUTION,
    UNRELIABLE,
    Finding,
    Findings,
    failed,
    not_judged,
    passed,
)
from ris_lightning.estimators.diagnostics import (
    EpisodeWeights,
    hill_index,
    pareto_k_ceiling,
    pareto_k_limit,
)
from ris_lightning.thresholds import MIN_SAMPLE, MOST_SHARE, SMALL_SAMPLE, SMALL_SHARE
from ris_lightning.units import Units

MEAN_WEIGHT_ERRORS = 3  # fewer than BEYOND_CHANCE, since the check also allows a small share
CLOSER = "Log more episodes, or evaluate a target that is closer to the behavior policy."


def check_effective_episodes(weights: EpisodeWeights) -> Finding:
    ess = weights.diagnostics.ess
    count = weights.copies.copies
    if ess == 0:
        text = "Every weight is 0: each episode has an action that the target would never take."
        return failed(UNRELIABLE, f"{text} {CLOSER}")
    if count < MIN_SAMPLE:
        text = f"The log has only {count} episode(s), too few to estimate from. Log more."
        return failed(UNRELIABLE, text)
    if weights.collapsed:
        return failed(
            UNRELIABLE,
            f"The weights have collapsed onto about {ess:.0f} of the {count:,} episodes, because "
            f"the target differs too much from the behavior policy over this many steps. {CLOSER}",
        )
    if ess < SMALL_SAMPLE:
        text = f"The estimate rests on only about {ess:.0f} effective episodes."
        return failed(CAUTION, f"{text} {CLOSER}")
    return passed("Enough episodes carry the weight.")


def check_tail(weights: EpisodeWeights) -> Finding:
    if weights.collapsed:
        return not_judged("The tail is not judged, since the weights have collapsed.")
    count = weights.copies.copies
    k = weights.diagnostics.pareto_k
    limit = pareto_k_limit(count)
    if k > limit and weights.diagnostics.ess < MOST_SHARE * weights.cases.effective:
        # Weights that bunch on a few values fool Pareto k, but do not span a wide range.
        judged = min(k, hill_index(weights))
        if judged > pareto_k_ceiling(count):
            return failed(
                UNRELIABLE,
                f"The weights have so heavy a tail (Pareto k {k:.2f}, above 1) that most of their "
                f"total belongs to episodes too rare to be in the log. {CLOSER}",
            )
        if judged > limit:
            return failed(
                CAUTION,
                f"The weights have a heavy tail (Pareto k {k:.2f}, above {limit:.2f}): rare "
                f"episodes could move the estimate by more than its interval shows. {CLOSER}",
            )
    return passed("The largest weights do not have a heavy tail.")


def mean_weight_error(weights: EpisodeWeights, units: Units) -> float:
    """The standard error of its logarithm."""
    cases = units.weights
    excess = np.exp(weights.logs - weights.diagnostics.log_mean_weight)
    totals = units.totals(cases.times_root(excess - cases.weighted(np.ones(cases.rows))))
    return math.sqrt(totals @ totals) / cases.total


def check_mean_weight(
    weights: EpisodeWeights, error: Callable[[], float], lacks_actions: bool
) -> Finding:
    if weights.collapsed or lacks_actions:
        return not_judged("The mean weight is not judged, since another check explains it.")
    log_mean = weights.diagnostics.log_mean_weight
    beyond_chance = abs(log_mean) - MEAN_WEIGHT_ERRORS * error()
    if beyond_chance > SMALL_SHARE:
        return failed(
            UNRELIABLE if beyond_chance > -math.log(MOST_SHARE) else CAUTION,
            f"The log of the mean episode weight is {log_mean:.2f}, not 0: the behavior "
            "probabilities are off, or the log lacks episodes the target favours. Check that the "
            "state holds all that the behavior policy saw.",
        )
    return passed("The mean episode weight is near 1.")


def check_whole_episodes(weights: EpisodeWeights, error: Callable[[], float]) -> Findings:
    """For `is` and `wis`, where the verdict has judged only the first steps' weights."""
    return Findings.of(
        {
            "effective_episodes": check_effective_episodes(weights),
            "tail": check_tail(weights),
            "mean_weight": check_mean_weight(weights, error, lacks_actions=False),
        }
    )
