"""Trees that learn what the sample's Q function left, from far more rows than the sample has.

A feature takes one byte here, so they fit where the sample's search for terms would not. What they
learn is added to both q and v. That is right for any target, and any form of it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array, pieces
from ris_lightning.episodes import Episodes, lost_steps, rows_by_time
from ris_lightning.estimators.contributions import residuals_of
from ris_lightning.keys import Draw, parts_of
from ris_lightning.models.binned import Variable
from ris_lightning.models.normal_scores import NormalScores
from ris_lightning.models.values.stack.cases import STOPPING_ONE_IN
from ris_lightning.models.values.stack.forest import Forest
from ris_lightning.models.values.stack.trees import BOOSTING
from ris_lightning.models.variables import Variables
from ris_lightning.threads import one_openmp_thread
from ris_lightning.thresholds import BEYOND_CHANCE

MOST_BOOSTED = 100  # features
BINS_A_DEVIATION = 32
TRACE_DECAY = 0.8  # of later steps' residuals, in what a step is to learn
MOST_TREES = 300
FEWEST_BOOSTED_STEPS = 1_000


class Binning(NamedTuple):
    variables: list[Variable]
    scores: NormalScores

    @classmethod
    def of(cls, variables: Variables) -> "Binning":
        """Of many, those that bear most on the outcome."""
        rows = variables.units.summary_rows
        outcome = variables.outcome[rows] - variables.outcome[rows].mean()
        numbers = np.array([each.values[rows] for each in variables.numeric], np.float64).T
        scores = NormalScores.of(numbers.reshape(len(outcome), -1))
        kept = np.sort(np.argsort(-np.abs(scores.apply(numbers) @ outcome))[:MOST_BOOSTED])
        knots = [scores.knots[at] for at in kept]
        return cls([variables.numeric[at] for at in kept], NormalScores(knots))

    def bins(self, episodes: Episodes) -> Array:
        """(features, N) from 0 to 254."""
        numbers = np.array([each.read(episodes) for each in self.variables], np.float64).T
        found = np.empty(numbers.shape[::-1], np.uint8)
        for piece in pieces(episodes.steps):
            scores = self.scores.apply(numbers[piece])
            found[:, piece] = (scores * BINS_A_DEVIATION + 127.5).clip(0, 254)
        return found


@dataclass(frozen=True, eq=False)
class Residuals:
    """Of some steps, in the parts that the batches gave."""

    bins: tuple[Array, ...]
    values: tuple[Array, ...]
    parts: tuple[Array, ...]  # each step's fold, and whether it is held out to stop by

    @classmethod
    def of(cls, episodes: Episodes, keys: Array, binning: Binning, gamma: float) -> "Residuals":
        """`episodes` have q and v, and `keys` are their units'."""
        is_known = ~lost_steps(episodes)
        values = np.r_[residuals_of(episodes, gamma) * is_known, 0]
        decays = np.full(episodes.steps, gamma * TRACE_DECAY)
        decays[episodes.offsets[1:] - 1] = 0
        for rows in reversed(rows_by_time(episodes)[:-1]):
            values[rows] += decays[rows] * values[rows + 1]
        parts = np.repeat(_parts(keys), episodes.lengths)
        bins = binning.bins(episodes)[:, is_known]
        return cls((bins,), (values[:-1][is_known],), (parts[is_known],))

    def __add__(self, other: "Residuals") -> "Residuals":
        return Residuals(
            self.bins + other.bins, self.values + other.values, self.parts + other.parts
        )


def _parts(keys: Array) -> Array:
    """The fold is the lowest bit, and a part below 2 is held out."""
    return parts_of(keys, 2 * STOPPING_ONE_IN, Draw.BOOSTING_FOLD).astype(np.uint8)


class Boosted(NamedTuple):
    binning: Binning
    forests: list[Forest]  # for each fold, fitted to the other
    deviation: float
    explained: float  # the share of the residuals' variance, on steps that they did not see

    def predict(self, episodes: Episodes, keys: Array) -> Array:
        """(N,)"""
        bins = self.binning.bins(episodes)
        folds = np.repeat(_parts(keys) & 1, episodes.lengths)
        found = np.empty(episodes.steps)
        for fold, forest in enumerate(self.forests):
            rows = np.flatnonzero(folds == fold)
            for piece in pieces(len(rows), width=8):
                found[rows[piece]] = forest.predict(dict(enumerate(bins.take(rows[piece], axis=1))))
        return self.deviation * found


def boosted(residuals: Residuals, binning: Binning) -> Boosted | None:
    """None if they find nothing beyond chance."""
    from sklearn.ensemble import HistGradientBoostingRegressor  # slow to load

    bins = np.hstack(residuals.bins).T
    values = np.concatenate(residuals.values)
    parts = np.concatenate(residuals.parts)
    deviation = float(values.std())
    smallest_part = np.bincount(parts, minlength=4).min()
    if smallest_part * 2 * STOPPING_ONE_IN < FEWEST_BOOSTED_STEPS or not deviation > 0:
        return None
    values = (values - values.mean()) / deviation
    settings = BOOSTING | {
        "max_iter": MOST_TREES,
        "max_bins": 255,
        "learning_rate": 0.3,
        "early_stopping": True,
    }
    forests = []
    gains = []
    for fold in range(2):
        other = 1 - fold
        training = (parts & 1 == other) & (parts > 1)
        held = parts == other
        with one_openmp_thread():
            booster = HistGradientBoostingRegressor(**settings)
            booster.fit(bins[training], values[training], X_val=bins[held], y_val=values[held])
        forests.append(Forest.of(booster))
        own = parts == fold
        gains.append(values[own] * forests[-1].predict(dict(enumerate(bins[own].T))))
    gain = np.concatenate(gains)
    if gain.sum() < BEYOND_CHANCE * np.linalg.norm(gain):
        return None
    return Boosted(binning, forests, deviation, float(gain.mean()))
