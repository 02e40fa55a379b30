"""How much of a policy's time in the model is spent where the log says nothing."""

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.models.values.dynamics.basis import Basis, Ridge
from ris_lightning.models.values.dynamics.neighbours import PROBED_STEPS, Neighbours
from ris_lightning.models.values.dynamics.rollouts import Visits
from ris_lightning.thresholds import NOTICEABLE_SHARE
from ris_lightning.units import proportional_rows

FAR = 1.5  # times the distance from the log within which 99% of its own held-out steps lie
SAME_PLACE = 0.01  # deviations


class Support:
    """Where the log has been."""

    def __init__(self, basis: Basis) -> None:
        self.basis = basis
        self.log = log = basis.log
        self.neighbours = Neighbours(log, np.arange(log.episodes.steps))
        self.far = _far(self.neighbours.of_probes()[0])
        if not log.episodes.discrete:
            ridge = Ridge(
                lambda rows: basis(log.situations[rows]),
                self.neighbours.searched,
                np.ones(log.episodes.steps),
            )
            self.usual_action = ridge.fit(lambda rows: log.acted[rows])
            probes = self.neighbours.probes
            self.far_action = _far(self._oddness(log.situations[probes], log.acted[probes]))

    def strayed_share(self, visits: Visits) -> float:
        """Of the discounted steps."""
        rows = proportional_rows(visits.shares, PROBED_STEPS, self.log.units.seed)
        steps = visits.situations[rows], visits.acted[rows]
        strayed = (self.neighbours.nearest(*steps)[0] > self.far) | visits.pinned[rows]
        if not self.log.episodes.discrete:  # among many states, one odd action adds little distance
            strayed |= self._oddness(*steps) > self.far_action
        return float(strayed.mean())

    def unseen_share(self, visits: Visits) -> float:
        """Of the discounted steps, those whose discrete action is nowhere in the log."""
        if not self.log.episodes.discrete:
            return 0.0
        unseen = visits.acted @ self.log.acted.any(axis=0) == 0
        return float(np.average(unseen, weights=visits.shares))

    def _oddness(self, situations: Array, acted: Array) -> Array:
        """How far each action is from the logger's usual one in that situation."""
        return np.linalg.norm(acted - self.basis(situations) @ self.usual_action, axis=1)


def _far(distances: Array) -> float:
    return FAR * float(np.quantile(distances, 1 - NOTICEABLE_SHARE)) + SAME_PLACE
