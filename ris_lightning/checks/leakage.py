"""Whether a feature holds the reward. The action then seems to change nothing."""

import math

import numpy as np

from ris_lightning.arrays import Array, dense_codes, within_groups
from ris_lightning.checks.base import CAUTION, Finding, failed, passed
from ris_lightning.episodes import is_sequential
from ris_lightning.models.behavior.selection.score_test import minus_log_p
from ris_lightning.models.variables import Variables
from ris_lightning.thresholds import NEAR_COPY, ROUNDING, SMALL_SAMPLE, WARNING_SIGNIFICANCE
from ris_lightning.units import sample_rows

CORRELATED_STEPS = 5_000


def check_leakage(variables: Variables, returns: Array) -> Finding:
    """`returns` (m,) are compared too, since an outcome may be copied to every step."""
    episodes = variables.episodes
    rows = sample_rows(episodes.steps, CORRELATED_STEPS, variables.units.seed)
    actions = _action_groups(episodes.actions[rows])
    results = {"reward": episodes.rewards[rows]}
    suspects = [variable.at(rows) for variable in variables.observed]
    if is_sequential(episodes):
        results["return"] = np.repeat(returns, episodes.lengths)[rows]
    else:  # over several steps, it is usual for the state alone to fix the reward
        suspects += variables.sampled_states(rows)
    scales = [(name, own, _ranks(own)) for name, own in results.items() if np.ptp(own) > 0]
    for variable in suspects if episodes.steps >= SMALL_SAMPLE else ():
        values = variable.values.astype(np.float64)
        ranks = _ranks(values)
        for name, result, result_ranks in scales:
            if _copies(values, result, actions) or _copies(ranks, result_ranks, actions):
                return failed(
                    CAUTION,
                    f"The feature {variable.name!r} is all but a copy of the {name}. If it came "
                    "after the action, the answer is wrong, and its lift is pulled towards 0: "
                    "take it out of --obs or --state. If it was known before the action, it is "
                    "rightly there.",
                )
    return passed("No feature is a copy of the reward.")


def _action_groups(actions: Array) -> Array:
    if actions.ndim == 1:
        return dense_codes(actions)
    return dense_codes((actions[:, :8] > np.median(actions[:, :8], axis=0)).sum(axis=1))


def _ranks(values: Array) -> Array:
    """Ties share their mean rank."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (counts.cumsum() - counts / 2)[places]


def _copies(feature: Array, result: Array, actions: Array) -> bool:
    """A copy follows the result closely, and says nothing more of the action.

    A baseline measure may follow it as closely. But given the result, it differs by action if the
    action has any effect, or was chosen by it.
    """
    feature = feature - feature.mean()
    result = result - result.mean()
    residuals = feature - result * (feature @ result) / (result @ result)
    total = feature @ feature
    unexplained = residuals @ residuals
    if not unexplained < (1 - NEAR_COPY) * total:
        return False
    if unexplained < ROUNDING * total or actions.max() == 0:
        return True
    by_action = residuals - within_groups(actions, residuals)
    statistic = len(feature) * (by_action @ by_action) / unexplained
    return bool(minus_log_p(statistic, actions.max()) < -math.log(WARNING_SIGNIFICANCE))
