"""A sweep's figures, from its summary and its mean trace."""

import re
import textwrap
from typing import Any

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from ris_lightning.experiments.tables import trials_title
from ris_lightning.experiments.trace_figures import add_legends, three_panels
from ris_lightning.reporting.style import (
    BLUE,
    DRAWABLE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    SKY,
    panels,
)
from ris_lightning.reporting.words import NETWORK_WEIGHTS

TALLEST_BAR = 1e12  # times OIS's MSE; a taller one is cut off and labelled
GROUP_WIDTH = 0.9
COLOURS = dict(zip(NETWORK_WEIGHTS, (PURPLE, GREEN, RED, BLUE), strict=True))
# Beside the NLL goes the first of these that a sweep has.
MEASURES = {
    "mse": "MSE of the calibrated estimate, with its 95% interval",
    "median_estimate": "median calibrated estimate",
    "val_accuracy": "validation accuracy",
    "val_rmse": "RMSE of the actions",
}
BASELINES = {
    "ois": ("OIS", ORANGE),
    "ris": ("RIS,\n{fit}", SKY),
    "recommended": ("recom-\nmended", GREY),
}


def architecture_bars(summary: pl.DataFrame, name: str, fit: str) -> Figure:
    """The paper's bar chart. Its NLL bars get a panel of their own, since they differ so little."""
    figure, (errors, losses) = panels(1, 2, (12, 4.8), width_ratios=[3, 1])
    plain = summary.filter(pl.col("estimator").is_in(["is", "any"]))
    layers = plain["hidden_layers"].drop_nulls().unique(maintain_order=True).to_list()
    top = min(plain.filter(weights="ois")["mse"][0] * TALLEST_BAR, DRAWABLE) or 1.0

    _network_bars(errors, plain, top)
    ticks = [_layers_text(count, "\n") for count in layers]
    for weights, (label, colour) in BASELINES.items():
        if weights in plain["weights"]:
            row = plain.filter(weights=weights).row(0, named=True)
            _bar(errors, len(ticks), row, top, width=0.5, color=colour)
            ticks.append(label.format(fit=fit))
    errors.set_xticks(range(len(ticks)), ticks)
    errors.set(yscale="log", ylabel="mean squared error, with its 95% interval")
    errors.margins(y=0.1)
    errors.legend(frameon=False, fontsize=9, loc="upper right")

    nll = plain.filter(weights="ris_val_nll")["val_nll"].to_numpy()
    losses.plot(list(map(str, layers)), nll, "o", color=RED)
    losses.set(xlabel="hidden layers", ylabel="least validation NLL")
    losses.margins(0.15)
    figure.suptitle(trials_title(summary, name), parse_math=False)
    return figure


def _network_bars(panel: Any, plain: pl.DataFrame, top: float) -> None:
    """A group for each architecture, with a bar for each of its weights."""
    shown = [weights for weights in NETWORK_WEIGHTS if weights in plain["weights"]]
    width = GROUP_WIDTH / len(shown)
    for index, weights in enumerate(shown):
        offset = width * (index + 0.5) - GROUP_WIDTH / 2
        for group, row in enumerate(plain.filter(weights=weights).iter_rows(named=True)):
            label = f"RIS, {NETWORK_WEIGHTS[weights]}" if group == 0 else None
            _bar(panel, group + offset, row, top, width=width, color=COLOURS[weights], label=label)


def _bar(panel: Any, place: float, row: dict[str, Any], top: float, **style: Any) -> None:
    height = min(row["mse"], top)
    high = min(row["mse_high"], top)
    panel.bar(place, height, **style)
    panel.vlines(place, min(row["mse_low"], top), high, color="black", linewidth=1)
    label = re.sub(r"e\+0?", "e", f"{row['mse']:.3g}")
    if row["mse"] > top:
        label += "\n(cut off)"
    tip = np.fmax(high, height)  # one trial has no interval
    panel.annotate(label, (place, tip), (0, 2), textcoords="offset points", ha="center", size=7)


def _layers_text(count: int, gap: str = " ") -> str:
    noun = "layer" if count == 1 else "layers"
    return f"{count} hidden{gap}{noun}"


def mean_trace(
    trace: pl.DataFrame, summary: pl.DataFrame, truth: float, name: str, fit: str
) -> Figure:
    """One architecture's trace, averaged over trials, with 95% bands."""
    layers = trace["hidden_layers"][0]
    plain = summary.filter(estimator="is")
    trained = plain.filter(hidden_layers=layers)
    stops = {
        weights: trained.filter(weights=weights)
        for weights in NETWORK_WEIGHTS
        if weights in trained["weights"]
    }
    figure, axes = three_panels(
        {column.name: np.asarray(column, dtype=float) for column in trace},
        {rule: stops[f"ris_{rule}"]["mean_step"][0] for rule in ("val_nll", "mean_weight")},
        {"truth": truth, "ois/mse": plain.filter(weights="ois")["mse"][0]},
        f"{trials_title(summary, name)}, {_layers_text(layers)}",
    )
    _, errors, estimates = axes
    closed_form = plain.filter(weights="ris")["mse"].to_list()
    for level in closed_form:
        errors.axhline(level, color=SKY, label=f"RIS, {fit}")
    for weights, stop in stops.items():
        label = f"each trial at its stop:\n{NETWORK_WEIGHTS[weights]}"
        errors.plot(stop["mean_step"], stop["mse"], "o", color=COLOURS[weights], label=label)
    marked = np.clip([*closed_form, *(stop["mse"][0] for stop in stops.values())], 0, DRAWABLE)
    if marked.min() > 0:
        low, high = errors.get_ylim()
        errors.set_ylim(min(low, marked.min() / 3), max(high, marked.max() * 3))
    errors.set_ylabel("mean squared error")
    estimates.plot(
        trace["step"], trace["ris/median_estimate"], ":", color=BLUE, label="RIS, median"
    )
    add_legends(axes)
    return figure


def settings_compared(summary: pl.DataFrame, titles: dict[str, str], name: str) -> Figure:
    """A row for each cell, whose `titles` are by label, at its least validation NLL."""
    plain = summary.filter(pl.col("estimator").cast(pl.String).fill_null("is") == "is")
    kept = plain.filter(pl.col("weights").is_in(["ris_calibrated", "clone"]))
    by_cell = {row["cell"]: row for row in kept.iter_rows(named=True)}
    rows = pl.DataFrame([by_cell[label] for label in titles], infer_schema_length=None)
    measure, label = next(
        pair for pair in MEASURES.items() if pair[0] in rows and rows[pair[0]].count()
    )
    figure, (losses, other) = panels(1, 2, (11, min(1.6 + 0.35 * len(rows), 60)), sharey=True)
    places = np.arange(len(rows))
    losses.errorbar(
        rows["val_nll"], places, xerr=rows["val_nll_se"].fill_null(0), fmt="o", color=RED
    )
    losses.set_yticks(places, [textwrap.shorten(t, 80) for t in titles.values()], parse_math=False)
    losses.set(xlabel="least validation NLL, with its standard error", ylim=(len(rows) - 0.5, -0.5))
    other.plot(rows[measure].clip(-DRAWABLE, DRAWABLE), places, "o", color=BLUE)
    if measure == "mse":
        ends = (rows[end].clip(0, DRAWABLE) for end in ("mse_low", "mse_high"))
        other.hlines(places, *ends, color=BLUE)
        other.set_xscale("log")
    other.set_xlabel(label)
    figure.suptitle(trials_title(summary, name), parse_math=False)
    return figure
