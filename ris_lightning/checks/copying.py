"""Whether the target copies the logged action in part of the log, as in "otherwise, as before".

There it is the behavior policy, so its ratio is 1. Taken at its word, it would seem to be sure of
every action at once.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial, reduce
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array, dense_codes, pair_codes
from ris_lightning.case_weights import CaseWeights
from ris_lightning.checks.base import OK, Finding, failed, passed
from ris_lightning.episodes import is_sequential
from ris_lightning.models.binned import Reader, Variable
from ris_lightning.models.variables import Variables
from ris_lightning.scores import Choices, Scores
from ris_lightning.thresholds import SAME_PROBABILITY, WARNING_SIGNIFICANCE


class Copies(NamedTuple):
    steps: Array  # (N,) marks them
    weights: dict[str, float]  # of those steps, by where they are in words

    @classmethod
    def among(cls, regions: Iterable[tuple[Array, str]], cases: CaseWeights) -> "Copies | None":
        """A step counts for the first region that marks it."""
        copied = np.zeros(cases.rows, dtype=bool)
        weights: dict[str, float] = {}
        for steps, where in regions:
            if (added := steps & ~copied).any():
                copied |= steps
                weights[where] = weights.get(where, 0) + float(cases.sum(added))
        return cls(copied, weights) if weights else None


class Partition(NamedTuple):
    """Of the steps, into groups."""

    where: str
    parts: tuple[Reader, ...]  # a group is one value of each


def check_copying(weights: dict[str, float] | None, steps: float) -> Finding:
    """`weights` are those of `Copies`, and `steps` is the weight of all steps."""
    if not weights:
        return passed("The target does not copy the logged actions.")
    return failed(
        OK,
        f"The target copies the logged action {' and '.join(weights)}, which is "
        f"{sum(weights.values()) / steps:.0%} of the steps. It is taken to keep the logged policy "
        "there.",
    )


def agreeing_steps(target: Scores) -> Array:
    """(N,) whether the target is sure of the logged action."""
    return target.log_prob > -SAME_PROBABILITY


def may_copy(target: Scores) -> bool:
    return isinstance(target, Choices) and bool(agreeing_steps(target).any())


def find_copies(target: Scores, variables: Variables) -> Copies | None:
    """Among the states, the steps, and the ranges of each feature."""
    if not may_copy(target):
        return None
    search = _Search(variables, agreeing_steps(target))
    return Copies.among(search.regions(), variables.units.step_weights)


def partitions_of(variables: Variables, states: Reader) -> Iterator[Partition]:
    for codes in variables.coded:
        read = states if codes is variables.state else codes.read
        yield Partition(f"at some values of {codes.name}", (read,))
    if is_sequential(variables.episodes):
        yield Partition("at some steps", (attrgetter("times"),))
        if variables.episodes.states is not None:
            yield Partition("in some states at some steps", (states, attrgetter("times")))


def log_bar(variables: Variables) -> float:
    """The log of the chance below which one search's agreement is no accident."""
    return math.log(WARNING_SIGNIFICANCE / (len(variables.observed) + 3))


class Agreement(NamedTuple):
    """For each group of steps."""

    sizes: Array
    varied: Array  # whether the target agrees with more than one action in it
    complete: Array  # whether it also agrees at every step
    log_chances: Array  # of that, if its steps were independent

    @classmethod
    def of(cls, groups: Array, actions: Array, agrees: Array, seen: CaseWeights) -> "Agreement":
        sizes = seen.by_group(groups)
        agreeing = seen.by_group(groups, agrees)
        cells = pair_codes(groups, actions)
        group_of = np.zeros(cells.max() + 1, dtype=np.int64)
        group_of[cells] = groups
        counts = seen.by_group(cells)
        varied = np.bincount(group_of, np.bincount(cells, agrees) > 0) > 1
        complete = varied & (agreeing == sizes)
        # By chance, it agrees as often as its actions were logged, or as it does elsewhere.
        log_chances = np.bincount(group_of, counts * np.log(counts / sizes[group_of]))
        if not agrees.all():
            others = groups != np.argmax(sizes * complete)
            usual = (seen.count(agrees & others) + 1) / (seen.count(others) + 2)
            log_chances = np.maximum(log_chances, sizes * math.log(usual))
        return cls(sizes, varied, complete, log_chances)

    def beyond_chance(self, bar: float, distinct: Callable[[Array], Array]) -> Array:
        """Marks groups. A unit that repeats its action is still one piece of evidence, so
        `distinct` counts the pairs of a unit and an action, in at least the marked groups."""
        bar -= math.log(max(self.varied.sum(), 1))
        suspects = self.complete & (self.log_chances < bar)
        if not suspects.any():
            return suspects
        shares = distinct(suspects) / self.sizes.clip(min=1)
        return suspects & (self.log_chances * shares < bar)

    def with_small_groups(self, copied: Array) -> Array:
        """If it copies wherever its action varies, then small groups are no accident either."""
        return self.complete if copied.any() and (self.complete == self.varied).all() else copied


class _Search:
    def __init__(self, variables: Variables, agrees: Array) -> None:
        self.variables = variables
        self.agrees = agrees
        self.actions = variables.action.values
        self.seen = variables.units.step_weights.unweighted
        self.bar = log_bar(variables)

    def regions(self) -> Iterator[tuple[Array, str]]:
        """(N,) marks of copied steps, and where they are in words."""
        variables = self.variables
        episodes = variables.episodes
        if self.agrees.all():
            yield self._among(np.zeros(episodes.steps, np.int64)), "everywhere"
            return
        for where, parts in partitions_of(variables, variables.state.read):
            codes = (dense_codes(read(episodes) + 1) for read in parts)
            yield self._among(reduce(pair_codes, codes)), where
        for variable in variables.observed:
            yield from self._in_ranges(variable)

    def _among(self, groups: Array) -> Array:
        if (np.bincount(groups, ~self.agrees) > 0).all():
            return np.zeros(len(groups), dtype=bool)
        found = Agreement.of(groups, self.actions, self.agrees, self.seen)
        copied = found.beyond_chance(self.bar, partial(self._distinct, groups))
        return found.with_small_groups(copied)[groups]

    def _in_ranges(self, variable: Variable) -> Iterator[tuple[Array, str]]:
        """Between the values at which the target disagrees. A sample rules most features out."""
        rows = variable.sample
        sampled = _runs(variable.values[rows], self.agrees[rows])
        found = Agreement.of(
            sampled, self.actions[rows], self.agrees[rows], self.seen.of_copies(rows)
        )
        if not (found.complete & (found.log_chances < self.bar)).any():
            return
        runs = _runs(variable.values, self.agrees)
        found = Agreement.of(runs, self.actions, self.agrees, self.seen)
        copied = found.beyond_chance(self.bar, partial(self._distinct, runs))
        for run in np.flatnonzero(copied):
            inside = variable.values[runs == run]
            yield runs == run, f"where {variable.name} is {inside.min():.4g} to {inside.max():.4g}"

    def _distinct(self, groups: Array, suspects: Array) -> Array:
        rows = np.flatnonzero(suspects[groups])
        cases = pair_codes(groups[rows], self.variables.units.unit_of_steps()[rows])
        firsts = np.unique(pair_codes(cases, self.actions[rows]), return_index=True)[1]
        rows = rows[firsts]
        has_clusters = self.variables.units.clusters is not None
        units = self.seen.of_copies(rows) if has_clusters else self.seen.at(rows)
        return units.by_group(groups[rows], size=len(suspects))


def _runs(values: Array, agrees: Array) -> Array:
    """A code for each value at which the target disagrees, and for each gap between those."""
    breaks = np.r_[np.unique(values[~agrees]), np.inf]
    places = np.searchsorted(breaks, values)
    return 2 * places + (breaks[places] == values)
