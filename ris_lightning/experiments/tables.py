"""trials.csv, and the statistics that are drawn from it."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from scipy.special import stdtrit

from ris_lightning.arrays import Array
from ris_lightning.experiments.runner import Results
from ris_lightning.files import write_text

COLUMNS = ("weights", "estimator", "episodes", "trial", "estimate", "truth")


class Interval(NamedTuple):
    value: float
    low: float
    high: float


def write_table(frame: pl.DataFrame, path: Path) -> None:
    """Text that a spreadsheet would run as a formula gets an apostrophe first."""
    text = pl.col(pl.String)
    is_formula = text.str.contains(r"^[=+\-@\t\r]") & text.cast(pl.Float64, strict=False).is_null()
    guarded = pl.when(is_formula).then(text.str.replace("^", "'")).otherwise(text)
    write_text(path, frame.with_columns(guarded).write_csv())


def read_table(path: Path) -> pl.DataFrame:
    return pl.read_csv(path, infer_schema_length=None, glob=False)


def trial_table(results: Results) -> pl.DataFrame:
    """Each result's "rows", with the shared columns first."""
    rows = [
        {**row, "trial": number}
        for number, result in results.finished.items()
        for row in result["rows"]
    ]
    frame = pl.DataFrame(rows, infer_schema_length=None)
    return frame.select(*COLUMNS, pl.exclude(COLUMNS))


def squared_errors(trials: pl.DataFrame, **wanted: Any) -> Array:
    """By trial. An estimate that is not a number counts as an infinite error."""
    chosen = (trials.filter(**wanted) if wanted else trials).sort("trial")
    with np.errstate(over="ignore"):
        errors = (chosen["estimate"] - chosen["truth"]).to_numpy() ** 2
    return np.where(np.isnan(errors), np.inf, errors)


def student_interval(mean: float, standard_error: float, count: int) -> Interval:
    margin = float(stdtrit(count - 1, 0.975)) * standard_error
    return Interval(mean, mean - margin, mean + margin)


def mean_interval(values: Array) -> Interval:
    """The mean over trials, with Student's 95% interval."""
    count = len(values)
    with np.errstate(over="ignore", invalid="ignore"):
        spread = float(values.std(ddof=1)) if count > 1 else math.nan
        return student_interval(float(values.mean()), spread / math.sqrt(count), count)


def _resampled_means(values: Array) -> Array:
    """The same draws for every array of one length, so that ratios are paired."""
    draws = np.random.default_rng(0).integers(len(values), size=(2000, len(values)))
    return values[draws].mean(axis=1) if len(values) > 1 else np.array([math.nan])  # no interval


def _percentiles(value: float, resampled: Array) -> Interval:
    low, high = np.quantile(resampled, [0.025, 0.975], method="closest_observation")
    return Interval(float(value), float(low), float(high))


def mse_interval(errors: Array) -> Interval:
    """Squared errors are skewed and never negative, so this is a bootstrap over trials."""
    with np.errstate(over="ignore"):
        return _percentiles(errors.mean(), _resampled_means(errors))


def paired_ratio(errors: Array, baseline: Array) -> Interval:
    """The ratio of two MSEs on the same trials, with a 95% bootstrap interval."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        ratios = _resampled_means(errors) / _resampled_means(baseline)
        return _percentiles(errors.mean() / baseline.mean(), ratios)


def summarise(trials: pl.DataFrame, keys: list[str], failed: int) -> pl.DataFrame:
    """The MSE of each group, and its ratio to that of OIS with the same estimator and size."""
    rows = []
    for values, group in trials.group_by(keys, maintain_order=True):
        row = dict(zip(keys, values, strict=True))
        errors = squared_errors(group)
        estimator = (
            row["estimator"] if row["weights"] not in ("model", "reg", "recommended") else "is"
        )
        baseline = squared_errors(
            trials, weights="ois", estimator=estimator, episodes=row["episodes"]
        )
        ratio = paired_ratio(errors, baseline) if len(baseline) == len(errors) else (math.nan,) * 3
        row |= dict(zip(("mse", "mse_low", "mse_high"), mse_interval(errors), strict=True))
        row |= dict(zip(("ratio_to_ois", "ratio_low", "ratio_high"), ratio, strict=True))
        rows.append({**row, "trials": len(errors), "failed": failed})
    return pl.DataFrame(rows, infer_schema_length=None)


def trials_title(summary: pl.DataFrame, name: str) -> str:
    """For a figure of `summary`."""
    trials = summary["trials"][0]
    title = f"{name}: 1 trial" if trials == 1 else f"{name}: {trials} trials"
    if failed := summary["failed"][0]:
        title += f", leaving out {failed} that failed"
    return title
