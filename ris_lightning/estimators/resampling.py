"""Variances from resamples of whole units, with or without refitting the behavior policy.

The resamples come in pairs: a random half of the units, and the other half. Write an estimate's
variance as L + Q, its parts of first and second order in the data. RIS removes most of L, so Q
matters, and the ordinary bootstrap measures L + 3Q. In a pair, half the difference has variance
L + 2Q and the mean has variance Q, so subtracting gives L + Q.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.estimators.importance import Outcomes, sums_of
from ris_lightning.thresholds import SMALL_SHARE
from ris_lightning.units import Units

RESAMPLED_CELLS = 2**22  # held in memory at once
Draws = dict[str, Array]  # (resamples,) for each estimator
Refit = Callable[[Array], Array]  # from (N,) weights of the steps to (N,) logarithms


def _joined(parts: Iterable[Draws]) -> Draws:
    listed = list(parts)
    return {name: np.concatenate([part[name] for part in listed]) for name in listed[0]}


def resample_fixed(outcomes: Outcomes, log_ratios: Array, units: Units, resamples: int) -> Draws:
    """Each estimator in each resample, with the step ratios held as they are."""
    cells_a_pair = max(2 * units.episodes, 16 * outcomes.blocks[-1].width)
    halves = units.halves(resamples, max(1, RESAMPLED_CELLS // cells_a_pair))
    return _joined(sums_of(outcomes, log_ratios, counts).estimates() for counts in halves)


def resample_refitting(outcomes: Outcomes, refit: Refit, units: Units, resamples: int) -> Draws:
    """The same, where `refit` gives each resample its own log ratios."""

    def one(counts: Array) -> Draws:
        multiplicity = np.repeat(counts, outcomes.episodes.lengths)
        # The refit may give an undrawn episode no probability at all, and 0 × NaN is not 0.
        with np.errstate(invalid="ignore"):
            log_ratios = refit(multiplicity)
        log_ratios[multiplicity == 0] = -np.inf
        return sums_of(outcomes, log_ratios, counts[None]).estimates()

    return _joined(one(counts) for pair in units.halves(resamples) for counts in pair)


class Refits(NamedTuple):
    """The resamples, and what refitting does to their weights. Neither depends on the target."""

    counts: Array  # (resamples, m)
    factors: list[Array]  # as `sums_of` takes them

    @classmethod
    def of(
        cls, outcomes: Outcomes, log_prob: Array, refit: Refit, units: Units, resamples: int
    ) -> "Refits":
        """`refit` gives each resample's behavior log-probabilities, in place of `log_prob`."""
        counts = np.vstack(list(units.halves(resamples)))
        factors = [
            np.empty((block.width, len(counts), len(outcomes.returns[block.episodes])))
            for block in outcomes.blocks
        ]
        for place, drawn in enumerate(counts):
            multiplicity = np.repeat(drawn, outcomes.episodes.lengths)
            changes = np.where(multiplicity > 0, log_prob - refit(multiplicity), -np.inf)
            for block, factor in zip(outcomes.blocks, factors, strict=True):
                factor[:, place] = np.exp(block.of(changes).cumsum(axis=1).clip(max=300)).T
                factor[:, place] *= drawn[block.episodes]
        return cls(counts, factors)

    def draws(self, outcomes: Outcomes, log_ratios: Array) -> Draws:
        return sums_of(outcomes, log_ratios, self.counts, self.factors).estimates()


def resampled_variance(draws: Array) -> tuple[float, int]:
    """L + Q, and the number of pairs behind it. NaN if many resamples are undefined."""
    pairs = draws.reshape(-1, 2)
    defined = np.isfinite(pairs).all(axis=1)
    if defined.mean() < 1 - SMALL_SHARE:
        return math.nan, 0
    pairs = pairs[defined]
    with np.errstate(over="ignore", invalid="ignore"):
        between = float(np.mean(np.diff(pairs) ** 2)) / 4
        second_order = float(pairs.mean(axis=1).var())
    return max(between / 2, between - second_order), len(pairs)  # L is never negative
