"""The result of comparing several targets on one log."""

from dataclasses import asdict, dataclass
from typing import Any

import polars as pl

from ris_lightning.files import strict_json
from ris_lightning.reporting.report import Estimate, Report
from ris_lightning.reporting.result import Result
from ris_lightning.reporting.terminal import comparison_text

FORMAT = 1


@dataclass(frozen=True)
class Difference:
    """The first target's value less the second's, with a paired 95% interval."""

    first: str
    second: str
    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Best:
    """The first target. Its lift's interval and its decision allow for its having been picked."""

    target: str
    lift: Estimate
    decision: str


@dataclass(frozen=True, kw_only=True)
class Comparison(Result):
    """`ranking` runs from best to worst, and ends with any unreliable targets. It is empty if all
    are unreliable. `failed` gives the reason for each target that has no report."""

    targets: dict[str, Report]
    ranking: list[str]
    could_be_best: list[str]
    differences: list[Difference]
    failed: dict[str, str]
    best: Best | None = None

    def to_json(self) -> str:
        reports = {name: report.to_dict() for name, report in self.targets.items()}
        differences = [vars(difference) for difference in self.differences]
        best = None if self.best is None else asdict(self.best)
        content = vars(self) | {"targets": reports, "differences": differences, "best": best}
        return strict_json({"format": FORMAT, **content})

    def to_frame(self) -> pl.DataFrame:
        """A row for each target, from best to worst."""
        rows = [self._row(name) for name in self.ranking or self.targets]
        rows += [{"target": name, "could_be_best": False} for name in self.failed]
        return pl.DataFrame(rows, infer_schema_length=None).fill_nan(None)

    def _row(self, name: str) -> dict[str, Any]:
        report = self.targets[name]
        return {
            "target": name,
            "value": report.recommended.value,
            "low": report.recommended.low,
            "high": report.recommended.high,
            "lift": report.lift.value,
            "lift_low": report.lift.low,
            "lift_high": report.lift.high,
            "decision": report.decision,
            "verdict": report.verdict,
            "could_be_best": name in self.could_be_best,
        }

    def _page(self, command: str | None, whole: bool) -> str:
        from ris_lightning.reporting.page import comparison_page  # matplotlib is slow to load

        reports = {name: report._detailed() for name, report in self.targets.items()}
        return comparison_page(self.to_dict(), reports, command, whole)

    def __str__(self) -> str:
        return comparison_text(self.to_dict())
