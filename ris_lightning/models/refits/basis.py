"""Many functions of a step, for a refit to add to what the sample could find.

A term that is too slight to show in the sample can still move an estimate from all rows by several
of its standard errors. With so many rows, it costs little to have them all without a test.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ris_lightning.arrays import Array, pieces
from ris_lightning.episodes import Episodes
from ris_lightning.models.binned import Variable
from ris_lightning.models.values.stack.bases import Curves
from ris_lightning.models.values.stack.cases import Cases, Inputs
from ris_lightning.models.values.stack.levels import LevelEffects
from ris_lightning.models.variables import Variables

MOST_BASIS_COLUMNS = 400
PERIODS = 12  # of the log, in each of which a drift is a straight line
ADDITIVE_BLOCKS = 2  # of the curves. The levels come after those, and before the products
MOST_DRIFTING = 10  # features, whose slopes may drift too


@dataclass(frozen=True, eq=False)
class Basis:
    """Its columns come in the order of their promise, since a refit may have room for only some."""

    inputs: Inputs
    curves: Curves
    orders: list[Array]  # of each block of the curves, with the strongest column first
    drifts: list[Variable]
    sample_episodes: int  # the scale of a drift's values
    drifting: Array  # the places of those features
    levels: list[tuple[int, Array]]  # a column of codes, and those of its levels that are kept

    @classmethod
    def of(cls, variables: Variables) -> "Basis":
        inputs = Inputs.of(variables)
        rows = np.arange(variables.episodes.steps)[variables.units.summary_rows]
        numeric, coded = ([v.values[rows] for v in own] for own in inputs)
        outcomes = variables.outcome[rows] - variables.outcome[rows].mean()
        cases = Cases.of_columns(numeric, coded, outcomes, np.zeros(len(rows), bool))
        curves = Curves.of(cases.numbers, outcomes)
        blocks = curves.blocks(cases.numbers)
        orders = [np.argsort(-np.abs(block @ outcomes), kind="stable") for block in blocks]
        drifts = [variable for variable in variables.drift if np.ptp(variable.values) > 0]
        levels = list(_levels(cases, len(variables.coded)))
        drifting = orders[0][:MOST_DRIFTING]
        return cls(inputs, curves, orders, drifts, len(variables.episodes), drifting, levels)

    @property
    def drift_width(self) -> int:
        """The first so many columns depend on an episode's place in the log."""
        return len(self.drifts) * (PERIODS + len(self.drifting))

    @property
    def width(self) -> int:
        levels = sum(len(kept) for _, kept in self.levels)
        return min(self.drift_width + sum(map(len, self.orders)) + levels, MOST_BASIS_COLUMNS)

    def columns(self, episodes: Episodes) -> Array:
        """(width, N) in single precision."""
        found = np.empty((self.width, episodes.steps), np.float32)
        cases = self.inputs.cases_in(episodes)
        progress = [variable.read(episodes) / self.sample_episodes for variable in self.drifts]
        for piece in pieces(episodes.steps):
            start = 0
            for part in self._parts(cases.select(piece), [own[piece] for own in progress]):
                found[start : start + len(part), piece] = part[: max(self.width - start, 0)]
                start += len(part)
        return found

    def _parts(self, cases: Cases, progress: list[Array]) -> Iterator[Array]:
        blocks = self.curves.blocks(cases.numbers)
        knots = np.arange(1, PERIODS + 1, dtype=np.float32)[:, None]
        for own in progress:
            share = own.astype(np.float32)
            yield np.maximum(1 - np.abs(share * PERIODS - knots), 0)
            yield blocks[0][self.drifting] * (2 * share - 1)
        curves = (block[order] for block, order in zip(blocks, self.orders, strict=True))
        yield from islice(curves, ADDITIVE_BLOCKS)
        yield from (cases.codes[:, place] == kept[:, None] for place, kept in self.levels)
        yield from curves


def _levels(cases: Cases, labelled: int) -> Iterator[tuple[int, Array]]:
    """Of the first so many columns of codes, and of any other whose levels differ in outcome."""
    differing = LevelEffects.fit(cases, cases.outcomes, np.ones(len(cases))).by_column
    for place, codes in enumerate(cases.codes.T):
        if place < labelled or place in differing:
            counts = np.bincount(codes)
            common = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
            yield place, common[1:MOST_BASIS_COLUMNS]
