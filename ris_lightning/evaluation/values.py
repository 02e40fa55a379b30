"""The q and v behind the doubly robust estimators."""

from dataclasses import replace

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.episodes import Episodes
from ris_lightning.features import Features
from ris_lightning.models.base import cross_fit
from ris_lightning.models.values.base import TargetedEpisodes
from ris_lightning.models.values.baseline import with_baseline
from ris_lightning.models.values.counts import CountedQ
from ris_lightning.models.values.horizon import horizon_of
from ris_lightning.models.values.linear import RewardsByAction, RewardsByAmount, values_from_table
from ris_lightning.scores import Choices, Scores
from ris_lightning.units import Units


def with_values(
    episodes: Episodes,
    target: Scores,
    q_fit: str,
    log_ratios: Array,
    terms: tuple[Array, ...],
    gamma: float,
    seed: int,
) -> Episodes:
    if q_fit == "columns":
        return episodes
    if q_fit == "none":
        return episodes if episodes.q is None else replace(episodes, q=None, v=None)
    if q_fit == "baseline":
        return with_baseline(episodes, gamma)
    units = Units.of(episodes, seed)
    log = TargetedEpisodes(episodes, target)
    if q_fit == "counts":
        horizon = horizon_of(episodes).closed_at(int(episodes.lengths.max()))
        values = cross_fit(CountedQ(horizon, gamma), log, units.folds())
    elif q_fit == "mlp":
        from ris_lightning.models.values.network import NetworkQ

        values = cross_fit(NetworkQ(log_ratios, gamma, seed), log, units.folds(2))
    else:
        features = np.hstack(
            [Features.learn(episodes).up_to_scale(episodes), *(t.T for t in terms)]
        )
        rich = replace(episodes, observations=features, states=None, origin=None)
        if isinstance(target, Choices):
            table = cross_fit(RewardsByAction(rich), rich, units.folds())
            values = values_from_table(table, rich, target)
        else:
            values = cross_fit(RewardsByAmount(rich), TargetedEpisodes(rich, target), units.folds())
    return replace(episodes, q=values[:, 0], v=values[:, 1])
