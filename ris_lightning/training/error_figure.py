"""The figure on TensorBoard's Images tab: the estimate's error against the validation NLL."""

from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure

from ris_lightning.reporting.style import GREY, RULE_COLOURS, panels
from ris_lightning.reporting.words import STOPPING_RULES

Row = Mapping[str, float]


def error_against_nll(trace: Sequence[Row], stops: Mapping[str, Row]) -> Figure:
    figure, (panel,) = panels(1, 1, (6.4, 4.4))
    late = trace[len(trace) // 20 :]  # the first steps would dwarf the rest
    points = panel.scatter(
        [row["nll/val"] for row in late],
        [row["ris/log10_mse"] for row in late],
        c=[row["step"] for row in late],
        s=14,
    )
    figure.colorbar(points, label="gradient step")
    for rule, row in stops.items():
        style = {"color": RULE_COLOURS[rule], "label": STOPPING_RULES[rule], "fillstyle": "none"}
        panel.plot(row["nll/val"], row["ris/log10_mse"], "o", markersize=12, mew=2, **style)
    panel.axhline(trace[0]["ois/log10_mse"], color=GREY, label="OIS")
    panel.set(xlabel="validation NLL", ylabel="log10 of the squared error")
    panel.legend(fontsize=9)
    return figure
