"""The callback that traces the RIS estimate while the behavior policy is fitted."""

import math
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from ris_lightning.arrays import Array
from ris_lightning.episodes import rows_of
from ris_lightning.errors import require, require_whole
from ris_lightning.estimators.diagnostics import diagnose
from ris_lightning.estimators.importance import Outcomes, estimate
from ris_lightning.training import boards
from ris_lightning.training.data import TrainingData, training_data
from ris_lightning.training.module import BehaviorModule

# Each rule keeps the fit at which its metric is least. Neither may look at the truth.
STOPPING_RULES = {
    "val_nll": lambda row: row["nll/val"],
    "mean_weight": lambda row: abs(row["ris/log_mean_weight"]),
}
MONITORED = ("nll/train", "nll/val", "ris/ess")


class RISCallback(Callback):
    """Computes the RIS estimate during training, and keeps the fit at each stopping rule.

    Args:
        every: Gradient steps between estimates.
    """

    def __init__(self, every: int = 25) -> None:
        require_whole("--ris.every", every, 1)
        self.every = every
        self.trace: list[dict[str, float]] = []
        self._kept: dict[str, dict[str, Any]] = {}  # for each rule: its row, and the head's state

    def state_dict(self) -> dict[str, Any]:
        return {"trace": self.trace, "kept": self._kept}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.trace, self._kept = state_dict["trace"], state_dict["kept"]

    def stops(self) -> dict[str, dict[str, float]]:
        """The row of the trace at which each rule stops."""
        return {rule: kept["row"] for rule, kept in self._kept.items()}

    def kept_log_probs(self, module: BehaviorModule, data: TrainingData) -> dict[str, Array]:
        """Each kept fit's log-probabilities of the reported steps, by the name of its weights."""
        rows = rows_of(data.episodes, data.reported)
        return {f"ris_{r}": module.log_probs(head)[rows] for r, head in self.kept_heads().items()}

    def kept_heads(self) -> dict[str, dict[str, torch.Tensor]]:
        return {rule: kept["head"] for rule, kept in self._kept.items()}

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        require(trainer.max_steps > 0, "Set --trainer.max_steps: training is one endless epoch.")
        data = training_data(trainer)
        self._episodes = episodes = data.fitted
        self._outcomes = Outcomes(episodes, data.gamma)
        self._truth = None if data.truth is None else data.truth.value
        self._flat_lines = {"logged_return": float(self._outcomes.returns.mean())}
        if self._truth is not None:
            self._flat_lines["truth"] = self._truth
        if episodes.behavior_logp is not None:
            ois = estimate(self._outcomes, episodes.target_logp - episodes.behavior_logp)
            self._flat_lines |= self._tagged("ois", {"is": ois["is"]})

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        boards.add_layout(trainer)
        if trainer.global_step == 0:
            self.trace, self._kept = [], {}
        self._record_if(trainer.global_step == 0, trainer, pl_module)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if self._record_if(trainer.global_step % self.every == 0, trainer, pl_module):
            # For callbacks that monitor a metric, such as EarlyStopping.
            trainer.callback_metrics.update({t: torch.tensor(self.trace[-1][t]) for t in MONITORED})
            for stopper in trainer.early_stopping_callbacks:
                # It listens for one of these two, and the one long epoch would call neither.
                stopper.on_train_epoch_end(trainer, pl_module)
                stopper.on_validation_end(trainer, pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._record_if(True, trainer, pl_module)
        boards.add_summary(trainer, pl_module, self.trace, self.stops())

    def _record_if(self, due: bool, trainer: Trainer, module: Any) -> bool:
        step = trainer.global_step
        if not due or (self.trace and self.trace[-1]["step"] == step):
            return False
        row = self._measure(module)
        if step:
            row["nll/minibatch"] = module.running_mean_nll()
        boards.add_row(trainer, row, step)
        row["step"] = step
        self.trace.append(row)
        for rule, metric in STOPPING_RULES.items():
            if rule not in self._kept or metric(row) < metric(self._kept[rule]["row"]):
                head = {
                    name: value.cpu().clone() for name, value in module.head.state_dict().items()
                }
                self._kept[rule] = {"row": row, "head": head}
        return True

    def _measure(self, module: BehaviorModule) -> dict[str, float]:
        episodes = self._episodes
        fitted, validation = np.split(module.log_probs(), [episodes.steps])
        require(np.isfinite(fitted).all(), "Training diverged. Lower --model.learning_rate.")
        log_ratios = episodes.target_logp - fitted
        diagnostics = diagnose(episodes.offsets, log_ratios)
        return {
            "nll/train": -float(fitted.mean()),
            "nll/val": -float(validation.mean()),
            **self._tagged("ris", estimate(self._outcomes, log_ratios)),
            **{f"ris/{name}": value for name, value in vars(diagnostics).items()},
            **self._flat_lines,
        }

    def _tagged(self, weights: str, estimates: dict[str, float]) -> dict[str, float]:
        """`is` is the paper's estimator, so it takes the plain tags."""
        row = {f"{weights}/{'estimate' if n == 'is' else n}": v for n, v in estimates.items()}
        if self._truth is not None:
            error = abs(estimates["is"] - self._truth)
            row[f"{weights}/mse"] = error * error
            row[f"{weights}/log10_mse"] = 2 * math.log10(error) if error else -math.inf
        return row
