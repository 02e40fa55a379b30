"""Growing a table of counts: split its contexts by whatever else the actions depend on."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array, dense_codes
from ris_lightning.models.behavior.counts import CountFit
from ris_lightning.models.behavior.selection.base import Mended
from ris_lightning.models.behavior.selection.significance import ORDER_HANDICAP, Trial
from ris_lightning.models.behavior.selection.variables import Variable, Variables

MOST_SPLITS = 6
MOST_BINS = 12
FEWEST_STEPS_A_CELL = 25  # on average, for a variable to be crossed in full
LEAST_VARIANCE = 1.0  # of a cell's count, for it to be tested on its own


class _Cut(NamedTuple):
    """A variable's bins, and the sets of them to test: (sets, bins) of 0 and 1."""

    name: str
    bins: Array
    sets: Array


def mend_counts(fit: CountFit, variables: Variables) -> Mended:
    steps = len(fit.cells)
    cuts = [_cut(variable, steps // len(fit.context_of_cell)) for variable in variables.past]
    candidates = 2 * sum(len(cut.sets) for cut in cuts if "order" not in cut.name) + 2 * MOST_BINS
    terms: list[str] = []
    for _ in range(MOST_SPLITS):
        outcome = variables.outcome
        outcome = outcome - (np.bincount(fit.cells, outcome) / np.bincount(fit.cells))[fit.cells]
        merits = [
            (trial.merit(candidates * (ORDER_HANDICAP if "order" in cut.name else 1)), at, place)
            for at, cut in enumerate(cuts)
            for place, trial in _trials(fit, cut, outcome)
        ]
        merit, at, place = max(merits, default=(0, 0, 0))
        if merit <= 0:
            break
        cut = cuts[at]
        richer = fit.split_by(cut.bins)
        if len(richer.context_of_cell) * FEWEST_STEPS_A_CELL > steps:
            richer = fit.split_by(cut.sets[place].astype(np.uint8)[cut.bins])
        fit = richer
        terms += [cut.name] * (cut.name not in terms)
    return Mended(fit, tuple(terms), limits=tuple(variables.left_out))


def _cut(variable: Variable, steps_a_cell: int) -> _Cut:
    most = int(np.clip(steps_a_cell, 3, MOST_BINS))  # this also bounds the tables' memory
    if variable.categorical:  # the commonest codes each get a bin, and the rest share one
        codes = dense_codes(variable.values + 1)
        ranks = np.argsort(np.argsort(-np.bincount(codes), kind="stable"))
        bins = ranks.clip(max=most - 1).astype(np.uint8)[codes]
        return _Cut(variable.name, bins, np.eye(bins.max() + 1))
    count, bins = len(variable.edges) + 1, variable.bins
    if count > most:
        bins = (np.arange(count) * most // count).astype(np.uint8)[bins]
    size = min(count, most)
    return _Cut(variable.name, bins, np.vstack([np.tri(size)[:-1], np.eye(size)[1:-1]]))


def _trials(fit: CountFit, cut: _Cut, outcome: Array) -> Iterator[tuple[int, Trial]]:
    """For each set of bins: whether the actions lean one way overall, or any way by context."""
    size, cells, context = cut.sets.shape[1], len(fit.context_of_cell), fit.context_of_cell
    index = fit.cells * size + cut.bins
    table, earned = (np.bincount(index, w, cells * size).reshape(-1, size) for w in (None, outcome))
    counts = table.sum(axis=1)
    totals = np.bincount(context, counts)[context]
    chance, options = counts / totals, np.bincount(context)[context]
    noise = float(outcome @ outcome) / len(outcome)
    for place, chosen in enumerate(cut.sets):
        inside = table @ chosen
        share = np.bincount(context, inside)[context] / totals
        excess = inside - counts * share
        # The hypergeometric variance, which holds however small a context is.
        variance = counts * (1 - chance) * share * (1 - share) * totals / np.maximum(totals - 1, 1)
        spread = noise * float(inside @ (1 - inside / counts))
        of_outcome = float(earned.sum(axis=0) @ chosen) ** 2 / spread if spread > 1e-12 else 0.0
        lean, leeway = (np.bincount(fit.action_of_cell, each) for each in (excess, variance))
        tests = (
            (lean, leeway, np.full(len(lean), 1 - 1 / max((leeway > LEAST_VARIANCE).sum(), 2))),
            (excess, variance, 1 - 1 / options),
        )
        for deviation, own_variance, freedom in tests:
            if (usable := own_variance > LEAST_VARIANCE).any():
                squares = (np.abs(deviation[usable]) - 0.5).clip(min=0) ** 2 / own_variance[usable]
                statistic, free = float(squares @ freedom[usable]), float(freedom[usable].sum())
                yield place, Trial(statistic, max(free, 1), of_outcome, 1, len(outcome))
