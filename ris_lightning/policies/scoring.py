"""Scoring the target and behavior policies on a log, once."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.episodes import Episodes, with_columns
from ris_lightning.errors import InputError
from ris_lightning.policies.base import Policy
from ris_lightning.policies.clone import Clone
from ris_lightning.policies.network import GaussianPolicy, NetworkPolicy
from ris_lightning.policies.predictor import PredictorPolicy
from ris_lightning.policies.torch_module import TorchPolicy
from ris_lightning.progress import notice
from ris_lightning.scores import (
    Amounts,
    Choices,
    Scores,
    column_scores,
    note_ties,
    note_unlogged_actions,
    require_possible,
)

SMALL_CHANCE = 1e-2  # a column that never reaches it is scaled up before it is compared


@dataclass(frozen=True, eq=False)
class ScoredLog:
    episodes: Episodes  # their `target_logp` and `behavior_logp` are those of the scores
    target: Scores
    behavior: Scores | None = None
    # "deterministic" if that was asked for, "sampled" for an agent that also has such a form.
    target_mode: str | None = None
    # Only a simulation may use the policies themselves.
    target_policy: Policy | None = None
    behavior_policy: Policy | None = None


def score(
    episodes: Episodes,
    target: Policy | Scores | None = None,
    behavior: Policy | Scores | None = None,
    deterministic: bool = False,
) -> ScoredLog:
    """A policy takes the place of the log's columns for it."""
    if deterministic and isinstance(target, GaussianPolicy | Clone | PredictorPolicy | TorchPolicy):
        target = target.deterministic()
    of_target = _from_columns(episodes, "target") if target is None else target.score(episodes)
    if of_target is None:
        raise InputError(
            "There is no target policy: the log has no column 'target_prob' or 'target_logp'. "
            "Name its columns with --target-action, --target-probs, --target-prob or "
            "--target-logp, or give --target FILE or --target-always ACTION."
        )
    mode = "sampled" if isinstance(target, NetworkPolicy | Clone) and target.samples else None
    if deterministic:
        if isinstance(of_target, Choices):
            note_ties(of_target)
        of_target = _likeliest(episodes, of_target)
        mode = "deterministic"
    note_unlogged_actions(episodes, of_target)
    columns: dict[str, Any] = {}
    if of_target.log_prob is not episodes.target_logp:
        columns["target_logp"] = of_target.log_prob
        if _differ(episodes.target_logp, of_target.log_prob):
            if target is not None:
                notice("The log's target column is for another policy: it, q and v are set aside.")
            columns |= {"q": None, "v": None}
    of_behavior = _from_columns(episodes, "behavior")
    if behavior is not None:
        of_behavior = behavior.score(episodes)
        columns["behavior_logp"] = require_possible(episodes, of_behavior.log_prob)
        if _differ(episodes.behavior_logp, of_behavior.log_prob):
            notice(
                "The log's behavior column disagrees with the behavior policy, and is set aside."
            )
    episodes = with_columns(episodes, **columns) if columns else episodes
    policies = (own if isinstance(own, Policy) else None for own in (target, behavior))
    return ScoredLog(episodes, of_target, of_behavior, mode, *policies)


def _from_columns(episodes: Episodes, role: str) -> Scores | None:
    logged = getattr(episodes, f"{role}_logp")
    if logged is None:
        return None
    if episodes.origin is not None and role in episodes.origin.distributions:
        whole = column_scores(episodes, episodes.origin.distributions[role])
        # The column may since have been replaced, or made deterministic.
        for scores in (whole, _likeliest(episodes, whole)):
            if np.array_equal(scores.log_prob, logged):
                return scores
    return Scores(log_prob=logged)


def _likeliest(episodes: Episodes, scores: Scores) -> Scores:
    if isinstance(scores, Amounts):
        return scores
    if not isinstance(scores, Choices):
        raise InputError(
            "--target-deterministic needs every action's probability, to find the likeliest. "
            "Give the target with --target or --target-probs."
        )
    return scores.likeliest(episodes)


def _differ(logged: Array | None, computed: Array) -> bool:
    """By more than the rounding of a log's column can explain."""
    if logged is None:
        return False
    shift = min(max(logged.max(), computed.max()) - np.log(SMALL_CHANCE), 0)
    if shift == -np.inf:
        return False
    return not np.allclose(np.exp(logged - shift), np.exp(computed - shift), rtol=1e-2, atol=1e-4)
