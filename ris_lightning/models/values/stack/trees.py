"""Boosted trees, which find the thresholds and interactions that a ridge regression misses."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.models.base import Fitted, Model, counted
from ris_lightning.models.normal_scores import NormalScores
from ris_lightning.models.values.stack.cases import Cases
from ris_lightning.models.values.stack.levels import LevelEffects
from ris_lightning.models.values.stack.ridge import Ridge
from ris_lightning.models.variables import BINS
from ris_lightning.threads import one_openmp_thread

BOOSTING = {
    "learning_rate": 0.2,
    "max_leaf_nodes": 8,
    "max_iter": 200,
    "n_iter_no_change": 6,
    "max_bins": 127,
    "l2_regularization": 10,
    "random_state": 0,
}


class _Inputs(NamedTuple):
    """Neither the units of a feature nor the order of the actions' labels reaches the trees."""

    scores: NormalScores
    action_means: Array  # the last is for an action that they never saw

    def of(self, cases: Cases) -> Array:
        """(options × N, p + 1)"""
        distinct = range(cases.options if cases.has_amounts else 1)
        numbers = np.vstack([self.scores.apply(cases.inputs(option)).T for option in distinct])
        means = self.action_means[cases.labels.clip(max=len(self.action_means) - 1)]
        return np.c_[np.tile(numbers, (cases.options // len(distinct), 1)), means.T.ravel()]


@dataclass(frozen=True, eq=False)
class _FittedTrees(Fitted[Cases]):
    booster: Any
    inputs: _Inputs
    levels: LevelEffects
    mean: float
    deviation: float

    def predict(self, episodes: Cases) -> Array:
        with one_openmp_thread():
            standard = self.booster.predict(self.inputs.of(episodes))
        offset = self.mean + self.levels.of(episodes)
        return (offset + self.deviation * standard.reshape(episodes.options, -1)).T


class Trees(Model[Cases]):
    def fit(self, episodes: Cases, weights: Array) -> _FittedTrees:
        from sklearn.ensemble import HistGradientBoostingRegressor  # slow to load

        cases, weights = counted(episodes, weights)
        levels = _levels_beyond_splits(cases, weights)
        outcomes = cases.outcomes - levels.of(cases)
        mean = float(outcomes.mean())
        deviation = float(outcomes.std()) or 1.0
        outcomes = ((outcomes - mean) / deviation).astype(np.float32)
        labels = cases.labels[:, 0]
        action_means = np.bincount(labels, weights * outcomes) / (np.bincount(labels, weights) + 1)
        inputs = _Inputs(NormalScores.of(cases.inputs()), np.r_[action_means, 0])
        table = inputs.of(cases.as_logged())
        held = cases.stopping
        can_stop = bool(held.any() and not held.all())
        is_weighted = bool(np.ptp(weights))

        def part(rows: Array, suffix: str) -> dict[str, Array | None]:
            own = {"X": table[rows], "y": outcomes[rows]}
            own |= {"sample_weight": weights[rows]} if is_weighted else {}
            return {name + suffix: values for name, values in own.items()}

        given = part(~held, "") | part(held, "_val") if can_stop else part(weights > 0, "")
        with one_openmp_thread():
            booster = HistGradientBoostingRegressor(early_stopping=can_stop, **BOOSTING)
            return _FittedTrees(booster.fit(**given), inputs, levels, mean, deviation)


def _levels_beyond_splits(cases: Cases, weights: Array) -> LevelEffects:
    """A few leaves cannot tell hundreds of levels apart, so those are taken out first."""
    many = cases.codes.max(axis=0, initial=0) > BINS
    if not many.any():
        return LevelEffects({})
    return Ridge(curved=False).fit(replace(cases, codes=cases.codes * many), weights).levels
