"""Axes that a reader can take a value from."""

import numpy as np
import pytest

from ris_lightning.experiments.trace_figures import run_trace


def drawn(estimates, **flat):
    trace = [
        {"step": 25 * n, "nll/train": 1 / (n + 1), "nll/val": 2 / (n + 1), "ris/estimate": value}
        | {"ris/log_mean_weight": 0.0, "ris/ess": 150.0 + n, **flat}
        | ({"ris/mse": (value - flat["truth"]) ** 2} if "truth" in flat else {})
        for n, value in enumerate(estimates)
    ]
    figure = run_trace(trace, {"val_nll": trace[-1]}, "")
    figure.draw_without_rendering()
    return figure.axes


def visible_labels(panel):
    low, high = panel.get_ylim()
    labels = panel.get_yticklabels(which="both")
    return [t.get_text() for t in labels if t.get_text() and low <= t.get_position()[1] <= high]


@pytest.mark.parametrize(
    ("estimates", "flat"),
    [
        (np.linspace(200, 70, 9), {"logged_return": 60.0}),
        (np.logspace(-9, -18, 9), {"truth": 723.0}),
        (np.logspace(20, 14, 9), {"truth": 134.0}),
    ],
    ids=["a log with no truth", "collapsed weights", "an enormous estimate"],
)
def test_every_axis_of_a_trace_has_a_few_distinct_labels(estimates, flat):
    for panel in drawn(estimates, **flat):
        labels = visible_labels(panel)
        assert 2 <= len(set(labels)) == len(labels) <= 10


def test_values_are_said_to_be_off_the_scale_only_when_they_are():
    assert "off the scale" not in drawn(np.linspace(80, 70, 9), logged_return=60.0)[-1].get_xlabel()
    assert "off the scale" in drawn([np.inf, *range(70, 78)], logged_return=60.0)[-1].get_xlabel()
