"""The look that all figures share. They never touch pyplot, so they need no display."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from ris_lightning.files import atomic_path

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
GREY = "#666666"

DRAWABLE = 1e100  # past this, a logarithmic axis overflows
RULE_COLOURS = {"val_nll": PURPLE, "mean_weight": GREEN, "early": SKY}


def panels(
    rows: int, columns: int, size: tuple[float, float], **sharing: Any
) -> tuple[Figure, Any]:
    """A figure, and its axes in one flat list."""
    figure = Figure(figsize=size, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25, linewidth=0.5)
        panel.set_axisbelow(True)
    return figure, axes


def legend_below(panel: Any, columns: int) -> None:
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.15)}
    panel.legend(fontsize=8, ncols=columns, frameon=False, **place)


def band(panel: Any, x: Any, mean: Any, low: Any, high: Any, **style: Any) -> None:
    (line,) = panel.plot(x, mean, **style)
    panel.fill_between(x, low, high, color=line.get_color(), alpha=0.16, linewidth=0)


def save_figure(figure: Figure, path: Path) -> None:
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=100, format="png")
