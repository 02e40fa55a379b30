"""The paper's non-neural figures."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from ris_lightning.arrays import Array
from ris_lightning.experiments.paper import Curve
from ris_lightning.experiments.tables import trials_title
from ris_lightning.reporting.style import (
    BLUE,
    DRAWABLE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    band,
    legend_below,
    panels,
)

ESTIMATOR_COLOURS = {"is": BLUE, "wis": ORANGE, "pdis": GREEN, "dr": PURPLE, "wdr": RED}
WEIGHT_STYLES = {
    "ois": ("OIS", BLUE),
    "ris": ("RIS", BLUE),
    "ris3": ("RIS(3)", ORANGE),
    "ris4": ("RIS(4)", GREEN),
    "reg": ("REG", RED),
    "independent": ("independent data", PURPLE),
    "extra": ("extra data", GREEN),
}
# As in the paper, a curve that becomes exact leaves by the bottom, so that the others stay legible.
DECADES_BELOW_OIS = 4
DECADES_ABOVE_OIS = 3


def mse_curves(
    summary: pl.DataFrame, curves_by_title: Mapping[str, Sequence[Curve]], name: str
) -> Figure:
    """Log-log MSE against episodes, with 95% bands. OIS is dashed."""
    figure, axes = panels(1, len(curves_by_title), (1 + 4.6 * len(curves_by_title), 5.2))
    ois_mse = summary.filter(weights="ois", estimator="is")["mse"].to_numpy()
    for panel, (title, curves) in zip(axes, curves_by_title.items(), strict=True):
        by_estimator = len({estimator for _, estimator in curves}) > 1
        for curve in curves:
            _draw_curve(panel, summary, curve, by_estimator)
        panel.set(xscale="log", yscale="log", xlabel="episodes", title=title)
        panel.set_ylabel("MSE" if by_estimator else "MSE of is")
        _limit_around(panel, ois_mse)
        legend_below(panel, len(curves) // 2 if by_estimator else 3)
    figure.suptitle(trials_title(summary, name))
    return figure


def _draw_curve(panel: Any, summary: pl.DataFrame, curve: Curve, by_estimator: bool) -> None:
    """Its colour tells the estimator if the panel has several, and otherwise the weights."""
    weights, estimator = curve
    rows = summary.filter(weights=weights, estimator=estimator)
    values = [rows[key].to_numpy().clip(1e-40, DRAWABLE) for key in ("mse", "mse_low", "mse_high")]
    label, colour = WEIGHT_STYLES[weights]
    if by_estimator:
        label = f"{label} {estimator}"
        colour = ESTIMATOR_COLOURS[estimator]
    dashes = "--" if weights == "ois" else "-"
    band(panel, rows["episodes"], *values, marker=".", label=label, color=colour, linestyle=dashes)


def _limit_around(panel: Any, ois_mse: Array) -> None:
    if ois_mse.min() > 0 and np.isfinite(ois_mse).all():
        low, high = panel.dataLim.intervaly
        panel.set_ylim(
            max(low / 2, ois_mse.min() / 10**DECADES_BELOW_OIS),
            min(high * 2, ois_mse.max() * 10**DECADES_ABOVE_OIS),
        )


def stretched_rewards(actions: Array, half_chances: Array, counts: Sequence[int]) -> Figure:
    """Each estimate is the area under its rewards, sorted and as wide as their weights."""
    figure, (setup, *samples) = panels(1, 1 + len(counts), (13, 4.8))
    setup.plot([0, 1], [0, 1], color=GREEN, label="reward")
    setup.stairs(2 * half_chances, [0, 0.5, 1], color=GREY, baseline=None, label="policy's density")
    setup.set(title="Policy and reward", xlabel="action")
    for panel, count in zip(samples, counts, strict=True):
        rewards = np.sort(actions[:count])
        halves = (rewards >= 0.5).astype(int)
        _staircase(panel, rewards, np.full(count, 1 / count), "OIS", ORANGE)
        _staircase(panel, rewards, half_chances[halves] / np.bincount(halves)[halves], "RIS", BLUE)
        panel.set(title=f"{count} samples", xlabel="cumulative weight", ylabel="reward")
    area = half_chances @ [0.25, 0.75]
    for panel in (setup, *samples):
        panel.plot(
            [0, half_chances[0], 1], [0, 0.5, 1], "k--", label=f"stretched reward, area {area:.3f}"
        )
        legend_below(panel, 2)
    return figure


def _staircase(panel: Any, rewards: Array, widths: Array, name: str, colour: str) -> None:
    label = f"{name}, area {rewards @ widths:.3f}"
    panel.stairs(
        rewards, np.r_[0, widths.cumsum()], color=colour, baseline=None, label=label, linewidth=1.5
    )
