"""What the weights say beyond the mean: hidden causes, the spread of returns, and balance."""

from typing import Any, NamedTuple

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.checks.base import UNRELIABLE, Evidence
from ris_lightning.episodes import offsets_of, rows_of
from ris_lightning.estimators.distribution import return_distribution
from ris_lightning.estimators.sensitivity import Sensitivity
from ris_lightning.evaluation.choice import Candidate
from ris_lightning.models.variables import MOST_LEVELS, Variables
from ris_lightning.reporting.report import Balance, Estimate

MOST_EPISODES, MOST_STEPS = 5_000, 200_000  # enough for a bound, which is rough by nature
CURVE_POINTS = 9


class _Sample(NamedTuple):
    """Each logged feature at a sample of the steps."""

    rows: Array | slice
    names: list[str]
    values: Array  # (features, rows), standardised


def _sample(variables: Variables) -> _Sample:
    rows = variables.units.summary_rows
    own = {v.name: v.values[rows] for v in variables.observed}
    own |= {v.name: v.values for v in variables.sampled_states(rows)}
    own = {name: values for name, values in own.items() if np.ptp(values) > 0}
    values = np.array([(v - v.mean()) / v.std() for v in own.values()])
    return _Sample(rows, list(own), values)


def _sample_of(evidence: Evidence) -> _Sample:
    return evidence.setting.shared.once("sample", lambda: _sample(evidence.setting.variables))


def sensitivity_of(weighted: Candidate, lift: Estimate, decided: bool) -> dict[str, Any]:
    """Γ moves the lift's interval, as it moves `wis`, until the interval reaches 0."""
    evidence = weighted.evidence
    feature, strength = evidence.setting.shared.once("strongest", lambda: _strongest(evidence))
    found: dict[str, Any] = {
        "gamma": None,
        "feature": feature,
        "feature_gamma": strength,
        "curve": [],
    }
    if weighted.findings.verdict == UNRELIABLE or not np.isfinite(lift.low + lift.high):
        return found
    bound = _bound(evidence)
    gamma = bound.gamma_to_move(-(lift.low if lift.low > 0 else lift.high)) if decided else None
    reach = (gamma or bound.gamma_to_move((lift.high - lift.low) / 2)) ** 2
    curve = [
        {"gamma": float(at), "low": lift.low + shifts[0], "high": lift.high + shifts[1]}
        for at in np.geomspace(1, reach, CURVE_POINTS)
        for shifts in [bound.shifts(at)]
    ]
    return found | {"gamma": gamma, "curve": curve}


def _bound(evidence: Evidence) -> Sensitivity:
    episodes, outcomes = evidence.episodes, evidence.setting.outcomes
    chosen = np.flatnonzero(evidence.log_weights > -np.inf)
    steps = int(episodes.lengths[chosen].sum())
    chosen = chosen[
        :: max(len(chosen) // MOST_EPISODES, min(steps // MOST_STEPS, len(chosen) // 500), 1)
    ]
    rows = rows_of(episodes, chosen)
    log_chances = (
        evidence.setting.log.target.log_prob[rows] - evidence.weighting.policy_log_ratios[rows]
    )
    # No hidden cause can shift the first state, so what that predicts is taken out.
    expected = 0 if outcomes.first_values is None else outcomes.first_values[chosen]
    return Sensitivity(
        offsets_of(episodes.lengths[chosen]),
        evidence.log_weights[chosen],
        np.exp(log_chances.clip(max=0)) * episodes.discrete,
        outcomes.returns[chosen] - expected,
    )


def _strongest(evidence: Evidence) -> tuple[str | None, float | None]:
    """The feature whose top or bottom quarter surely moves an action's odds most, and how far."""
    sample, episodes = _sample_of(evidence), evidence.episodes
    if not sample.names:
        return None, None
    actions = episodes.actions[sample.rows]
    if episodes.discrete:
        taken = 1.0 * (actions == np.argsort(-np.bincount(actions))[:MOST_LEVELS, None])
    else:
        taken = 1.0 * (actions > np.median(actions, axis=0)).T
    usual = np.log((taken.sum(axis=1) + 0.5) / ((1 - taken).sum(axis=1) + 0.5))
    strengths = []
    for values in sample.values:
        low, high = np.quantile(values, [0.25, 0.75])
        sides = 1.0 * np.array([values <= low, values >= high if high > low else values > high])
        yes, no = sides @ taken.T + 0.5, sides @ (1 - taken).T + 0.5
        strengths.append((np.abs(np.log(yes / no) - usual) - 2 * np.sqrt(1 / yes + 1 / no)).max())
    place = int(np.argmax(strengths))
    return sample.names[place], float(np.exp(max(strengths[place], 0)))


def returns_of(weighted: Candidate) -> dict[str, dict[str, float]]:
    if weighted.findings.verdict == UNRELIABLE:
        return {"quantiles": {}, "cvar": {}}
    setting = weighted.evidence.setting
    order = setting.shared.once("order of returns", lambda: np.argsort(setting.outcomes.returns))
    return return_distribution(
        setting.outcomes.returns[order], weighted.evidence.log_weights[order]
    )


def balance_of(evidence: Evidence) -> list[Balance]:
    """Each feature's mean where the log agrees with the target, in deviations from its own mean."""
    sample = _sample_of(evidence)
    logs = evidence.setting.log.target.log_prob, evidence.weighting.policy_log_ratios
    before, after = (values[sample.rows] for values in logs)
    if not sample.names or before.max() == -np.inf:
        return []
    means = [np.average(sample.values, 1, np.exp(w - w.max())).tolist() for w in (before, after)]
    return sorted(map(Balance, sample.names, *means), key=lambda row: -abs(row.before))
