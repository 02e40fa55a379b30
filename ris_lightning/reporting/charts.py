"""The page's plots. Those that hold users' text are laid out as HTML, so that it stays text."""

import base64
import io
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ris_lightning.arrays import Array
from ris_lightning.reporting.numbers import number
from ris_lightning.reporting.style import BLUE, DRAWABLE, GREY, ORANGE, panels

ROUND_RATIOS = (0.1, 0.2, 0.3, 0.5, 1, 2, 3, 5, 10)
SIZE = (3.9, 2.7)  # inches; about a phone's width, so that the labels are never shrunk


class Axis:
    """Places values along a row, in percent."""

    def __init__(self, values: Iterable[float | None]) -> None:
        known = [v for v in values if v is not None and abs(v) < DRAWABLE] or [0.0]
        room = 0.06 * (max(known) - min(known)) or 0.06 * abs(known[0]) or 1.0
        self.low = min(known) - room
        self.high = max(known) + room
        ticks = MaxNLocator(4).tick_values(self.low, self.high)
        digits = min(12, 4 + max(0, int(math.log10(max(abs(self.low), room) / room))))
        self.ticks = [(self.at(t), number(t, digits)) for t in ticks if self.low <= t <= self.high]

    def at(self, value: float) -> float:
        return round(100 * min(max((value - self.low) / (self.high - self.low), 0), 1), 2)

    def holds(self, value: float | None) -> bool:
        return value is not None and self.low <= value <= self.high


def _picture(figure: Figure) -> str:
    file = io.BytesIO()
    figure.savefig(file, format="svg", metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(file.getvalue()).decode()}"


def overlap(log_ratios: Array) -> str | None:
    finite = log_ratios[np.isfinite(log_ratios)] / math.log(10)
    if not len(finite):
        return None
    figure, (panel,) = panels(1, 1, SIZE)
    reach = max(float(np.abs(finite).max()), 0.1)
    edges = np.linspace(-reach, reach, 42)
    ratios = 10 ** (finite - finite.max())
    shares = {
        "the log": np.full(len(finite), 1 / len(log_ratios)),
        "the target": ratios / ratios.sum(),
    }
    for (label, weights), colour in zip(shares.items(), (ORANGE, BLUE), strict=True):
        panel.hist(finite, edges, weights=weights, color=colour, alpha=0.55, label=label)
    panel.set(xlabel="step ratio", ylabel="share of steps")
    if reach < 0.3:
        panel.set_xticks(np.log10([0.8, 1, 1.25]))
    elif reach < 1.3:
        ticks = np.log10(ROUND_RATIOS[::2] if reach > 0.6 else ROUND_RATIOS)
        panel.set_xticks(ticks[np.abs(ticks) <= reach])
    else:
        panel.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    panel.xaxis.set_major_formatter(lambda x, _: f"{10**x:.3g}" if abs(x) < 99 else f"1e{x:.0f}")
    panel.legend(frameon=False, fontsize=9)
    return _picture(figure)


def effective_episodes(by_step: Array, episodes: int) -> str:
    figure, (panel,) = panels(1, 1, SIZE)
    steps = np.arange(1, len(by_step) + 1)
    panel.plot(steps, by_step, color=BLUE, marker="o" if len(by_step) < 20 else None)
    panel.axhline(episodes, color=GREY, linestyle="--", linewidth=1)
    panel.set(xlabel="step", ylabel="effective episodes", ylim=(0, 1.05 * episodes))
    panel.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1, nbins=6)
    return _picture(figure)


def sensitivity(curve: Sequence[dict[str, Any]], gamma: float | None) -> str | None:
    if not curve:
        return None
    figure, (panel,) = panels(1, 1, SIZE)
    at, low, high = (np.array([p[key] for p in curve], float) for key in ("gamma", "low", "high"))
    panel.fill_between(at, low, high, color=BLUE, alpha=0.3, linewidth=0)
    panel.axhline(0, color="black", linewidth=1)
    if gamma is not None:
        panel.axvline(gamma, color=GREY, linestyle="--", linewidth=1)
    panel.set(xlabel="strength of the hidden cause, Γ", ylabel="possible lift", xlim=(1, at[-1]))
    panel.xaxis.set_major_locator(MaxNLocator(5))
    panel.ticklabel_format(axis="x", useOffset=False)
    return _picture(figure)
