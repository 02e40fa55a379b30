"""Ragged episodes as a few dense blocks of similar length.

Matrices make running sums exact and resampling a matrix product. Padding each block only to its
own longest episode keeps memory in proportion to the steps.
"""

from dataclasses import dataclass

import numpy as np

from ris_lightning.arrays import Array

BLOCK_CELLS = 2**16  # small enough to stay in the processor's cache
LENGTH_SPREAD = 1.5


@dataclass(frozen=True)
class Block:
    episodes: Array | slice
    width: int
    steps: Array | slice  # where each cell is in the flat arrays
    padding: Array | None = None  # the cells past an episode's end, counted flat

    def of(self, values: Array) -> Array:
        """(episodes, width) per-step values, with 0 past each episode's end."""
        cells = values[self.steps]
        if self.padding is not None:
            cells[self.padding] = 0
        return cells.reshape(-1, self.width)


def split_into_blocks(offsets: Array) -> list[Block]:
    """Blocks in order of rising width."""
    lengths = np.diff(offsets)
    order = np.argsort(lengths, kind="stable")
    ranked = lengths[order]
    blocks = []
    start = 0
    while start < len(order):
        stop = int(np.searchsorted(ranked, int(ranked[start] * LENGTH_SPREAD) + 2, side="right"))
        stop = min(stop, start + max(1, BLOCK_CELLS // int(ranked[stop - 1])))
        blocks.append(_block(order[start:stop], offsets, lengths))
        start = stop
    return blocks


def _block(members: Array, offsets: Array, lengths: Array) -> Block:
    first = int(members[0])
    last = int(members[-1])
    width = int(lengths[last])
    if lengths[first] == width and last - first + 1 == len(members):  # already a matrix in memory
        return Block(slice(first, last + 1), width, slice(offsets[first], offsets[last + 1]))
    times = np.arange(width)
    padding = np.flatnonzero(times >= lengths[members, None])
    steps = (offsets[members, None] + times).ravel()
    steps[padding] = 0
    return Block(members, width, steps, padding)
