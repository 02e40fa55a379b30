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
# All the network's weights, likewise.
RULE_OF_WEIGHTS = {"ris_val_nll": "val_nll", "ris_mean_weight": "mean_weight", **CALIBRATED}


def weights_of(rule: str) -> str:
    """The first weights that stop by this rule."""
    return next(weights for weights, own in RULE_OF_WEIGHTS.items() if own == rule)


class Keeper:
    """The fit at each rule. `early` keeps the first whose validation NLL is nearly the least."""

    def __init__(self, kept: dict[str, Any] | None = None, nearly: list[Any] | None = None) -> None:
        self.kept = kept or {}  # for each rule: its row of the trace, and the head's state
        # The fits that `early` may yet keep, from first to last. Older checkpoints list none.
        self.nearly = nearly or [fit for rule, fit in self.kept.items() if rule == "val_nll"]
        if self.nearly:
            self.kept["early"] = self.nearly[0]

    def offer(self, row: Row, head: nn.Module) -> None:
        rules = list(METRICS) if "ris/log_mean_weight" in row else ["val_nll"]
        won = [rule for rule in rules if self._is_best(rule, row)]
        if not won:
            return
        state = {name: value.cpu().clone() for name, value in head.state_dict().items()}
        self.kept |= {rule: {"row": row, "head": state} for rule in won}
        if "val_nll" in won:
            bar = row["nll/val"] + NEARLY_LEAST
            fits = [*self.nearly, self.kept["val_nll"]]
            self.nearly = [fit for fit in fits if fit["row"]["nll/val"] < bar]
            self.kept["early"] = self.nearly[0]

    def _is_best(self, rule: str, row: Row) -> bool:
        metric = METRICS[rule]
        return rule not in self.kept or metric(row) < metric(self.kept[rule]["row"])
