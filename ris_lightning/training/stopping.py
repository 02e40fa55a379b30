"""Stopping rules, and the fit that each one keeps. None may look at the truth."""

from collections.abc import Callable
from typing import Any

from torch import nn

Row = dict[str, float]
NEARLY_LEAST = 0.01  # nats a step
# Each of these keeps the fit at which its metric is least.
METRICS: dict[str, Callable[[Row], float]] = {
    "val_nll": lambda row: row["nll/val"],
    "mean_weight": lambda row: abs(row["ris/log_mean_weight"]),
}
# The calibrated weights by name, with the rule that each stops by.
CALIBRATED = {"ris_calibrated": "val_nll", "ris_calibrated_early": "early"}


def weights_of(rule: str) -> str:
    return "ris_calibrated_early" if rule == "early" else f"ris_{rule}"


class Keeper:
    """The rule `early` keeps the first fit whose validation NLL is nearly the least."""

    def __init__(self, kept: dict[str, Any] | None = None, nearly: list[Any] | None = None) -> None:
        self.kept = kept or {}  # for each rule: its row of the trace, and the head's state
        self.nearly = nearly or [each for rule, each in self.kept.items() if rule == "val_nll"]
        if self.nearly:
            self.kept["early"] = self.nearly[0]

    def offer(self, row: Row, head: nn.Module) -> None:
        kept = self.kept
        metrics = METRICS if "ris/log_mean_weight" in row else {"val_nll": METRICS["val_nll"]}
        won = [r for r, m in metrics.items() if r not in kept or m(row) < m(kept[r]["row"])]
        if not won:
            return
        state = {name: value.cpu().clone() for name, value in head.state_dict().items()}
        kept |= {rule: {"row": row, "head": state} for rule in won}
        if "val_nll" in won:
            bar = row["nll/val"] + NEARLY_LEAST
            self.nearly = [f for f in (*self.nearly, kept["val_nll"]) if f["row"]["nll/val"] < bar]
            kept["early"] = self.nearly[0]
