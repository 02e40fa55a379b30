"""TensorBoard's first view: a few of a run's tags again, under names that sort first."""

import math
from collections.abc import Mapping

ESTIMATE = "0_overview/1_estimate_of_the_value"
ERROR = "0_overview/2_log10_squared_error"
LOSS = "0_overview/3_negative_log_likelihood"
CALIBRATED_ESTIMATE = "0_overview/4_calibrated_estimate"
CALIBRATED_ERROR = "0_overview/5_calibrated_log10_squared_error"
# For each panel, the tag that it repeats.
PANELS = {
    ESTIMATE: "ris/estimate",
    ERROR: "ris/log10_mse",
    LOSS: "nll/val",
    CALIBRATED_ESTIMATE: "ris_calibrated/estimate",
    CALIBRATED_ERROR: "ris_calibrated/log10_mse",
    "0_overview/6_true_value": "truth",
    "0_overview/7_accuracy": "accuracy/val",
    "0_overview/7_error_of_the_actions": "rmse/val",
}
# The Custom Scalars tab, where a chart can hold several tags.
LAYOUT = {
    "RIS during training": {
        "Estimate of the value": [
            "Multiline",
            [ESTIMATE, CALIBRATED_ESTIMATE, "ois/estimate", "truth"],
        ],
        "log10 of the squared error": ["Multiline", [ERROR, CALIBRATED_ERROR, "ois/log10_mse"]],
        "Negative log-likelihood": ["Multiline", ["nll/val", "nll/train"]],
    }
}
MOST_LOG_WEIGHT_SHOWN = 1.0


def overview_of(row: Mapping[str, float]) -> dict[str, float]:
    """Estimates whose weights are far too large are left out, as smoothing spreads them."""
    return {
        panel: row[tag]
        for panel, tag in PANELS.items()
        if math.isfinite(row.get(tag, math.nan))
        and row.get(f"{tag.partition('/')[0]}/log_mean_weight", 0) < MOST_LOG_WEIGHT_SHOWN
    }
