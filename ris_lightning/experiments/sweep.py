"""Settings × trials, and the tables, figures and TensorBoard runs that sum them up."""

import math
import re
import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl

from ris_lightning.arrays import derive_seed, safe_log
from ris_lightning.errors import require
from ris_lightning.experiments.grid import LAYERS, Cell, flattened
from ris_lightning.experiments.runner import (
    Extension,
    Plan,
    Results,
    run_trials,
    saved_settings,
    saved_trials,
)
from ris_lightning.experiments.sweep_figures import architecture_bars, mean_trace, settings_compared
from ris_lightning.experiments.sweep_tables import mean_traces, summary_of, trials_of, with_values
from ris_lightning.experiments.sweep_trial import TRACED, Source, SweepTrial, joined_results
from ris_lightning.experiments.tables import write_table
from ris_lightning.models.behavior.choice import default_fit
from ris_lightning.progress import hushed
from ris_lightning.reporting.style import save_figure
from ris_lightning.training.boards import board_logger, naming_event_files, storable
from ris_lightning.training.overview import LAYOUT, overview_of

# These decide where a run happens, or are stood for by the policies' fingerprints.
NOT_SETTINGS = (
    "format", "workers", "seed_everything", "target", "behavior", "target_stats", "behavior_stats",
)  # fmt: skip
MEASURES = ("mse", "val_nll", "val_accuracy", "val_rmse", "median_estimate")


def sweep(
    trial: SweepTrial, base: dict[str, Any], axes: dict[str, Any], plan: Plan, name: str
) -> tuple[Results, pl.DataFrame | None]:
    """Run the trials, write their tables and figures, and give the summary if any finished.

    `base` is the config that the grid changes, and `axes` is what a later sweep may add to.
    """
    identities = {group: source.identity for group, source in trial.sources.items()}
    settings = {"experiment": "sweep", **axes, **identities.pop("", {})}
    settings |= {key: value for key, value in flattened(base).items() if key not in NOT_SETTINGS}
    earlier = saved_settings(plan.folder).get("other_data", {})
    require(
        all(identities.get(group) == identity for group, identity in earlier.items()),
        f"--out {plan.folder} holds a sweep of other logs or policies. Choose another folder.",
    )
    if identities:
        settings["other_data"] = identities
    with hushed():  # the runner names any damaged file
        saved = saved_trials(plan)
    done = {derive_seed(plan.seed, n): frozenset(r.get("traces", ())) for n, r in saved.items()}
    extension = Extension((*axes, "other_data"), trial.is_whole, joined_results)
    results = run_trials(replace(trial, done=done), plan, settings, f"Sweeping {name}", extension)
    if not results.finished:
        return results, None
    trials = trials_of(results)
    summary = summary_of(trials, len(results.failed))
    traces = mean_traces(results, trial.cells)
    for stem, table in {"trials": trials, "summary": summary, "trace": traces}.items():
        write_table(with_values(table, trial.cells), plan.folder / f"{stem}.csv")
    _draw(plan.folder, trial, summary, traces, name)
    with naming_event_files(plan.folder / "tensorboard"):
        shutil.rmtree(plan.folder / "tensorboard", ignore_errors=True)  # made from the tables alone
        for place, cell in enumerate(trial.cells):
            folder = plan.folder / "tensorboard" / _run_name(place, cell)
            _write_board(folder, cell, trial.sources[cell.group], summary, traces)
    return results, with_values(summary, trial.cells)


def _draw(
    folder: Path, trial: SweepTrial, summary: pl.DataFrame, traces: pl.DataFrame, name: str
) -> None:
    cells = trial.cells
    source = trial.sources[cells[0].group]
    if cells[0].values or source.task is None or source.truth is None or cells[0].layers is None:
        titles = {cell.label: ", ".join(_described(cell, cells)) for cell in cells}
        save_figure(settings_compared(summary, titles, name), folder / "settings.png")
        return
    fit = default_fit(source.task.simulator.tabular, has_anchor=True)
    save_figure(architecture_bars(summary, name, fit), folder / "architectures.png")
    for (layers,), trace in traces.drop("group", "cell").group_by("hidden_layers"):
        figure = mean_trace(trace, summary, source.truth.value, name, fit)
        save_figure(figure, folder / f"trace_{layers}_layers.png")


def _described(cell: Cell, cells: Sequence[Cell]) -> list[str]:
    has_layers = len({other.layers for other in cells}) > 1 or not cell.values
    layers = [f"hidden layers: {cell.layers}"] if has_layers and LAYERS not in cell.values else []
    return layers + [f"{key}: {value}" for key, value in cell.values.items()]


def _run_name(place: int, cell: Cell) -> str:
    if not cell.values:
        return f"{cell.layers}_layers"
    words = (f"{key.rpartition('.')[2]}={value}" for key, value in cell.values.items())
    safe = re.sub(r"[^\w.,=-]", "_", ",".join(words))
    return f"{place}_{safe[:100]}"


def _write_board(
    folder: Path, cell: Cell, source: Source, summary: pl.DataFrame, traces: pl.DataFrame
) -> None:
    """One TensorBoard run, averaged over the trials."""
    summary = summary.filter(
        pl.col("estimator").cast(pl.String).fill_null("is") == "is", group=cell.group
    )
    flat_lines = {}
    if source.truth is not None:
        flat_lines = {
            "truth": source.truth.value,
            "ois/mse": summary.filter(weights="ois")["mse"][0],
        }
    board = board_logger(folder)
    board.experiment.add_custom_scalars(LAYOUT)
    for row in traces.filter(cell=cell.label).iter_rows(named=True):
        values = {tag: row[tag] for tag in TRACED[1:] if row.get(tag) is not None} | flat_lines
        for tag in [tag for tag in values if tag.endswith("/mse")]:
            values[tag.replace("/", "/log10_")] = float(safe_log(values[tag])) / math.log(10)
        board.log_metrics(storable(values | overview_of(values)), row["step"])
    metrics = {
        f"{stop['weights'].replace('ris_', 'stop_')}/{key}": stop[key]
        for stop in summary.filter(cell=cell.label).iter_rows(named=True)
        for key in MEASURES
        if stop.get(key) is not None
    }
    chosen = {key: v for key, v in cell.config["model"].items() if not isinstance(v, dict | None)}
    chosen |= {key: _number_if_it_is(value) for key, value in cell.values.items()}
    board.log_hyperparams(chosen, storable(metrics), row["step"])
    board.finalize("success")


def _number_if_it_is(text: str) -> float | str:
    with suppress(ValueError):
        return float(text)
    return text
