"""What a segment, a metric or a ranking needs of one evaluation, however the log was read."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from ris_lightning.checks.base import Findings
from ris_lightning.estimators.uncertain import Sampling, Uncertain
from ris_lightning.evaluation.decision import difference
from ris_lightning.reporting.report import Estimate


@dataclass(frozen=True, eq=False)
class Answer:
    recommended: Estimate
    estimate: Uncertain
    logged: Uncertain  # the logged policy's value
    sampling: Sampling
    findings: Findings
    may_be_the_logger: Callable[[], bool]  # whether the log cannot tell the target from it

    def lift(self, level: float = 0.95) -> Estimate:
        if math.isnan(self.recommended.low):
            return Estimate(self.recommended.value - self.logged.value)
        lift = difference(self.estimate, self.logged, self.sampling, level)
        if (lift.low > 0 or lift.high < 0) and self.may_be_the_logger():
            return Estimate(lift.value, min(lift.low, 0.0), max(lift.high, 0.0))
        return lift


def shown(estimate: Uncertain, sampling: Sampling, has_intervals: bool) -> Estimate:
    if has_intervals and estimate.ess > 0:
        return Estimate(estimate.value, *sampling.interval(estimate))
    return Estimate(estimate.value)
