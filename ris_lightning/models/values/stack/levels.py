"""An effect for each level of a column, where the data say that it is labels."""

from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.models.values.stack.cases import Cases

# Shrinkage leaves part of each effect in the residuals, where it confounds. Noise costs less.
LEVEL_UNDERSMOOTHING = 4.0
LEAST_EXCESS = 3.0  # standard errors, by which the levels must differ more than chance


class LevelEffects(NamedTuple):
    by_column: dict[int, Array]  # the last of each, 0, is for a new level

    @classmethod
    def fit(cls, cases: Cases, residuals: Array, weights: Array) -> "LevelEffects":
        found = {}
        for place, codes in enumerate(cases.codes.T):
            if (effects := _shrunken_means(codes, residuals, weights)) is not None:
                found[place] = np.r_[effects, 0]
                residuals = residuals - effects[codes]
        return cls(found)

    def of(self, cases: Cases) -> Array:
        total = np.zeros(len(cases))
        for place, effects in self.by_column.items():
            total += effects[cases.codes[:, place].clip(max=len(effects) - 1)]
        return total


def _shrunken_means(codes: Array, residuals: Array, weights: Array) -> Array | None:
    """By a one-way analysis of variance. None if the levels differ only by chance."""
    counts = np.bincount(codes, weights)
    sums = np.bincount(codes, weights * residuals)
    levels = np.count_nonzero(counts)
    rows = counts.sum()
    between = float((sums**2 / counts.clip(min=1e-12)).sum())
    noise = max(float(weights @ residuals**2) - between, 0) / max(rows - levels, 1)
    excess = between - levels * noise
    if rows <= levels or excess <= LEAST_EXCESS * noise * np.sqrt(2 * levels):
        return None
    return sums / (counts + noise * rows / excess / LEVEL_UNDERSMOOTHING + 1e-12)
