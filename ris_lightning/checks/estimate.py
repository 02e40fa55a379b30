"""Whether the estimate and its interval make sense."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.case_weights import CaseWeights
from ris_lightning.checks.base import CAUTION, OK, UNRELIABLE, Finding, failed, not_judged, passed
from ris_lightning.estimators.diagnostics import EpisodeWeights
from ris_lightning.estimators.uncertain import Sampling, Uncertain
from ris_lightning.tallies import Extremes
from ris_lightning.thresholds import BEYOND_CHANCE, LARGE_SAMPLE, LONG_TAIL_KURTOSIS, MIN_SAMPLE


def floored_error(estimate: Uncertain, sampling: Sampling) -> float:
    """The standard error, as a unit of distance. It is never less than the fits' own tolerance."""
    return max(sampling.standard_error(estimate), sampling.resolution)


def check_range(estimate: Uncertain, sampling: Sampling, returns: Extremes | None) -> Finding:
    """`returns` are the logged ones, or None for a model, which may go beyond them."""
    value = estimate.value
    if not math.isfinite(value):
        return failed(UNRELIABLE, "The estimate is not a finite number. See the other warnings.")
    if not math.isfinite(sampling.standard_error(estimate)) and sampling.units.weights.copies > 1:
        text = "Many resamples have no weight left, so there is no interval. Log more episodes."
        return failed(UNRELIABLE, text)
    if not sampling.contains(sampling.bounds, value):
        return failed(
            UNRELIABLE,
            f"The estimate is outside the range of possible returns, {sampling.bounds[0]:g} to "
            f"{sampling.bounds[1]:g}. Rely on the interval, and not on the estimate.",
        )
    if returns is not None and not sampling.contains((returns.least, returns.most), value):
        return failed(
            CAUTION,
            f"The estimate is outside all the logged returns, {returns.least:.4g} to "
            f"{returns.most:.4g}. Check that the target could really earn it.",
        )
    return passed("The estimate is within the range of the returns.")


def _carriers(parts: Array, copies: CaseWeights) -> float:
    """(Σc²)² / Σc⁴: how many episodes carry the variance."""
    squares = (parts / (np.abs(parts).max() or 1)) ** 2
    return float(copies.sum(squares) ** 2 / (copies.sum(squares**2) or 1))


class Events(NamedTuple):
    """Of the episodes that have any weight."""

    episodes: int
    is_constant: bool  # whether all have one return
    carriers: float  # of the weighted returns' variance
    plain_carriers: float  # of the returns' own

    @classmethod
    def of(cls, returns: Array, weights: EpisodeWeights) -> "Events":
        scaled = np.exp(weights.logs - weights.logs.max())
        counted = returns[scaled > 0]
        copies = weights.copies
        mean = np.average(returns, weights=copies.times(scaled))
        own = copies.at(scaled > 0)
        carriers = _carriers(scaled * (returns - mean), copies)
        plain_carriers = _carriers(counted - own.mean(counted), own)
        return cls(own.copies, bool(np.ptp(counted) == 0), carriers, plain_carriers)


def check_events(weights: EpisodeWeights, events: Callable[[], Events]) -> Finding:
    if weights.collapsed:
        return not_judged("The returns are not judged, since the weights have collapsed.")
    count, is_constant, carriers, plain_carriers = events()
    if is_constant:
        return failed(
            CAUTION,
            "Every episode that counts has the same return, so the interval only allows for a few "
            "that might differ. Log until other returns occur, or give --return-range.",
        )
    # Without a long tail in the returns, it is the weights that are uneven.
    long_tailed = plain_carriers < count / LONG_TAIL_KURTOSIS
    if weights.copies.copies >= LARGE_SAMPLE and carriers < MIN_SAMPLE and long_tailed:
        return failed(
            CAUTION,
            f"About {carriers:.0f} episode(s) carry most of the variance, because the returns "
            "hold few events or a long tail. The interval leans to allow for that, but is "
            "rough. Log more, or cap the largest rewards.",
        )
    return passed("The variance is spread over many episodes.")


def check_agreement(value: float, error: float, best: Uncertain, sampling: Sampling) -> Finding:
    """For an estimate that is shown beside the best, but that the verdict does not cover.

    `error` is its own standard error, or 0 if it has none.
    """
    reach = BEYOND_CHANCE * max(error, floored_error(best, sampling))
    if not best.value - reach - best.slack[0] <= value <= best.value + reach + best.slack[1]:
        return failed(OK, f"The estimate {value:.4g} is far from the recommended one.")
    return passed("It agrees with the recommended estimate.")
