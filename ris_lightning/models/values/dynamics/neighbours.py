"""The nearest logged step to a situation and an action."""

import numpy as np
from sklearn.neighbors import NearestNeighbors

from ris_lightning.arrays import Array
from ris_lightning.models.values.dynamics.transitions import Transitions
from ris_lightning.units import proportional_rows, sample_rows

PROBED_STEPS = 4_000
SEARCHED_STEPS = 15_000
FAR = 1.5  # times the distance from the log within which 99% of its own held-out steps lie


class Neighbours:
    """Among some rows, `probes` come from one fold, and `nearest` to each from the others."""

    def __init__(self, log: Transitions, rows: Array) -> None:
        self.log = log
        in_first = log.folds[rows] == log.folds[rows].min()
        self.probes = self._sample(rows[in_first], PROBED_STEPS)
        searched = self._sample(rows if in_first.all() else rows[~in_first], SEARCHED_STEPS)
        self._search = NearestNeighbors(n_neighbors=1).fit(self._logged(searched))
        distances, places = self._search.kneighbors(self._logged(self.probes))
        self.nearest = searched[places[:, 0]]
        self._far = FAR * np.quantile(distances, 0.99) + 0.01

    def strayed_share(self, situations: Array, acted: Array, weights: Array) -> float:
        """How much of these steps' weight has no logged step near."""
        rows = proportional_rows(weights, PROBED_STEPS, self.log.units.seed)
        distances, _ = self._search.kneighbors(self._points(situations[rows], acted[rows]))
        return float((distances > self._far).mean())

    def _sample(self, rows: Array, most: int) -> Array:
        return rows[sample_rows(len(rows), most, self.log.units.seed)]

    def _logged(self, rows: Array) -> Array:
        return self._points(self.log.situations[rows], self.log.acted[rows])

    def _points(self, situations: Array, acted: Array) -> Array:
        return np.hstack([self.log.scaled(situations), acted])
