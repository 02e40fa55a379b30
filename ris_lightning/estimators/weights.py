"""Importance weights w_it = ρ_i0 ⋯ ρ_it, kept in log space until the last moment."""

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.estimators.blocks import Block

LOWEST_SHIFT = -1e300  # finite, so that a step whose weights are all 0 gives 0 and not NaN


def _running_sums(block: Block, log_ratios: Array) -> Array:
    cells = block.of(log_ratios)
    return cells.cumsum(axis=1) if block.width > 1 else cells.copy()  # NumPy is slow on short rows


def scaled_weights(block: Block, log_ratios: Array) -> tuple[Array, Array]:
    """(episodes, width) weights of at most 1, and (width,) shifts: w_it = exp(shift_t) × weight."""
    log_weights = _running_sums(block, log_ratios)
    shift = np.maximum(log_weights.max(axis=0), LOWEST_SHIFT)
    log_weights -= shift
    return np.exp(log_weights, out=log_weights), shift


def hold_last(values: Array, width: int) -> Array:
    """Lengthen the last axis by repeating its end: a finished episode keeps its last weight."""
    if values.shape[-1] == width:
        return values
    return values[..., np.minimum(np.arange(width), values.shape[-1] - 1)]


def episode_log_weights(offsets: Array, log_ratios: Array) -> Array:
    """(m,) log w_i,last."""
    return np.add.reduceat(log_ratios, offsets[:-1])


def step_log_weights(blocks: list[Block], log_ratios: Array) -> Array:
    """(N,) log w_it."""
    flat = np.empty(len(log_ratios))
    for block in blocks:
        cells = _running_sums(block, log_ratios).ravel()
        if block.padding is None:
            flat[block.steps] = cells
        else:
            rows = np.delete(np.asarray(block.steps), block.padding)
            flat[rows] = np.delete(cells, block.padding)
    return flat
