"""How strong a hidden cause would have to be to undo the decision."""

from typing import Any

import numpy as np

from ris_lightning.checks.base import UNRELIABLE
from ris_lightning.episodes import offsets_of, rows_of
from ris_lightning.estimators.sensitivity import Sensitivity
from ris_lightning.evaluation.choice import Candidate
from ris_lightning.reporting.report import Estimate

CURVE_POINTS = 9
# The size of the sample that the bound is taken from.
FEWEST_BOUND_EPISODES = 500
MOST_BOUND_EPISODES = 5_000
MOST_BOUND_STEPS = 200_000


def sensitivity_of(weighted: Candidate, lift: Estimate, decided: bool) -> dict[str, Any]:
    strongest = weighted.evidence.context.feature_sample.strongest
    bound = bound_of(weighted) if np.isfinite(lift.low + lift.high) else None
    return sensitivity_within(bound, strongest, lift, decided)


def sensitivity_within(
    bound: Sensitivity | None,
    strongest: tuple[str | None, float | None],
    lift: Estimate,
    decided: bool,
) -> dict[str, Any]:
    """Γ moves the lift's interval, as it moves `wis`, until the interval reaches 0."""
    feature, strength = strongest
    found: dict[str, Any] = {"gamma": None, "feature": feature, "feature_gamma": strength}
    found["curve"] = []
    if bound is None or not np.isfinite(lift.low + lift.high):
        return found
    if decided:
        found["gamma"] = bound.gamma_to_move(-(lift.low if lift.low > 0 else lift.high))
    reach = (found["gamma"] or bound.gamma_to_move((lift.high - lift.low) / 2)) ** 2
    for gamma in np.geomspace(1, reach, CURVE_POINTS).tolist():
        down, up = bound.shifts(gamma)
        found["curve"].append({"gamma": gamma, "low": lift.low + down, "high": lift.high + up})
    return found


def bound_of(weighted: Candidate) -> Sensitivity | None:
    """From a sample, which is enough for a bound that is rough by nature."""
    if weighted.findings.verdict == UNRELIABLE:
        return None
    evidence = weighted.evidence
    context = evidence.context
    weighting = evidence.weighting
    episodes = context.episodes
    log_weights = weighting.judged.logs
    steps = min(int(MOST_BOUND_EPISODES * episodes.lengths.mean()), MOST_BOUND_STEPS)
    chosen = context.units.sample(steps, FEWEST_BOUND_EPISODES, among=log_weights > -np.inf)
    rows = rows_of(episodes, chosen)
    chances = np.exp(weighting.log_prob[rows].clip(max=0)) * episodes.discrete
    # A hidden cause cannot move a ratio that is fixed at 1, and the discount mutes later steps.
    chances[episodes.times[rows] >= context.judged_steps] = 1
    if (copies := weighting.ratios.copies) is not None:
        chances[copies.steps[rows]] = 1
    # Nor can it shift the first state, so what that predicts is taken out.
    first_values = evidence.outcomes.first_values
    returns = context.returns[chosen] - (0 if first_values is None else first_values[chosen])
    return Sensitivity(offsets_of(episodes.lengths[chosen]), log_weights[chosen], chances, returns)
