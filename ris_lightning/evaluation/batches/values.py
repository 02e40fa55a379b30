"""The q and v of any batch: from the sample's fits, and from trees that go on from those."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.episodes import Episodes, with_columns
from ris_lightning.evaluation.batches.views import View, scored_earning
from ris_lightning.keys import Draw, parts_of, uniforms_of
from ris_lightning.models.base import Fitted, predicted_by_fold
from ris_lightning.models.refits.boosting import Binning, Residuals
from ris_lightning.models.values.base import TargetedEpisodes
from ris_lightning.policies.scoring import ScoredLog


@dataclass(frozen=True, eq=False)
class FoldedQ:
    """Each unit of the sample keeps its fold, so that no fit predicts for a unit that it saw."""

    fits: list[Fitted[TargetedEpisodes]]
    keys: Array  # of the sample's units, in rising order
    folds: Array  # of each of those

    def valued(self, log: ScoredLog, keys: Array) -> Episodes:
        places = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        drawn = parts_of(keys, len(self.fits), Draw.FOLD)
        folds = np.where(self.keys[places] == keys, self.folds[places], drawn)
        shares = 1.0 * (folds == np.arange(len(self.fits))[:, None])
        q, v = predicted_by_fold(self.fits, shares, TargetedEpisodes(log.episodes, log.target)).T
        return with_columns(log.episodes, q=q, v=v)


class Earner(NamedTuple):
    """Whose Q function it is."""

    target: str
    metric: str | None


@dataclass(frozen=True, eq=False)
class Gatherer:
    """It takes the residuals of a random share of the episodes."""

    fitted: Mapping[Earner, FoldedQ]
    binning: Binning | None
    share: float
    gamma: float

    def __call__(self, view: View) -> dict[Earner, Residuals]:
        if view.segment is not None or self.binning is None or not self.fitted:
            return {}
        chosen = np.flatnonzero(uniforms_of(view.batch.places, Draw.BOOSTING) < self.share)
        if not len(chosen):
            return {}
        view = View(view.viewer, view.batch.select(chosen)) if self.share < 1 else view
        keys = view.batch.keys
        found = {}
        for earner, fitted in self.fitted.items():
            episodes = fitted.valued(
                scored_earning(view.scored(earner.target), earner.metric), keys
            )
            found[earner] = Residuals.of(episodes, keys, self.binning, self.gamma)
        return found
