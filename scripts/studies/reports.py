"""The reports of many trials, kept whole and scored against a true value."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import numpy as np

from ris_lightning import Report
from ris_lightning.arrays import Array
from ris_lightning.checks.base import VERDICTS
from ris_lightning.reporting.numbers import number

Reports = list[dict[str, Any]]
INTERVAL_HEADER = (
    "case", "recommended", "truth", "mean", "RMSE", "coverage", "ok/caution/unreliable",
    "ok but missed", "width", "better/unclear/worse",
)  # fmt: skip


def kept(report: Report) -> dict[str, Any]:
    """Unlike the JSON form, this keeps an overflow as infinity."""
    return {key: value for key, value in asdict(report).items() if not key.startswith("_")}


def column(reports: Reports, *path: str) -> Array:
    values: list[Any] = reports
    for key in path:
        values = [value[key] for value in values]
    return np.array(values)


def model_figure(report: dict[str, Any], name: str) -> float | None:
    """One of the diagnostics of a model of the system, if the report has both."""
    return (report["model"] or {}).get(name)


def tally(words: Iterable[str], among: Iterable[str]) -> str:
    """How often each occurs, as in "3/1/0"."""
    counts = Counter(words)
    return "/".join(str(counts[word]) for word in among)


def interval_row(name: str, reports: Reports, truth: float) -> list[str]:
    value, low, high = (column(reports, "recommended", key) for key in ("value", "low", "high"))
    missed = ~((low <= truth) & (truth <= high))
    verdicts = column(reports, "verdict")
    chosen = Counter(
        f"{r['recommended']['weights']} {r['recommended']['estimator']}" for r in reports
    )
    return [
        name,
        ", ".join(f"{choice} x{count}" for choice, count in chosen.most_common()),
        *map(number, (truth, value.mean(), np.sqrt(np.mean((value - truth) ** 2)))),
        f"{1 - missed.mean():.1%}",
        tally(verdicts, VERDICTS),
        str((missed & (verdicts == "ok")).sum()),
        number(np.mean(high - low), 3),
        tally(column(reports, "decision"), ("better", "unclear", "worse")),
    ]
