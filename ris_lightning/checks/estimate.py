"""Whether the estimate and its interval make sense."""

import math
from collections.abc import Iterator

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.checks.base import CAUTION, UNRELIABLE, Concern, Evidence
from ris_lightning.estimators.uncertain import Sampling
from ris_lightning.thresholds import LARGE_SAMPLE, ROUNDING

FEWEST_CARRIERS = 10
LEAST_KURTOSIS = 10  # of the returns; below this, it is the weights that are uneven


def within(value: float, bounds: tuple[float, float], sampling: Sampling) -> bool:
    leeway = ROUNDING * max(sampling.scale, abs(value))
    return bounds[0] - leeway <= value <= bounds[1] + leeway


def check_range(evidence: Evidence) -> Iterator[Concern]:
    value, sampling = evidence.estimate.value, evidence.setting.sampling
    returns = evidence.setting.outcomes.returns
    if not math.isfinite(value):
        yield Concern(UNRELIABLE, "The estimate is not a finite number. See the other warnings.")
    elif not math.isfinite(evidence.standard_error) and len(returns) > 1:
        text = "Many resamples have no weight left, so there is no interval. Log more episodes."
        yield Concern(UNRELIABLE, text)
    elif not within(value, sampling.bounds, sampling):
        yield Concern(
            UNRELIABLE,
            f"The estimate is outside the range of possible returns, {sampling.bounds[0]:g} to "
            f"{sampling.bounds[1]:g}. Rely on the interval, and not on the estimate.",
        )
    elif evidence.model is None and not within(value, (returns.min(), returns.max()), sampling):
        yield Concern(
            CAUTION,
            f"The estimate is outside all the logged returns, {returns.min():.4g} to "
            f"{returns.max():.4g}. Check that the target could really earn it.",
        )


def _carriers(parts: Array) -> float:
    """(Σc²)² / Σc⁴: how many episodes carry the variance."""
    squares = (parts / (np.abs(parts).max() or 1)) ** 2
    return float(squares.sum() ** 2 / (squares @ squares or 1))


def check_events(evidence: Evidence) -> Iterator[Concern]:
    if evidence.weighting.collapsed:
        yield Concern.remark("The returns are not judged, since the weights have collapsed.")
        return
    returns = evidence.setting.outcomes.returns
    weights = np.exp(evidence.log_weights - evidence.log_weights.max())
    if np.ptp(returns[weights > 0]) == 0:
        yield Concern(
            CAUTION,
            "Every episode that counts has the same return, so the interval only allows for a few "
            "that might differ. Log until other returns occur, or give --return-range.",
        )
    elif len(returns) >= LARGE_SAMPLE:
        carriers = _carriers(weights * (returns - np.average(returns, weights=weights)))
        counted = returns[weights > 0]
        long_tailed = _carriers(counted - counted.mean()) < len(counted) / LEAST_KURTOSIS
        if carriers < FEWEST_CARRIERS and long_tailed:
            yield Concern(
                CAUTION,
                f"About {carriers:.0f} episode(s) carry most of the variance, because the returns "
                "hold few events or a long tail. The interval leans to allow for that, but is "
                "rough. Log more, or cap the largest rewards.",
            )
