"""Random draws for a log that is never held whole, and so has no `Units`.

Each draw is a hash of a unit's key, so every batch and every worker makes the same one.
"""

from enum import IntEnum

import numpy as np

from ris_lightning.arrays import Array, derive_seed


class Draw(IntEnum):
    """Each is independent of the others."""

    BLOCK = 31
    BATCH = 32
    SAMPLE = 33
    FOLD = 34
    GROUP = 35
    BOOSTING = 36
    BOOSTING_FOLD = 37
    THINNING = 38


def uniforms_of(keys: Array, draw: Draw, seed: int = 0) -> Array:
    """From [0, 1), by the finaliser of SplitMix64."""
    mixed = keys.astype(np.uint64) + np.uint64(derive_seed(seed, draw))
    mixed *= np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed ^= mixed >> np.uint64(shift)
        mixed *= np.uint64(factor)
    mixed ^= mixed >> np.uint64(31)
    return (mixed >> np.uint64(11)).astype(np.int64) / 2**53


def parts_of(keys: Array, count: int, draw: Draw, seed: int = 0) -> Array:
    """Each key's part, of so many."""
    return (uniforms_of(keys, draw, seed) * count).astype(np.int64)
