"""How often each action is taken under each policy."""

import math
from collections.abc import Mapping

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.episodes import is_sequential, labels_of
from ris_lightning.estimators.diagnostics import EpisodeWeights
from ris_lightning.estimators.importance import Outcomes
from ris_lightning.estimators.weights import step_log_weights
from ris_lightning.evaluation.checking import Evidence
from ris_lightning.models.behavior.mixture import LOG_WEIGHT_LIMIT
from ris_lightning.origin import Origin
from ris_lightning.policies.scoring import ScoredLog
from ris_lightning.scores import Choices, Scores

Shares = dict[str, dict[str, float]]


def action_shares(evidence: Evidence, trusts_weights: bool) -> Shares:
    """As shares of all steps, undiscounted. Amounts have none."""
    episodes = evidence.context.episodes
    target = evidence.log.target
    weighting = evidence.weighting
    dropout = evidence.context.dropout
    kept = None if dropout is None else dropout.log_factors
    totals = action_totals(evidence.outcomes, target, weighting.policy_log_ratios, kept)
    is_known = are_known(are_exact(evidence.log), trusts_weights, weighting.whole)
    return as_shares(totals, episodes.origin, is_known)


def are_exact(log: ScoredLog) -> bool:
    """Whether the target's shares need no weights."""
    return isinstance(log.target, Choices) and not is_sequential(log.episodes)


def are_known(is_exact: bool, trusts_weights: bool, whole: EpisodeWeights) -> bool:
    """The verdict has not judged the later steps' weights if the discount makes them moot."""
    return is_exact or (trusts_weights and not whole.collapsed)


def action_totals(
    outcomes: Outcomes, target: Scores, log_ratios: Array, log_kept: Array | None
) -> dict[str, Array]:
    """By action, the weight of its steps under the logged policy and under the target.

    `log_ratios` (N,) are of the two policies alone, and `log_kept` makes up for any losses.
    """
    episodes = outcomes.episodes
    if not episodes.discrete:
        return {}
    labels = labels_of(episodes.actions, episodes.action_labels)
    labels = target.labels if isinstance(target, Choices) else labels
    logged = np.bincount(episodes.actions, _reaching(outcomes, log_kept), len(labels))
    weights = _reaching(outcomes, log_ratios if log_kept is None else log_ratios + log_kept)
    if isinstance(target, Choices):
        rows = target.row_of
        by_row = weights if rows is None else np.bincount(rows, weights, len(target.table))
        taken = by_row @ target.table
    else:
        weights = weights * np.exp(log_ratios.clip(max=LOG_WEIGHT_LIMIT))
        taken = np.bincount(episodes.actions, weights, len(labels))
    return dict(zip(labels, np.c_[logged, taken], strict=True))


def as_shares(totals: Mapping[str, Array], origin: Origin | None, is_known: bool) -> Shares:
    """The target's are NaN unless they are known."""
    if not totals:
        return {}
    labels = list(totals)
    names = (origin and origin.action_names) or {}
    named = [names.get(label, label) for label in labels]
    if len(set(named)) == len(labels):
        labels = named
    logged, taken = np.transpose(list(totals.values()))
    taken = taken / taken.sum() if is_known else np.full(len(labels), math.nan)
    shares = zip(labels, (logged / logged.sum()).tolist(), taken.tolist(), strict=True)
    return {
        label: {"logged": ours, "target": its} for label, ours, its in shares if ours or its > 0
    }


def _reaching(outcomes: Outcomes, log_ratios: Array | None) -> Array:
    """(N,) the weight with which each step is reached."""
    episodes = outcomes.episodes
    cases = outcomes.case_weights.repeated(episodes.lengths)
    if log_ratios is None or not is_sequential(episodes):
        return cases.values
    logs = np.roll(step_log_weights(outcomes.blocks, log_ratios), 1)
    logs[episodes.offsets[:-1]] = 0
    return cases.times(np.exp(logs.clip(max=LOG_WEIGHT_LIMIT)))
