"""Array types, and the small array operations that several layers share."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


def derive_seed(seed: int, *keys: int) -> int:
    """An independent 32-bit seed for each path of keys below `seed`."""
    return int(np.random.SeedSequence(seed, spawn_key=keys).generate_state(1)[0])


def dense_codes(keys: Array) -> Array:
    """Renumber non-negative integers as 0, 1, 2, ... in rising order."""
    if keys.max() > 4 * len(keys):
        return np.unique(keys, return_inverse=True)[1]
    seen = np.bincount(keys) > 0
    return (np.cumsum(seen) - 1)[keys]


def pair_codes(first: Array, second: Array) -> Array:
    """One dense code for each distinct pair of codes."""
    return dense_codes(first.astype(np.int64) * (int(second.max()) + 1) + second)


def one_hot(codes: Array, width: int) -> Array:
    table = np.zeros((len(codes), width), dtype=np.float32)
    table[np.arange(len(codes)), codes] = 1
    return table


def safe_log(values: Array) -> Array:
    """log, where log 0 is -inf without a warning."""
    with np.errstate(divide="ignore"):
        return np.log(values)


def draw_categories(probabilities: Array, uniform: Array) -> Array:
    """Invert each row's distribution function at its own uniform draw."""
    cumulative = probabilities.cumsum(axis=-1)
    return (cumulative <= uniform[:, None] * cumulative[:, -1:]).sum(axis=-1)


def column_scales(values: Array) -> tuple[Array, Array]:
    """Each column's mean and deviation; a constant column gets deviation 1."""
    mean = values.mean(axis=0, dtype=np.float64)
    deviation = values.std(axis=0, dtype=np.float64)
    return mean, np.where(deviation > 1e-12 * np.abs(mean), deviation, 1.0)


def standardise(values: Array) -> Array:
    mean, deviation = column_scales(values)
    return (values - mean) / deviation
