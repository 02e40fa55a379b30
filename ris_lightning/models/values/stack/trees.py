"""Boosted trees, which find the thresholds and interactions that a ridge regression misses."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.models.base import Fitted, Model, counted
from ris_lightning.models.binned import BINS
from ris_lightning.models.normal_scores import NormalScores
from ris_lightning.models.values.stack.cases import ACTIONS_AN_OPTION, Cases
from ris_lightning.models.values.stack.forest import MOST_LEAVES, Forest
from ris_lightning.models.values.stack.levels import LevelEffects
from ris_lightning.models.values.stack.ridge import Ridge
from ris_lightning.threads import one_openmp_thread

BOOSTING = {
    "learning_rate": 0.2,
    "max_leaf_nodes": MOST_LEAVES,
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
        """(N, p + 1) for the logged actions."""
        return np.c_[self.scores.apply(cases.inputs()).T, self.means(cases.labels[:, 0])]

    def means(self, labels: Array) -> Array:
        return self.action_means[labels.clip(max=len(self.action_means) - 1)]


@dataclass(frozen=True, eq=False)
class _FittedTrees(Fitted[Cases]):
    forest: Forest
    inputs: _Inputs
    levels: LevelEffects
    mean: float
    deviation: float

    def predict(self, episodes: Cases) -> Array:
        standard = self._standard(episodes)
        return (self.mean + self.levels.of(episodes))[:, None] + self.deviation * standard

    def _standard(self, cases: Cases) -> Array:
        """(N, options). Where there are few actions, one pass predicts them all."""
        last = len(self.inputs.scores.knots)
        labels = cases.labels
        scores = dict(enumerate(self.inputs.scores.apply(cases.inputs())))
        if not cases.has_amounts and labels.max() < ACTIONS_AN_OPTION * cases.options:
            inputs = scores | {-1: labels[:, 0]}  # so that even a log with no features has rows
            every = self.forest.predict_each(
                inputs, last, self.inputs.means(np.arange(labels.max() + 1))
            )
            return np.take_along_axis(every, labels, axis=1)
        found = []
        for option in range(cases.options):
            if option and cases.actions is not None and cases.has_amounts:
                own = NormalScores(self.inputs.scores.knots[: cases.actions.shape[2]])
                scores |= enumerate(own.apply(cases.actions[:, option]))
            inputs = scores | {last: self.inputs.means(labels[:, option])}
            found.append(self.forest.predict(inputs))
        return np.column_stack(found)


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
        table = inputs.of(cases)
        held = cases.stopping
        can_stop = bool(held.any() and not held.all())
        is_weighted = bool(np.ptp(weights))

        def arguments(rows: Array | slice, suffix: str = "") -> dict[str, Array]:
            own = {"X": table[rows], "y": outcomes[rows]}
            if is_weighted:
                own["sample_weight"] = weights[rows]
            return {name + suffix: values for name, values in own.items()}

        given = arguments(~held) | arguments(held, "_val") if can_stop else arguments(slice(None))
        with one_openmp_thread():
            booster = HistGradientBoostingRegressor(early_stopping=can_stop, **BOOSTING)
            return _FittedTrees(Forest.of(booster.fit(**given)), inputs, levels, mean, deviation)


def _levels_beyond_splits(cases: Cases, weights: Array) -> LevelEffects:
    """A few leaves cannot tell hundreds of levels apart, so those are taken out first."""
    many = cases.codes.max(axis=0, initial=0) > BINS
    if not many.any():
        return LevelEffects({})
    return Ridge(curved=False).fit(replace(cases, codes=cases.codes * many), weights).levels
