"""The scales of a refit's own columns, which are learnt from the sample."""

from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array, column_scales

MOST_OUTLYING = 10  # a column is scaled so that the sample has no value beyond this


class Scales(NamedTuple):
    """Unlike a deviation alone, they do not blow a rare dummy up."""

    mean: Array
    size: Array  # what each column is divided by
    deviation: Array

    @classmethod
    def of(cls, columns: Array) -> "Scales":
        if not len(columns):
            width = columns.shape[1]
            return cls(np.zeros(width), np.ones(width), np.ones(width))
        mean, deviation = column_scales(columns)
        reach = np.maximum(columns.max(axis=0) - mean, mean - columns.min(axis=0))
        return cls(mean, np.maximum(deviation, reach / MOST_OUTLYING), deviation)

    def apply(self, columns: Array) -> Array:
        """(n, k) to (k, n)"""
        return ((columns - self.mean) / self.size).T
