"""Whether a feature holds the reward. The action then seems to change nothing."""

import math
from collections.abc import Iterator

import numpy as np

from ris_lightning.arrays import Array, dense_codes, scaled_below_one, within_groups
from ris_lightning.checks.base import CAUTION, OK, Finding, failed, passed
from ris_lightning.episodes import is_sequential
from ris_lightning.models.behavior.selection.score_test import minus_log_p
from ris_lightning.models.variables import Variables
from ris_lightning.thresholds import (
    MIN_SAMPLE,
    MOST_SHARE,
    NEAR_COPY,
    NOTICEABLE_SHARE,
    ROUNDING,
    SMALL_SAMPLE,
    WARNING_SIGNIFICANCE,
)

CORRELATED_STEPS = 5_000


def check_leakage(variables: Variables, returns: Array) -> Finding:
    """`returns` (m,) are compared too, since an outcome may be copied to every step."""
    episodes = variables.episodes
    rows = np.arange(episodes.steps)[variables.units.single_steps(CORRELATED_STEPS)]
    results = {"reward": episodes.rewards[rows]}
    if is_sequential(episodes):
        results["return"] = returns[np.searchsorted(episodes.offsets, rows, side="right") - 1]
    findings = [
        finding
        for name, result in results.items()
        if len(rows) >= SMALL_SAMPLE and np.ptp(result) > 0
        for finding in _copies_of(name, scaled_below_one(result), variables, rows)
    ]
    gravest = max(findings, key=lambda finding: finding.verdict == CAUTION, default=None)
    return gravest or passed("No feature is a copy of the reward.")


def _copies_of(name: str, result: Array, variables: Variables, rows: Array) -> Iterator[Finding]:
    """A copy follows the result closely, and says nothing more of the action.

    A baseline measure may follow it as closely. But given the result, it differs by action if the
    action has any effect, or was chosen by it.
    """
    episodes = variables.episodes
    actions = _action_groups(episodes.actions[rows])
    result_ranks = _ranks(result)
    for feature, values, drifts in _suspects(variables, rows, result):
        fits = _residuals(values, result), _residuals(_ranks(values), result_ranks)
        residuals = min(fits, key=lambda own: own @ own)
        unexplained = float(residuals @ residuals)
        exact = fits[0] @ fits[0] < ROUNDING
        if not exact and (unexplained > 1 - NEAR_COPY or (drifts and name == "reward")):
            continue
        if unexplained < ROUNDING or not _differs_by(actions, residuals):
            # If the result does not differ by action either, the lift is near 0 both ways.
            matters = unexplained < NOTICEABLE_SHARE or _differs_by(actions, result)
            yield failed(
                CAUTION if matters else OK,
                f"The feature {feature!r} is all but a copy of the {name}. If it came after the "
                "action, the answer is wrong, and its lift is pulled towards 0: take it out of "
                "--obs or --state. If it was known before the action, it is rightly there.",
            )


def _suspects(
    variables: Variables, rows: Array, result: Array
) -> Iterator[tuple[str, Array, bool]]:
    """Each one's name, its values, and whether it drifts slowly, as a system's state does."""
    episodes = variables.episodes
    later = rows[episodes.times[rows] > 0]
    for variable in variables.observed:
        changes = variable.values[later] - variable.values[later - 1]
        both = scaled_below_one(np.r_[variable.values[rows], changes].astype(np.float64))
        values, changes = np.split(both, [len(rows)])
        drifts = len(later) > 0 and np.mean(changes**2) < MOST_SHARE * values.var()
        yield variable.name, values, drifts
    # Over several steps, it is usual for the discrete state alone to fix the reward.
    if episodes.states is not None and not is_sequential(episodes):
        states = dense_codes(episodes.states[rows])
        if (states.max() + 1) * MIN_SAMPLE <= len(rows):
            yield variables.state.name, result - within_groups(states, result), False


def _action_groups(actions: Array) -> Array:
    if actions.ndim == 1:
        return dense_codes(actions)
    return dense_codes((actions[:, :8] > np.median(actions[:, :8], axis=0)).sum(axis=1))


def _ranks(values: Array) -> Array:
    """Ties share their mean rank."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (counts.cumsum() - counts / 2)[places]


def _residuals(feature: Array, result: Array) -> Array:
    """Of a line through the result. Their squares sum to the share of variance that it leaves."""
    feature = feature - feature.mean()
    result = result - result.mean()
    if not feature.any():
        return np.ones(len(feature))
    return (feature - result * (feature @ result) / (result @ result)) / np.linalg.norm(feature)


def _differs_by(groups: Array, values: Array) -> bool:
    between = values - values.mean() - within_groups(groups, values)
    statistic = between @ between / values.var()
    return bool(minus_log_p(statistic, max(groups.max(), 1)) > -math.log(WARNING_SIGNIFICANCE))
