"""The target less the logged policy, and what follows from that."""

import math
from dataclasses import replace

from ris_lightning.checks.base import UNRELIABLE
from ris_lightning.estimators.uncertain import UNBOUNDED, Sampling, Uncertain
from ris_lightning.reporting.report import Estimate

BETTER = "better"
WORSE = "worse"
UNCLEAR = "unclear"
FOR_POWER = (1.96 + 0.84) / 1.96  # so that the interval excludes 0 four times in five
MOST_EPISODES_NAMED = 1e10


def difference(
    first: Uncertain, second: Uncertain, sampling: Sampling, level: float = 0.95
) -> Estimate:
    gap = first - second
    return Estimate(gap.value, *replace(sampling, bounds=UNBOUNDED).interval(gap, level))


def decide(lift: Estimate, verdict: str) -> str:
    if verdict == UNRELIABLE or not (lift.low > 0 or lift.high < 0):
        return UNCLEAR
    return BETTER if lift.low > 0 else WORSE


def episodes_needed(lift: Estimate, episodes: int) -> int | None:
    """How many would settle a lift of this size, to two digits."""
    margin = lift.value - lift.low if lift.value > 0 else lift.high - lift.value
    if not abs(lift.value) * math.sqrt(MOST_EPISODES_NAMED / episodes) > FOR_POWER * margin:
        return None
    return int(float(f"{episodes * (FOR_POWER * margin / lift.value) ** 2:.2g}"))
