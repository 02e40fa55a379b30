"""Architectures × trials, and the tables, figures and TensorBoard runs that sum them up."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from ris_lightning.arrays import safe_log
from ris_lightning.experiments.runner import Plan, Results, run_trials
from ris_lightning.experiments.sweep_figures import architecture_bars, mean_trace
from ris_lightning.experiments.sweep_trial import TRACED, SweepTrial
from ris_lightning.experiments.tables import (
    mean_interval,
    mse_interval,
    read_table,
    summarise,
    trial_table,
    write_table,
)
from ris_lightning.models.behavior.choice import default_fit
from ris_lightning.policies.storage import fingerprint
from ris_lightning.reporting.style import save_figure
from ris_lightning.training.boards import board_logger, naming_event_files, storable
from ris_lightning.training.overview import LAYOUT, overview_of

KEYS = ["weights", "estimator", "episodes", "hidden_layers"]
# These decide where a run happens, or are stood for by the policies' fingerprints.
NOT_SETTINGS = (
    "format",
    "workers",
    "seed_everything",
    "target",
    "behavior",
    "target_stats",
    "behavior_stats",
)


def _flat(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Unset keys are left out, so that a new option in Lightning does not bar a rerun."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        if isinstance(value, dict):
            flat |= _flat(value, f"{prefix}{key}.")
        elif value is not None and prefix + key not in NOT_SETTINGS:
            flat[prefix + key] = value
    return flat


def sweep(trial: SweepTrial, plan: Plan) -> Results:
    task, name = trial.task, trial.config["env"]
    settings = {
        "experiment": "sweep",
        "hidden_layers": trial.hidden_layers,
        "policies": [fingerprint(task.behavior), fingerprint(task.target)],
        "truth": trial.truth.value,
        **_flat(trial.config),
    }
    results = run_trials(trial, plan, settings, f"Sweeping {name}")
    if results.finished:
        trials = trial_table(results)
        write_table(trials, plan.folder / "trials.csv")
        write_table(_summary(trials, len(results.failed)), plan.folder / "summary.csv")
        write_table(_mean_traces(results, trial.hidden_layers), plan.folder / "trace.csv")
        fit = default_fit(task.simulator.tabular, has_anchor=True)
        _draw(plan.folder, name, fit, trial.truth.value)
        with naming_event_files(plan.folder / "tensorboard"):
            _write_boards(plan.folder, trial.config["model"], trial.truth.value)
    return results


def _summary(trials: pl.DataFrame, failed: int) -> pl.DataFrame:
    recommended = trials.filter("recommended").with_columns(
        weights=pl.lit("recommended"),
        estimator=pl.lit("any"),
        hidden_layers=None,
        step=None,
        val_nll=None,
    )
    trials = pl.concat([trials, recommended], how="vertical_relaxed")
    stops = trials.group_by(KEYS, maintain_order=True).agg(
        mean_step=pl.col("step").mean(),
        val_nll=pl.col("val_nll").mean(),
        median_estimate=pl.col("estimate").median(),
        bias=(pl.col("estimate") - pl.col("truth")).mean(),
    )
    return summarise(trials, KEYS, failed).hstack(stops.drop(KEYS))


def _mean_traces(results: Results, hidden_layers: tuple[int, ...]) -> pl.DataFrame:
    """The mean of each trial's squared error is the true MSE curve."""
    rows = []
    for layers in hidden_layers:
        traces = [result["traces"][str(layers)] for result in results.finished.values()]
        shortest = min((trace["step"] for trace in traces), key=len)  # a callback may stop a fit
        for index, step in enumerate(shortest):
            row = {"hidden_layers": layers, "step": step}
            # Trials from an older release lack some tags.
            for tag in (tag for tag in TRACED[1:] if all(tag in trace for trace in traces)):
                values = np.array([trace[tag][index] for trace in traces])
                skewed = tag.endswith(("/mse", "/estimate"))
                mean, low, high = mse_interval(values) if skewed else mean_interval(values)
                row |= {tag: mean, f"{tag}_low": low, f"{tag}_high": high}
                if tag == "ris/estimate":
                    row["ris/median_estimate"] = float(np.median(values))
            rows.append(row)
    return pl.DataFrame(rows)


def _draw(folder: Path, name: str, fit: str, truth: float) -> None:
    summary, traces = read_table(folder / "summary.csv"), read_table(folder / "trace.csv")
    save_figure(architecture_bars(summary, name, fit), folder / "architectures.png")
    for (layers,), trace in traces.group_by("hidden_layers"):
        save_figure(
            mean_trace(trace, summary, truth, name, fit), folder / f"trace_{layers}_layers.png"
        )


def _write_boards(folder: Path, model: dict[str, Any], truth: float) -> None:
    """One TensorBoard run for each architecture, averaged over the trials."""
    summary = read_table(folder / "summary.csv").filter(estimator="is")
    flat_lines = {"truth": truth, "ois/mse": summary.filter(weights="ois")["mse"][0]}
    shutil.rmtree(folder / "tensorboard", ignore_errors=True)  # derived from the tables alone
    for (layers,), trace in read_table(folder / "trace.csv").group_by("hidden_layers"):
        board = board_logger(folder / "tensorboard" / f"{layers}_layers")
        board.experiment.add_custom_scalars(LAYOUT)
        for row in trace.iter_rows(named=True):
            values = {tag: row[tag] for tag in TRACED[1:] if tag in row} | flat_lines
            values |= {
                tag.replace("/", "/log10_"): float(safe_log(value))
                for tag, value in values.items()
                if tag.endswith("/mse")
            }
            board.log_metrics(storable(values | overview_of(values)), row["step"])
        metrics = {
            f"{stop['weights'].replace('ris_', 'stop_')}/{key}": stop[key]
            for stop in summary.filter(hidden_layers=layers).iter_rows(named=True)
            for key in ("mse", "val_nll")
        }
        chosen = {key: value for key, value in model.items() if value is not None}
        board.log_hyperparams({**chosen, "hidden_layers": layers}, storable(metrics), row["step"])
        board.finalize("success")
