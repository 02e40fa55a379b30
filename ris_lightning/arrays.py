"""Array types, and the small array operations that several layers share."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
CACHED_CELLS = 2**18  # a piece of a tall matrix that stays in the processor's cache
_PIECE_CELLS = ContextVar("piece_cells", default=CACHED_CELLS)


def pieces(rows: int, width: int = 32) -> Iterator[slice]:
    """Every row once, in runs that suit the cache. They are for speed, and change no result."""
    size = max(256, _PIECE_CELLS.get() // max(width, 8))
    return (slice(at, at + size) for at in range(0, rows, size))


@contextmanager
def long_pieces() -> Iterator[None]:
    """For work beside other threads, where each short call means a wait for Python's lock."""
    token = _PIECE_CELLS.set(4 * CACHED_CELLS)
    try:
        yield
    finally:
        _PIECE_CELLS.reset(token)


@contextmanager
def tolerating_overflow() -> Iterator[None]:
    """For sums of weights, whose overflow the verdict reports. A NaN before any still warns."""
    has_overflowed = False

    def on_fault(fault: str, _flags: int) -> None:
        nonlocal has_overflowed
        has_overflowed |= fault == "overflow"
        if not has_overflowed:
            warnings.warn(f"{fault} encountered", RuntimeWarning, stacklevel=2)

    with np.errstate(over="call", invalid="call", call=on_fault):
        yield


def scaled_below_one(values: Array) -> Array:
    """So that their powers cannot overflow. The scale is a power of 2, which changes no digit."""
    return np.ldexp(values, -np.frexp(np.abs(values).max(initial=0))[1])


def bins_among(edges: Array, values: Array) -> Array:
    """How many of at most 255 edges each value is above. Comparing is quicker than searching."""
    bins = np.zeros(len(values), dtype=np.uint8)
    for piece in pieces(len(values), width=1):
        own = np.ascontiguousarray(values[piece], np.result_type(values, edges))
        counts = bins[piece]
        for edge in edges:
            counts += (own > edge).view(np.uint8)
    return bins


def derive_seed(seed: int, *keys: int) -> int:
    """An independent 32-bit seed for each path of keys below `seed`."""
    return int(np.random.SeedSequence(seed, spawn_key=keys).generate_state(1)[0])


def dense_codes(keys: Array) -> Array:
    """Renumber non-negative integers as 0, 1, 2, ... in rising order."""
    if keys.max() > 4 * len(keys):
        return np.unique(keys, return_inverse=True)[1]
    seen = np.bincount(keys) > 0
    return keys.astype(np.int64, copy=False) if seen.all() else (np.cumsum(seen) - 1)[keys]


def pair_codes(first: Array, second: Array) -> Array:
    """One dense code for each distinct pair of codes."""
    keys = np.multiply(first, int(second.max()) + 1, dtype=np.int64)
    keys += second
    return dense_codes(keys)


def row_hashes(columns: Sequence[Array]) -> Array:
    """(N,) floats, which are equal only where a row has the same value in each (N,) column."""
    hashes = np.zeros(len(columns[0]))
    for place, column in enumerate(columns):
        hashes += np.cos(place) * column  # no sum of whole multiples of these cosines is 0
    return hashes


def within_groups(groups: Array, values: Array, weights: Array | None = None) -> Array:
    """Each value less the mean of its group. No code of a group may be skipped."""
    totals = np.bincount(groups, values if weights is None else values * weights)
    centred = (-totals / np.bincount(groups, weights))[groups]
    centred += values
    return centred


def one_hot(codes: Array, width: int) -> Array:
    table = np.zeros((len(codes), width), dtype=np.float32)
    table[np.arange(len(codes)), codes] = 1
    return table


def ratio_or_zero(totals: Array, counts: Array) -> Array:
    return np.divide(totals, counts, out=np.zeros(totals.shape), where=counts > 0)


def safe_log(values: Array) -> Array:
    """log, where log 0 is -inf without a warning."""
    with np.errstate(divide="ignore"):
        return np.log(values)


def draw_categories(probabilities: Array, uniform: Array) -> Array:
    """Invert each row's distribution function at its own uniform draw."""
    cumulative = np.array(probabilities.T, order="C")  # NumPy is slow along a short last axis
    for below, above in pairwise(cumulative):
        above += below
    return (cumulative <= uniform * cumulative[-1]).sum(axis=0)


def column_scales(values: Array) -> tuple[Array, Array]:
    """Each column's mean and deviation; a constant column gets deviation 1."""
    # einsum is several times faster than mean and std down a few long columns.
    mean = np.einsum("nd->d", values, dtype=np.float64) / len(values)
    centred = (values[piece] - mean for piece in pieces(*values.shape))
    deviation = np.sqrt(sum(np.einsum("nd,nd->d", piece, piece) for piece in centred) / len(values))
    return mean, np.where(deviation > 1e-9 * np.abs(mean), deviation, 1.0)


def standardise(values: Array) -> Array:
    mean, deviation = column_scales(values)
    return (values - mean) / deviation
