"""Importance weights, kept in log space until the last moment."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.estimators.blocks import Block

LOWEST_SHIFT = -1e300  # finite, so that a step whose weights are all 0 gives 0 and not NaN


class ScaledWeights(NamedTuple):
    """w_it = exp(shift_t) * weights_it. Multiply sums over earlier blocks by `rescale`."""

    block: Block
    weights: Array  # (episodes, width), at most 1
    shift: Array  # (width,)
    rescale: Array  # (width,)


def scaled_weights(blocks: list[Block], log_ratios: Array) -> Iterator[ScaledWeights]:
    """w_it = ρ_i0 ⋯ ρ_it, block by block, each step divided by its largest weight so far."""
    shift = np.array([LOWEST_SHIFT])
    for block in blocks:
        log_weights = block.of(log_ratios).cumsum(axis=1)
        earlier = hold_last(shift, block.width)
        shift = np.maximum(earlier, log_weights.max(axis=0))
        log_weights -= shift
        yield ScaledWeights(
            block, np.exp(log_weights, out=log_weights), shift, np.exp(earlier - shift)
        )


def hold_last(values: Array, width: int) -> Array:
    """Lengthen the last axis by repeating its end: a finished episode keeps its last weight."""
    if values.shape[-1] == width:
        return values
    return values[..., np.minimum(np.arange(width), values.shape[-1] - 1)]


def episode_log_weights(offsets: Array, log_ratios: Array) -> Array:
    """(m,) log w_i,last."""
    return np.add.reduceat(log_ratios, offsets[:-1])
