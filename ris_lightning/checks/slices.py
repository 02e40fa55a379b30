"""The search for the slice of a log in which the step ratio falls furthest short of 1."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.case_weights import CaseWeights
from ris_lightning.episodes import Episodes, is_sequential
from ris_lightning.models.binned import MOST_LEVELS, Variable
from ris_lightning.models.variables import Variables
from ris_lightning.thresholds import BEYOND_SEARCH, HOLE_RATIO

LARGEST_EXCESS = 1e6  # of a ratio over 1 in the search for corners, which is in single precision


class Slice(NamedTuple):
    score: float  # the shortfall, in standard errors
    steps: float
    shortfall: float
    where: str
    inside: Callable[[Episodes], Array]  # (N,) marks its steps


class _Side(NamedTuple):
    """A run of one variable's bins."""

    variable: Variable
    first: int
    last: int


def step_sums(cases: CaseWeights, shortfalls: Array, counted: Array | None) -> list[Array | None]:
    """What each step adds to a slice: its weight, its shortfall, and that one's variance. With
    sampling weights, there is also the variance that a shortfall of 1 would have."""
    steps = cases.given if counted is None else cases.times(counted)
    found = [steps, cases.times(shortfalls), cases.influence(shortfalls) ** 2]
    return found if cases.sampling is None else [*found, steps * cases.sampling]


def usual_square(shortfalls: Array, weights: Array) -> float:
    """The few steps at the rim of a hole have enormous ratios, which must not hide it."""
    squares = np.r_[shortfalls**2, 0]
    # Among many actions few steps have any ratio, so the cap comes from those alone.
    cap = np.quantile(squares[np.r_[shortfalls < 1, True]], 0.998)
    return float(np.average(squares.clip(max=max(cap, 1)), weights=np.r_[weights, 1]))


def sliced_variables(variables: Variables) -> list[Variable]:
    steps = [variables.step] if is_sequential(variables.episodes) else []
    return [*variables.observed, *(v for v in steps if len(v.edges)), *variables.coded]


def clearest(slices: Iterable[Slice]) -> Slice | None:
    found = max(slices, key=lambda each: each.score, default=None)
    return found if found and found.score > BEYOND_SEARCH else None


class SliceScorer(NamedTuple):
    steps: float  # in all that is searched
    usual_square: float
    design_effect: float

    def scores(
        self, steps: Array, shortfall: Array, squares: Array, sizes: Array | None = None
    ) -> Array:
        """The variance is the slice's own or the whole log's, whichever is larger."""
        usual = self.usual_square * (steps if sizes is None else sizes)
        variance = np.maximum(squares, usual) * self.design_effect
        is_hole = (shortfall > (1 - HOLE_RATIO) * steps) & (steps < self.steps)
        return np.where(is_hole, shortfall / np.sqrt(variance.clip(min=1e-12)), 0)

    def worst(self, variable: Variable, sums: Array) -> Slice:
        """Among its levels, or the ranges of its bins."""
        return (self._worst_range if variable.labels is None else self._worst_level)(variable, sums)

    def _worst_level(self, variable: Variable, sums: Array) -> Slice:
        assert variable.labels is not None
        scores = self.scores(*sums)
        at = int(scores.argmax())
        where = f"{variable.name}={variable.labels[at - 1]}" if at else f"{variable.name} is blank"
        return Slice(
            scores[at], sums[0, at], sums[1, at], where, lambda log: variable.read(log) == at - 1
        )

    def _worst_range(self, variable: Variable, by_bin: Array) -> Slice:
        totals = np.pad(by_bin.cumsum(axis=1), ((0, 0), (1, 0)))
        first, after = np.triu_indices(totals.shape[1], 1)
        sums = totals[:, after] - totals[:, first]
        scores = self.scores(*sums)
        at = int(scores.argmax())
        return _slice(
            scores[at], sums[0, at], sums[1, at], [_Side(variable, first[at], after[at] - 1)]
        )


def _slice(score: float, steps: float, shortfall: float, sides: list[_Side]) -> Slice:
    def inside(episodes: Episodes) -> Array:
        bins = [variable.binned(variable.read(episodes)) for variable, _, _ in sides]
        pairs = zip(bins, sides, strict=True)
        return np.logical_and.reduce([(b >= s.first) & (b <= s.last) for b, s in pairs])

    where = " and ".join(variable.between(first, last) for variable, first, last in sides)
    return Slice(score, steps, shortfall, where, inside)


class SliceSearch:
    """Among every state or level, every range of one variable, and every corner of two.

    `counted` (N,) marks the steps to search, or is None for all. `shortfalls` is 0 at the others.
    """

    def __init__(self, variables: Variables, shortfalls: Array, counted: Array | None) -> None:
        self.variables = variables
        self.shortfalls = shortfalls
        self.counted = counted
        self.cases = cases = variables.units.step_weights
        self.steps = cases.total if counted is None else cases.sum(counted)
        self.by_step = step_sums(cases, shortfalls, counted)
        # The squares allow for sampling weights slice by slice, so only clusters are left.
        units = variables.units
        unclustered = replace(units, clusters=None)
        inflation = units.design_effect(shortfalls[None])
        inflation /= unclustered.design_effect(shortfalls[None])
        self.rows = np.arange(len(shortfalls))[units.summary_rows]
        if counted is not None:
            self.rows = self.rows[counted[self.rows]]
        square = usual_square(shortfalls[self.rows], cases.of_copies(self.rows).values)
        self.scorer = SliceScorer(self.steps, square, max(inflation, 1.0))

    def worst(self) -> Slice | None:
        variables = sliced_variables(self.variables)
        slices = [self.scorer.worst(v, v.sums(v.values, self.by_step)) for v in variables]
        ranked = [variables[at] for at in np.argsort([-found.score for found in slices])]
        ordered = [variable for variable in ranked if variable.labels is None]
        if corner := self._worst_corner(ordered[:MOST_LEVELS]):
            slices.append(corner._replace(score=corner.score - 1))  # the simpler account wins ties
        return clearest(slices)

    def _worst_corner(self, ranked: list[Variable]) -> Slice | None:
        """On a sample of the steps."""
        if not len(self.rows):
            return None
        sampled = [variable.at(self.rows) for variable in ranked]
        sampled += self.variables.sampled_levels(self.rows)
        sides = [
            side
            for variable in sampled
            for last in [len(variable.edges)]
            for edge in sorted({last // 4, last // 2, 3 * last // 4})
            for side in (_Side(variable, 0, edge), _Side(variable, edge + 1, last))
            if last
        ]
        if len(sampled) < 2 or not sides:
            return None
        inside = np.array([(v.bins >= a) & (v.bins <= b) for v, a, b in sides], dtype=np.float32)
        cases = self.cases.of_copies(self.rows)
        by_step = step_sums(cases, self.shortfalls[self.rows].clip(min=-LARGEST_EXCESS), None)
        steps, shortfall, *rest = (
            (inside if own is None else inside * own.astype(np.float32)) @ inside.T
            for own in by_step
        )
        scorer = self.scorer._replace(usual_square=min(self.scorer.usual_square, LARGEST_EXCESS**2))
        scores = scorer.scores(steps, shortfall, *rest)
        at = np.unravel_index(scores.argmax(), scores.shape)
        scale = self.steps / cases.total
        both = [sides[place] for place in dict.fromkeys(at)]
        return _slice(scores[at], scale * steps[at], scale * shortfall[at], both)
