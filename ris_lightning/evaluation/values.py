"""The q and v behind the doubly robust estimators."""

import numpy as np

from ris_lightning.episodes import Episodes, with_columns
from ris_lightning.evaluation.context import LogContext
from ris_lightning.evaluation.weighting import Weighting
from ris_lightning.models.base import CrossFitted, cross_fitted
from ris_lightning.models.values.base import TargetedEpisodes
from ris_lightning.models.values.baseline import with_baseline
from ris_lightning.models.values.counts import CountedQ
from ris_lightning.models.values.stack.options import options_of
from ris_lightning.models.values.stack.values import StackedQ
from ris_lightning.policies.scoring import ScoredLog
from ris_lightning.progress import working
from ris_lightning.scores import Normals, Scores, is_whole

FittedQ = CrossFitted[TargetedEpisodes]


def with_values(log: ScoredLog, q_fit: str, ris: Weighting) -> tuple[Episodes, FittedQ | None]:
    """The episodes, with the q and v that `q_fit` names; and any fits that gave those."""
    episodes = log.episodes
    if q_fit == "columns":
        return episodes, None
    if q_fit == "none":
        return episodes if episodes.q is None else with_columns(episodes, q=None, v=None), None
    if q_fit == "baseline":
        return with_baseline(episodes, ris.ratios.context.settings.gamma), None
    fitted = _cross_fitted(q_fit, log.target, ris)
    q, v = fitted.predictions.T
    return with_columns(episodes, q=q, v=v), fitted


def _cross_fitted(q_fit: str, target: Scores, ris: Weighting) -> FittedQ:
    context = ris.ratios.context
    settings = context.settings
    units = context.units
    log = TargetedEpisodes(context.episodes, target)
    if q_fit == "counts":
        # With no limit in sight, even the longest episode's last step has a future.
        horizon = context.horizon.closed_at(2 * int(log.lengths.max()))
        stand_ins = None if context.dropout is None else context.dropout.stand_ins_for_unseen()
        model_of_counts = CountedQ(horizon, settings.gamma, stand_ins=stand_ins)
        return cross_fitted(model_of_counts, log, units)
    if q_fit == "mlp":
        from ris_lightning.models.values.network import NetworkQ  # Lightning is slow to load

        model = NetworkQ(ris.policy_log_ratios, settings.gamma, settings.seed)
        return cross_fitted(model, log, units, folds=2)  # each fold costs a network
    with working("Fitting the Q function", context.is_slow):
        return _stacked(target, context).cross_fitted(options_of(context.episodes, target, units))


def _stacked(target: Scores, context: LogContext) -> StackedQ:
    if isinstance(target, Normals) and not np.array_equal(target.latent, context.episodes.actions):
        return context.stacked_on(target.latent)  # the actions before the target squashes them
    return context.stacked_q if is_whole(target) else context.stacked_baseline
