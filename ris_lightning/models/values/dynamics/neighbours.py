"""The nearest logged step to a situation and an action."""

import numpy as np
from sklearn.neighbors import NearestNeighbors

from ris_lightning.arrays import Array
from ris_lightning.models.values.dynamics.transitions import Transitions
from ris_lightning.units import sample_rows

PROBED_STEPS = 4_000
SEARCHED_STEPS = 15_000


class Neighbours:
    """Among some rows, `probes` come from one fold, and `searched` from the others."""

    def __init__(self, log: Transitions, rows: Array) -> None:
        self.log = log
        in_first = log.folds[rows] == log.folds[rows].min()
        self.probes = self._sample(rows[in_first], PROBED_STEPS)
        self.searched = self._sample(rows if in_first.all() else rows[~in_first], SEARCHED_STEPS)
        points = self._points(log.situations[self.searched], log.acted[self.searched])
        self._search = NearestNeighbors(n_neighbors=1).fit(points)

    def nearest(self, situations: Array, acted: Array) -> tuple[Array, Array]:
        """Its distance, and its row."""
        distances, places = self._search.kneighbors(self._points(situations, acted))
        return distances[:, 0], self.searched[places[:, 0]]

    def of_probes(self) -> tuple[Array, Array]:
        return self.nearest(self.log.situations[self.probes], self.log.acted[self.probes])

    def _sample(self, rows: Array, most: int) -> Array:
        return rows[sample_rows(len(rows), most, self.log.units.seed)]

    def _points(self, situations: Array, acted: Array) -> Array:
        return np.hstack([self.log.scaled(situations), acted])
