"""A sweep's tables. Each has a column for every key of the grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from ris_lightning.experiments.grid import Cell
from ris_lightning.experiments.runner import Results
from ris_lightning.experiments.sweep_trial import TRACED
from ris_lightning.experiments.tables import mean_interval, mse_interval, summarise, trial_table

LABELS = ["group", "cell"]  # they join the tables, and are not written
KEYS = ["weights", "estimator", "episodes", "hidden_layers", *LABELS]
OF_THE_STOP = ("step", "val_nll", "val_accuracy", "val_rmse")


def trials_of(results: Results) -> pl.DataFrame:
    """Rows from version 0.2 have no labels, since only their hidden layers varied."""
    trials = trial_table(results)
    group, cell = (pl.col(name) if name in trials else pl.lit(None) for name in LABELS)
    return trials.with_columns(
        group=group.cast(pl.String).fill_null(""),
        cell=cell.cast(pl.String).fill_null(pl.col("hidden_layers").cast(pl.String)),
    )


def summary_of(trials: pl.DataFrame, failed: int) -> pl.DataFrame:
    """A log has no true value, and so no error."""
    of_a_fit = "hidden_layers", "cell", *(name for name in OF_THE_STOP if name in trials)
    recommended = trials.filter("recommended").with_columns(
        weights=pl.lit("recommended"), estimator=pl.lit("any"), **dict.fromkeys(of_a_fit)
    )
    trials = pl.concat([trials, recommended], how="vertical_relaxed")
    estimate = pl.col("estimate").cast(pl.Float64)
    summary = trials.group_by(KEYS, maintain_order=True).agg(
        pl.len().alias("trials"),
        pl.lit(failed).alias("failed"),
        pl.col("step").mean().alias("mean_step"),
        pl.col("val_nll").mean(),
        estimate.median().alias("median_estimate"),
        (estimate - pl.col("truth")).mean().alias("bias"),
        (pl.col("val_nll").std() / pl.len().sqrt()).alias("val_nll_se"),
        *(pl.col(name).mean() for name in ("val_accuracy", "val_rmse") if name in trials),
    )
    if trials["truth"].has_nulls():
        return summary.drop("bias")
    groups = trials.partition_by("group")  # each has its own OIS to be compared with
    errors = pl.concat([summarise(own, KEYS, failed) for own in groups], how="vertical_relaxed")
    errors = errors.cast({name: summary.schema[name] for name in KEYS})
    return errors.join(
        summary.drop("trials", "failed"), KEYS, nulls_equal=True, maintain_order="left"
    )


def mean_traces(results: Results, cells: Sequence[Cell]) -> pl.DataFrame:
    """The mean of each trial's squared error is the true MSE curve."""
    rows = []
    for cell in cells:
        traces = [result["traces"][cell.label] for result in results.finished.values()]
        shortest = min((trace["step"] for trace in traces), key=len)  # a callback may stop a fit
        for index, step in enumerate(shortest):
            row: dict[str, Any] = {"hidden_layers": cell.layers, "step": step}
            # Trials from an older release lack some tags.
            for tag in (tag for tag in TRACED[1:] if all(tag in trace for trace in traces)):
                values = np.array([trace[tag][index] for trace in traces])
                skewed = tag.endswith(("/mse", "/estimate"))
                mean, low, high = mse_interval(values) if skewed else mean_interval(values)
                row |= {tag: mean, f"{tag}_low": low, f"{tag}_high": high}
                if tag == "ris/estimate":
                    row["ris/median_estimate"] = float(np.median(values))
            rows.append(row | {"group": cell.group, "cell": cell.label})
    return pl.DataFrame(rows, infer_schema_length=None)


def with_values(table: pl.DataFrame, cells: Sequence[Cell]) -> pl.DataFrame:
    """In place of the labels. A closed form's row has only the values that changed its episodes."""
    columns = {}
    for key in cells[0].values:
        by_cell = {cell.label: cell.values[key] for cell in cells}
        by_group = {cell.group: cell.values[key] for cell in cells}
        follows_group = all(by_group[cell.group] == cell.values[key] for cell in cells)
        of_group = by_group if follows_group and len(set(by_group.values())) > 1 else {}
        labels = table.select(LABELS).iter_rows()
        values = [by_cell.get(cell, of_group.get(group)) for group, cell in labels]
        columns[key] = pl.Series(values, dtype=pl.String)
    return table.drop(LABELS).with_columns(**columns)
