"""Growing a table of counts: split its contexts by whatever else the actions depend on."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array, dense_codes, scaled_below_one
from ris_lightning.episodes import Episodes
from ris_lightning.models.behavior.counts import CountFit, CountModel
from ris_lightning.models.behavior.selection.base import Selection
from ris_lightning.models.behavior.selection.score_test import Statistics
from ris_lightning.models.binned import Variable
from ris_lightning.models.variables import Variables
from ris_lightning.units import Units

MOST_SPLITS = 6
MOST_BINS = 12
FEWEST_STEPS_A_CELL = 25  # on average, for a variable to be crossed in full


@dataclass(frozen=True, eq=False)
class Split:
    """A variable in a few bins."""

    variable: Variable
    bin_of: Array  # the bin of each of the variable's own bins, or of each code
    bins: Array  # (N,)

    @classmethod
    def of(cls, variable: Variable, most: int) -> "Split":
        if variable.labels is None:
            variable = _skewed_right(variable)
            sizes = np.bincount(variable.bins[variable.sample], minlength=len(variable.edges) + 1)
            bin_of = np.arange(len(sizes), dtype=np.uint8)
            if len(sizes) > most:  # about as many steps in each, so that common values stay apart
                middles = sizes.cumsum() - sizes / 2
                bin_of = dense_codes((middles * most / sizes.sum()).astype(int)).astype(np.uint8)
            return cls(variable, bin_of, bin_of[variable.bins])
        # The commonest codes each get a bin, and the rest share one. The last is that of −1.
        size = len(variable.labels) + 1
        sample = variable.values[variable.sample]
        counts = np.bincount(sample % size, minlength=size)
        ranks = np.argsort(np.argsort(-counts, kind="stable"))
        bin_of = ranks.clip(max=min(most, int(np.count_nonzero(counts))) - 1).astype(np.uint8)
        return cls(variable, bin_of, bin_of[variable.values])

    @property
    def sets(self) -> Array:
        """(sets, bins) of 0 and 1: those to test. Amounts also have each range from the least."""
        size = int(self.bin_of.max()) + 1
        if self.variable.labels is not None:
            return np.eye(size)
        return np.vstack([np.tri(size)[:-1], np.eye(size)[1:-1]])

    def merged(self, inside: Array) -> "Split":
        """Into two bins: one set, and the rest."""
        side = inside.astype(np.uint8)
        return Split(self.variable, side[self.bin_of], side[self.bins])

    def __call__(self, episodes: Episodes) -> Array:
        values = self.variable.read(episodes)
        is_amount = self.variable.labels is None
        return self.bin_of[self.variable.binned(values) if is_amount else values]


def _skewed_right(variable: Variable) -> Variable:
    """It or its negative. Bins are closed above, so the sign would otherwise change them."""
    sample = variable.values[variable.sample]
    if sample.dtype.kind != "f" or (scaled_below_one(sample - sample.mean()) ** 3).sum() >= 0:
        return variable
    return replace(variable, values=-variable.values, read=lambda log: -variable.read(log))


class _Test(NamedTuple):
    split: Split
    inside: Array  # (bins,) the set
    statistics: Statistics


def select_splits(model: CountModel, fit: CountFit, variables: Variables) -> Selection:
    steps = fit.weights.effective
    most_bins = int(np.clip(steps // fit.cell_count, 3, MOST_BINS))  # this also bounds memory
    splits = [Split.of(variable, most_bins) for variable in variables.past]
    candidates = 2 * MOST_BINS + 2 * sum(len(s.sets) for s in splits if s.variable.handicap == 1)
    chosen: list[Variable] = []

    def merit(test: _Test) -> float:
        return test.statistics.merit(candidates * test.split.variable.handicap)

    for _ in range(MOST_SPLITS):
        outcome = fit.weights.within_groups(fit.cells, variables.outcome)
        tests = [test for split in splits for test in _tests(fit, split, outcome) if merit(test)]
        if variables.units.has_design_effect:
            tests = [_for_the_design(test, fit, outcome, variables.units) for test in tests]
        # The step comes first, and wins its tie with any variable that has no value at step 0.
        best = max(tests, key=lambda test: round(merit(test), 6), default=None)
        if best is None or not merit(best):
            break
        split = best.split
        richer = fit.split_by(split.bins)
        if richer.cell_count * FEWEST_STEPS_A_CELL > steps:
            split = split.merged(best.inside)
            richer = fit.split_by(split.bins)
        fit = richer
        model = replace(model, splits=(*model.splits, split))
        chosen.append(split.variable)
    return Selection(model, fit, tuple(variable.name for variable in dict.fromkeys(chosen)))


def _tests(fit: CountFit, split: Split, outcome: Array) -> Iterator[_Test]:
    """For each set of bins: whether the actions lean one way overall, or any way by context."""
    sets = split.sets
    size = sets.shape[1]
    context = fit.context_of_cell
    index = fit.cells * size
    index += split.bins
    weights = fit.weights
    table = weights.by_group(index, None, fit.cell_count * size).reshape(-1, size)
    earned = weights.by_group(index, outcome, table.size).reshape(-1, size).sum(axis=0)
    counts = table.sum(axis=1)
    totals = np.bincount(context, counts)[context]
    chance = counts / totals
    options = np.bincount(context)[context]
    noise = float(weights.times(outcome) @ outcome) / weights.total
    for inside in sets:
        observed = table @ inside
        share = np.bincount(context, observed)[context] / totals
        excess = observed - counts * share
        # The hypergeometric variance, which holds however small a context is.
        variance = counts * (1 - chance) * share * (1 - share) * totals / np.maximum(totals - 1, 1)
        spread = float(observed @ (1 - observed / counts))
        of_outcome = float(earned @ inside) ** 2 / (noise * spread) if noise * spread > 0 else 0.0
        action_excess = np.bincount(fit.action_of_cell, excess)
        action_variance = np.bincount(fit.action_of_cell, variance)
        action_freedom = np.full(len(action_excess), 1 - 1 / max((action_variance > 1).sum(), 2))
        for deviations, variances, freedoms in (
            (action_excess, action_variance, action_freedom),
            (excess, variance, 1 - 1 / options),
        ):
            if (usable := variances > 1).any():  # a smaller count is far from normal
                squares = (np.abs(deviations[usable]) - 0.5).clip(min=0) ** 2 / variances[usable]
                of_actions = float(squares @ freedoms[usable])
                freedom = max(float(freedoms[usable].sum()), 1)
                statistics = Statistics(of_actions, freedom, of_outcome, 1, weights.effective)
                yield _Test(split, inside, statistics)


def _for_the_design(test: _Test, fit: CountFit, outcome: Array, units: Units) -> _Test:
    """With each χ² divided by its design effect."""
    column = fit.weights.within_groups(fit.contexts, test.inside[test.split.bins])
    slopes = fit.residuals()["mean"].slopes
    statistics = test.statistics._replace(
        of_actions=test.statistics.of_actions / units.design_effect(slopes * column),
        of_outcome=test.statistics.of_outcome / units.design_effect((outcome * column)[None]),
    )
    return test._replace(statistics=statistics)
