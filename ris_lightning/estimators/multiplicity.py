"""Intervals that hold for several estimates at once, and so for whichever is picked as the best."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from ris_lightning.arrays import Array
from ris_lightning.thresholds import SMALL_SHARE

SIMULATIONS = 20_000


def simultaneous_level(influences: Sequence[Array]) -> float:
    """The level that each interval needs, so that all hold 95% of the time.

    It comes from the largest of correlated normal scores, so near twins count as nearly one.
    """
    alone = 1 - SMALL_SHARE
    bonferroni = 1 - SMALL_SHARE / len(influences)
    sizes = np.array([np.linalg.norm(each) for each in influences])
    if len(influences) == 1 or not (np.isfinite(sizes).all() and sizes.all()):
        return bonferroni
    scaled = np.array(influences) / sizes[:, None]
    variances, axes = np.linalg.eigh(scaled @ scaled.T)
    noise = np.random.default_rng(0).standard_normal((SIMULATIONS, len(variances)))
    scores = noise * np.sqrt(variances.clip(min=0)) @ axes.T
    largest = np.quantile(np.abs(scores).max(axis=1), alone)
    return float(np.clip(2 * ndtr(largest) - 1, alone, bonferroni))
