"""Boosted trees as tables of bits, which predict several times as fast as walking them does.

As in QuickScorer (Lucchese et al., 2015), a tree's leaves are the bits of a byte. A test that sends
a row right rules out the leaves on its left, and the row ends in the first leaf that is left.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ris_lightning.arrays import Array, bins_among

MOST_LEAVES = 8
BYTES = np.arange(256)
FIRST_BITS = np.array([max((byte & -byte).bit_length() - 1, 0) for byte in range(256)])


class _Test(NamedTuple):
    threshold: float
    tree: int
    leaves_kept: int  # if a row is above the threshold


class Forest(NamedTuple):
    baseline: float
    thresholds: dict[int, Array]  # by input, in rising order
    leaves_kept: dict[int, Array]  # by input: (thresholds + 1, trees), for a row above so many
    values: Array  # (trees, 256) for each set of leaves

    @classmethod
    def of(cls, booster: Any) -> "Forest":
        """From scikit-learn's histogram boosting, fitted to inputs with no blanks."""
        trees = [predictor.nodes for (predictor,) in booster._predictors]
        tests: dict[int, list[_Test]] = {}
        values = np.zeros((len(trees), MOST_LEAVES))

        def visit(tree: int, place: int, first: int) -> int:
            """It numbers the node's leaves from `first`, and returns the number after them."""
            node = trees[tree][place]
            if node["is_leaf"]:
                values[tree, first] = node["value"]
                return first + 1
            middle = visit(tree, node["left"], first)
            test = _Test(node["num_threshold"], tree, 255 - (2**middle - 2**first))
            tests.setdefault(int(node["feature_idx"]), []).append(test)
            return visit(tree, node["right"], middle)

        for tree in range(len(trees)):
            visit(tree, 0, 0)
        thresholds = {at: np.unique([t.threshold for t in own]) for at, own in tests.items()}
        kept = {at: _leaves_kept(own, thresholds[at], len(trees)) for at, own in tests.items()}
        return cls(booster._baseline_prediction.item(), thresholds, kept, values[:, FIRST_BITS])

    def predict(self, inputs: Mapping[int, Array]) -> Array:
        """(N,) from (N,) inputs by their places."""
        leaves = self._leaves(inputs)
        total = np.full(leaves.shape[1], self.baseline)
        for values, own in zip(self.values, leaves, strict=True):
            total += values.take(own)
        return total

    def predict_each(self, inputs: Mapping[int, Array], place: int, levels: Array) -> Array:
        """(N, levels) with each of these levels in turn as the input at one more place."""
        leaves = self._leaves(inputs)
        # NumPy takes rows of 16 or 32 bytes much faster than rows of 24.
        padded = np.r_[levels, levels[:1]] if len(levels) == 3 else levels
        kept = self._leaves({place: padded})
        common = np.full(leaves.shape[1], self.baseline)
        total = np.zeros((leaves.shape[1], len(padded)))
        for values, own, by_level in zip(self.values, leaves, kept, strict=True):
            table = values[BYTES[:, None] & by_level]
            if (by_level == by_level[0]).all():
                common += table[:, 0].take(own)
            else:
                total += table.take(own, axis=0)
        return total[:, : len(levels)] + common[:, None]

    def _leaves(self, inputs: Mapping[int, Array]) -> Array:
        """(trees, N) those that these inputs do not rule out."""
        leaves = np.full((len(next(iter(inputs.values()))), len(self.values)), 255, np.uint8)
        for place in inputs.keys() & self.thresholds.keys():
            table = self.leaves_kept[place]
            values = inputs[place]
            if values.dtype == np.uint8:
                table = table[np.searchsorted(self.thresholds[place], BYTES)]
            else:
                values = bins_among(self.thresholds[place], values)
            leaves &= table.take(values, axis=0)
        return np.ascontiguousarray(leaves.T)


def _leaves_kept(tests: list[_Test], thresholds: Array, trees: int) -> Array:
    table = np.full((len(thresholds) + 1, trees), 255, np.uint8)
    for test in tests:
        table[np.searchsorted(thresholds, test.threshold) + 1 :, test.tree] &= test.leaves_kept
    return table
