"""The result of an evaluation."""

import math
from dataclasses import MISSING, asdict, dataclass, field, fields, replace
from typing import Any

import polars as pl

from ris_lightning.estimators.diagnostics import Diagnostics
from ris_lightning.files import strict_json
from ris_lightning.reporting.details import Balance, DetailedReport, Details, WeightProfile
from ris_lightning.reporting.result import Result
from ris_lightning.reporting.terminal import report_text

# Pickles of earlier releases look for all of these here.
__all__ = ["Balance", "Details", "Estimate", "Recommendation", "Report", "WeightProfile"]

FORMAT = 1


@dataclass(frozen=True)
class Estimate:
    value: float
    low: float = math.nan
    high: float = math.nan


@dataclass(frozen=True)
class Recommendation:
    weights: str
    estimator: str
    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Segment:
    """Its intervals are at 95% each. Its `decision` allows for the number of segments."""

    episodes: int
    value: float
    low: float
    high: float
    lift: Estimate
    decision: str
    verdict: str
    warnings: list[str]


@dataclass(frozen=True)
class Metric:
    value: float
    low: float
    high: float
    lift: Estimate
    verdict: str
    warnings: list[str]


@dataclass(frozen=True, kw_only=True)
class Report(Result):
    """Estimates with 95% intervals, their diagnostics, and a verdict on the recommended one.

    `estimates["ris"]["wis"]` has `value`, `low` and `high`. What was not computed is NaN here and
    null in JSON. `verdict` is "ok", "caution" or "unreliable", and `warnings` say why. `lift`
    is the target's value less the logged policy's. `decision` is "better", "worse" or "unclear".
    """

    episodes: int
    steps: int
    logged_return: float
    recommended: Recommendation
    lift: Estimate = Estimate(math.nan)
    relative_lift: Estimate = Estimate(math.nan)
    decision: str = "unclear"
    episodes_needed: int | None = None
    verdict: str
    warnings: list[str]
    checks: list[dict[str, str]] = field(default_factory=list)
    sensitivity: dict[str, Any] = field(default_factory=lambda: {"gamma": None, "curve": []})
    returns: dict[str, dict[str, float]] = field(
        default_factory=lambda: {"quantiles": {}, "cvar": {}}
    )
    actions: dict[str, dict[str, float]] = field(default_factory=dict)
    segments: dict[str, Segment] = field(default_factory=dict)
    metrics: dict[str, Metric] = field(default_factory=dict)
    estimates: dict[str, dict[str, Estimate]]
    diagnostics: dict[str, Diagnostics]
    verdicts: dict[str, str]
    method: dict[str, Any]
    model: dict[str, Any] | None = None
    _profiles: dict[str, WeightProfile] = field(default_factory=dict, repr=False, compare=False)
    _details: Details = field(default_factory=Details, repr=False, compare=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of an earlier release lacks the later parts."""
        for part in fields(self):
            if part.default_factory is not MISSING:
                vars(self)[part.name] = part.default_factory()
        vars(self).update(state)

    def to_json(self) -> str:
        content = asdict(replace(self, _profiles={}, _details=Details()))
        public = {part.name: content[part.name] for part in fields(self) if part.repr}
        return strict_json({"format": FORMAT, **public})

    def to_frame(self) -> pl.DataFrame:
        """A row for each estimate."""
        best = self.recommended.weights, self.recommended.estimator
        rows = [
            {
                "weights": weights,
                "estimator": name,
                **vars(found),
                "recommended": (weights, name) == best,
            }
            for weights, by_estimator in self.estimates.items()
            for name, found in by_estimator.items()
        ]
        return pl.DataFrame(rows).fill_nan(None)

    def _detailed(self) -> DetailedReport:
        profile = self._profiles.get(self._details.weights)
        return DetailedReport(self.to_dict(), self._details, profile)

    def _page(self, command: str | None, whole: bool) -> str:
        from ris_lightning.reporting.page import report_page  # matplotlib is slow to load

        return report_page(self._detailed(), command, whole)

    def __str__(self) -> str:
        return report_text(self.to_dict())
