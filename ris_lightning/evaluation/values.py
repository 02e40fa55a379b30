"""The q and v behind the doubly robust estimators."""

from ris_lightning.arrays import Array
from ris_lightning.episodes import Episodes, with_columns
from ris_lightning.evaluation.weighting import Weighting
from ris_lightning.models.base import cross_fit
from ris_lightning.models.values.base import TargetedEpisodes
from ris_lightning.models.values.baseline import with_baseline
from ris_lightning.models.values.counts import CountedQ
from ris_lightning.models.values.linear import RewardsByAmount, values_from_table
from ris_lightning.policies.scoring import ScoredLog
from ris_lightning.scores import Choices, Scores


def with_values(log: ScoredLog, q_fit: str, ris: Weighting) -> Episodes:
    """The episodes, with the q and v that `q_fit` names."""
    episodes = log.episodes
    if q_fit == "columns":
        return episodes
    if q_fit == "none":
        return episodes if episodes.q is None else with_columns(episodes, q=None, v=None)
    if q_fit == "baseline":
        return with_baseline(episodes, ris.ratios.context.settings.gamma)
    q, v = _cross_fitted(q_fit, log.target, ris).T
    return with_columns(episodes, q=q, v=v)


def _cross_fitted(q_fit: str, target: Scores, ris: Weighting) -> Array:
    """(N, 2) q and v."""
    context = ris.ratios.context
    settings = context.settings
    units = context.units
    log = TargetedEpisodes(context.episodes, target)
    if q_fit == "counts":
        # With no limit in sight, even the longest episode's last step has a future.
        horizon = context.horizon.closed_at(2 * int(log.lengths.max()))
        return cross_fit(CountedQ(horizon, settings.gamma), log, units.folds())
    if q_fit == "mlp":
        from ris_lightning.models.values.network import NetworkQ  # Lightning is slow to load

        model = NetworkQ(ris.policy_log_ratios, settings.gamma, settings.seed)
        return cross_fit(model, log, units.folds(2))  # each fold costs a network
    assert ris.behavior is not None
    episodes = ris.behavior.with_terms
    if isinstance(target, Choices):
        return values_from_table(ris.behavior.reward_table, episodes, target)
    return cross_fit(RewardsByAmount(episodes), TargetedEpisodes(episodes, target), units.folds())
