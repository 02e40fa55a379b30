"""The estimate as the behavior policy is fitted: the paper's three panels."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ris_lightning.arrays import Array
from ris_lightning.reporting.style import (
    BLUE,
    DRAWABLE,
    GREY,
    ORANGE,
    RED,
    RULE_COLOURS,
    band,
    panels,
)
from ris_lightning.reporting.words import STOPPING_RULES

Row = Mapping[str, float]
SETTLED_LOG_WEIGHT = 1.5
DASH = 4  # in line widths
FLAT_LINES = ("truth", "logged_return", "ois/mse", "ois/estimate")


def _curve(panel: Any, trace: Mapping[str, Array], tag: str, **style: Any) -> None:
    """With its band, if the trace has one."""
    mean = trace[tag]
    low = trace.get(f"{tag}_low", mean)
    high = trace.get(f"{tag}_high", mean)
    band(panel, trace["step"], *np.clip([mean, low, high], -DRAWABLE, DRAWABLE), **style)


def _settled(trace: Mapping[str, Array], tag: str) -> Array:
    """The first steps are off by dozens of orders of magnitude, so axes are fitted to the rest."""
    near = trace["ris/log_mean_weight"] < SETTLED_LOG_WEIGHT
    first = near.argmax() if near[:-1].any() else len(near) // 6
    late = trace[tag][first:]
    return late[np.isfinite(late)].clip(-DRAWABLE, DRAWABLE)


def _calibrated(panel: Any, trace: Mapping[str, Array], tag: str) -> Array:
    """Draws the calibrated twin of a curve, if the trace has it, and gives the values to show."""
    twin = tag.replace("ris/", "ris_calibrated/")
    if twin not in trace:
        return np.empty(0)
    _curve(panel, trace, twin, color=RED, label="RIS, calibrated")
    return _settled(trace, twin)


def _overflows(panel: Any) -> bool:
    low, high = panel.get_ylim()
    curves = (np.asarray(line.get_ydata(), dtype=float) for line in panel.get_lines())
    return any(((values < low) | (values > high)).any() for values in curves)


def _limit(panel: Any, values: Array, margin: float) -> None:
    if len(values) and np.ptp(values) > 0:
        scale = panel.yaxis.get_transform()
        low, high = scale.transform(np.array([values.min(), values.max()]))
        room = np.array([low - 0.08 * (high - low), high + margin * (high - low)])
        panel.set_ylim(*scale.inverted().transform(room))


def three_panels(
    trace: Mapping[str, Array], stops: Mapping[str, float], lines: Mapping[str, float], title: str
) -> tuple[Figure, Any]:
    """`stops` gives each rule's step, and `lines` any of the FLAT_LINES."""
    figure, axes = panels(3, 1, (8.6, 8), sharex=True)
    losses, errors, estimates = axes
    figure.suptitle(title, parse_math=False)
    _draw_losses(losses, trace)
    if "ris/mse" in trace:
        _draw_errors(errors, trace, lines.get("ois/mse"))
    else:  # a log has no true value
        _draw_effective_episodes(errors, trace)
    _draw_estimates(estimates, trace, lines)
    if any(map(_overflows, axes)):
        estimates.set_xlabel("gradient step (some values are off the scale)")
    else:
        estimates.set_xlabel("gradient step")
    for panel in axes:
        _draw_stops(panel, stops, labelled=panel is losses)
    return figure, axes


def _draw_losses(panel: Any, trace: Mapping[str, Array]) -> None:
    _curve(panel, trace, "nll/train", color=BLUE, label="training")
    _curve(panel, trace, "nll/val", color=ORANGE, label="validation")
    if "ris/log_mean_weight" in trace:
        _limit(panel, np.r_[_settled(trace, "nll/train"), _settled(trace, "nll/val")], 1.0)
    panel.set_ylabel("negative log-likelihood")


def _draw_errors(panel: Any, trace: Mapping[str, Array], ois_mse: float | None) -> None:
    _curve(panel, trace, "ris/mse", color=BLUE, label="RIS")
    calibrated = _calibrated(panel, trace, "ris/mse")
    levels = [] if ois_mse is None else [ois_mse]
    shown = np.r_[_settled(trace, "ris/mse"), calibrated, levels]
    shown = shown[shown > 0]
    if len(shown):
        panel.set_yscale("log")
        # At least a decade, or collapsed weights would give every tick the same label.
        _limit(panel, np.r_[shown, shown.max() / 10], 0.3)
    if ois_mse is not None:
        panel.axhline(ois_mse, color=ORANGE, label="OIS")
    panel.set_ylabel("squared error")


def _draw_effective_episodes(panel: Any, trace: Mapping[str, Array]) -> None:
    _curve(panel, trace, "ris/ess", color=BLUE, label="RIS")
    _calibrated(panel, trace, "ris/ess")
    panel.set_ylim(bottom=0)
    panel.set_ylabel("effective episodes")


def _draw_estimates(panel: Any, trace: Mapping[str, Array], lines: Mapping[str, float]) -> None:
    _curve(panel, trace, "ris/estimate", color=BLUE, label="RIS")
    styles = {"truth": ("black", "true value"), "ois/estimate": (ORANGE, "OIS")}
    if "truth" not in lines:
        styles["logged_return"] = (GREY, "logged mean")
    for name, (colour, label) in styles.items():
        if name in lines:
            panel.axhline(lines[name], color=colour, label=label, linewidth=1.2)
    calibrated = _calibrated(panel, trace, "ris/estimate")
    levels = [lines[name] for name in styles if name in lines and np.isfinite(lines[name])]
    shown = np.r_[_settled(trace, "ris/estimate"), calibrated, levels]
    size = abs(lines.get("truth", lines.get("logged_return", 0))) or 1.0
    if len(shown) and np.abs(shown).max() > 20 * size:
        panel.set_yscale("symlog", linthresh=size)
        panel.yaxis.get_major_locator().set_params(numticks=8)
    _limit(panel, shown, 0.3)
    panel.set_ylabel("importance-sampling estimate")


def _draw_stops(panel: Any, stops: Mapping[str, float], labelled: bool) -> None:
    # Each line has its dashes in the others' gaps, so that all show at one step.
    gap = DASH * max(len(stops) - 1, 1)
    for place, (rule, step) in enumerate(stops.items()):
        dashes = (DASH * place, (DASH, gap))
        label = STOPPING_RULES[rule] if labelled else ""
        panel.axvline(step, color=RULE_COLOURS[rule], linestyle=dashes, lw=1.4, label=label)


def add_legends(axes: Any) -> None:
    for panel in axes:
        panel.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9)


def _columns(trace: Sequence[Row]) -> dict[str, Array]:
    """A run that was resumed from an older release lacks some tags at first."""
    return {tag: np.array([row.get(tag, np.nan) for row in trace]) for tag in trace[-1]}


def _panels_of_a_clone(trace: Mapping[str, Array], step: float, title: str) -> tuple[Figure, Any]:
    figure, axes = panels(2, 1, (8.6, 5.6), sharex=True)
    losses, closeness = axes
    figure.suptitle(title, parse_math=False)
    _draw_losses(losses, trace)
    tag = "accuracy/val" if "accuracy/val" in trace else "rmse/val"
    _curve(closeness, trace, tag, color=ORANGE, label="validation")
    label = "accuracy" if tag == "accuracy/val" else "RMSE of the actions"
    closeness.set(xlabel="gradient step", ylabel=label)
    for panel in axes:
        _draw_stops(panel, {"val_nll": step}, labelled=panel is losses)
    return figure, axes


def run_trace(trace: Sequence[Row], stops: Mapping[str, Row], title: str) -> Figure:
    lines = {tag: trace[0][tag] for tag in FLAT_LINES if tag in trace[0]}
    steps = {rule: row["step"] for rule, row in stops.items()}
    if "ris/estimate" in trace[0]:
        figure, axes = three_panels(_columns(trace), steps, lines, title)
    else:
        figure, axes = _panels_of_a_clone(_columns(trace), steps["val_nll"], title)
    add_legends(axes)
    return figure
