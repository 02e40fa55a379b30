"""One evaluation in a picture: the estimates, the weights, and where the weights thin out."""

from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ris_lightning.reporting.report import Report
from ris_lightning.reporting.style import (
    BLUE,
    DRAWABLE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    legend_below,
    panels,
)


def report_figure(report: Report) -> Figure:
    figure, (estimates, weights, by_step) = panels(1, 3, (13, 4.6))
    colours = dict(zip(report.diagnostics, cycle((BLUE, ORANGE, GREEN, RED, PURPLE))))
    _draw_estimates(estimates, report, colours)
    for name, (log_weights, ess) in report._profiles.items():
        positive = log_weights[np.isfinite(log_weights)] / np.log(10)
        zeros = len(log_weights) - len(positive)
        label = f"{name} ({zeros:,} of weight 0 not shown)" if zeros else name
        weights.hist(positive.round(9), 40, color=colours[name], alpha=0.55, label=label)
        by_step.plot(ess, color=colours[name], label=name, marker="o" if len(ess) < 20 else None)
    weights.set(xlabel="log10 of the episode weight", ylabel="episodes")
    by_step.set(xlabel="step", ylabel="effective sample size", ylim=(0, 1.05 * report.episodes))
    by_step.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    for panel in (estimates, weights, by_step):
        legend_below(panel, 3)
    best = report.recommended
    figure.suptitle(
        f"Recommended: {best.weights} {best.estimator}, {best.value:.5g}. Verdict: {report.verdict}"
    )
    return figure


def _draw_estimates(panel: Any, report: Report, colours: dict[str, str]) -> None:
    names = list(report.estimates["ris"])
    gap = min(0.22, 0.8 / len(colours))  # between the lines of one estimator
    for index, (weights, colour) in enumerate(colours.items()):
        places = np.arange(len(names)) + gap * (index - (len(colours) - 1) / 2)
        listed = [(e.value, e.low, e.high) for e in report.estimates[weights].values()]
        values, lows, highs = np.clip(listed, -DRAWABLE, DRAWABLE).T
        panel.hlines(places, lows, highs, color=colour)
        panel.plot(values, places, "o", color=colour, label=weights)
    panel.axvline(report.logged_return, color=GREY, linestyle="--", label="logged mean")
    panel.set_yticks(range(len(names)), names)
    panel.set_xlabel("estimate, with its 95% interval")
    panel.invert_yaxis()
