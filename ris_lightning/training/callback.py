"""The callback that traces the RIS estimate while the behavior policy is fitted."""

import math
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torchmetrics.functional.classification import multiclass_accuracy, multiclass_calibration_error

from ris_lightning.arrays import Array
from ris_lightning.episodes import Episodes, rows_of
from ris_lightning.errors import InputError, require, require_whole
from ris_lightning.estimators.diagnostics import diagnose
from ris_lightning.estimators.importance import Outcomes, estimate
from ris_lightning.models.behavior.calibration import calibrated
from ris_lightning.policies.scoring import ScoredLog
from ris_lightning.scores import Scores
from ris_lightning.training import boards
from ris_lightning.training.data import TrainingData, training_data
from ris_lightning.training.module import BehaviorModule
from ris_lightning.training.overview import Overview
from ris_lightning.training.stopping import CALIBRATED, METRICS, Keeper, weights_of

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
        self.traces_calibration = True
        self._keeper = Keeper()
        self._overviews: list[Overview] = []

    def state_dict(self) -> dict[str, Any]:
        return {"trace": self.trace, **vars(self._keeper)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.trace = state_dict["trace"]
        self._keeper = Keeper(state_dict["kept"], state_dict.get("nearly"))

    def stops(self) -> dict[str, dict[str, float]]:
        """The row of the trace at which each rule stops."""
        return {rule: kept["row"] for rule, kept in self._keeper.kept.items()}

    def kept_heads(self) -> dict[str, dict[str, torch.Tensor]]:
        return {rule: kept["head"] for rule, kept in self._keeper.kept.items()}

    def kept_log_probs(
        self, module: BehaviorModule, data: TrainingData, log: ScoredLog
    ) -> dict[str, Array]:
        """Each kept fit's log-probabilities in `log`, the reported episodes, by name."""
        rows = rows_of(data.episodes, data.reported)
        outputs = {rule: module.logged_outputs(head) for rule, head in self.kept_heads().items()}
        found = {weights_of(rule): outputs[rule].log_prob[rows] for rule in METRICS}
        for name, rule in CALIBRATED.items():
            network = module.problem.scores(outputs[rule], log.episodes, rows)
            found[name] = _calibrated(log.episodes, network, log.target)
        return found

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        require(trainer.max_steps > 0, "Set --trainer.max_steps: training is one endless epoch.")
        data = training_data(trainer)
        self._episodes = episodes = data.fitted
        self._target = data.scores_of(episodes).target
        self._outcomes = Outcomes(episodes, data.gamma)
        self._truth = None if data.truth is None else data.truth.value
        self._flat_lines = {"logged_return": float(self._outcomes.returns.mean())}
        if self._truth is not None:
            self._flat_lines["truth"] = self._truth
        if episodes.behavior_logp is not None:
            ois = estimate(self._outcomes, episodes.target_logp - episodes.behavior_logp)
            self._flat_lines |= self._tagged("ois", {"is": ois["is"]})

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._overviews = boards.start(trainer)
        if trainer.global_step == 0:
            self.trace, self._keeper = [], Keeper()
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
        self._close_overviews()

    def on_exception(self, *_: Any, **__: Any) -> None:
        self._close_overviews()

    def _close_overviews(self) -> None:
        while self._overviews:
            self._overviews.pop().close()

    def _record_if(self, due: bool, trainer: Trainer, module: Any) -> bool:
        step = trainer.global_step
        if not due or (self.trace and self.trace[-1]["step"] == step):
            return False
        row = self._measure(module)
        if step:
            row["nll/minibatch"] = module.running_mean_nll()
        boards.add_row(trainer, row, step)
        for overview in self._overviews:
            overview.add(row, step)
        row["step"] = step
        self.trace.append(row)
        self._keeper.offer(row, module.head)
        return True

    def _measure(self, module: BehaviorModule) -> dict[str, float]:
        episodes, found = self._episodes, module.logged_outputs()
        fitted, validation = np.split(found.log_prob, [episodes.steps])
        require(np.isfinite(fitted).all(), "Training diverged. Lower --model.learning_rate.")
        row = {"nll/train": -float(fitted.mean()), "nll/val": -float(validation.mean())}
        row |= self._under("ris", fitted) | self._flat_lines
        if self.traces_calibration:
            network = module.problem.scores(found, episodes, slice(episodes.steps))
            row |= self._under("ris_calibrated", _calibrated(episodes, network, self._target))
        if episodes.discrete:
            held_out = slice(episodes.steps, None)
            row |= _classification(found.outputs[held_out], module.problem.design.targets[held_out])
        return row

    def _under(self, weights: str, log_prob: Array) -> dict[str, float]:
        log_ratios = self._target.log_prob - log_prob
        diagnostics = vars(diagnose(self._episodes.offsets, log_ratios))
        row = self._tagged(weights, estimate(self._outcomes, log_ratios))
        return row | {f"{weights}/{name}": value for name, value in diagnostics.items()}

    def _tagged(self, weights: str, estimates: dict[str, float]) -> dict[str, float]:
        """`is` is the paper's estimator, so it takes the plain tags."""
        row = {f"{weights}/{'estimate' if n == 'is' else n}": v for n, v in estimates.items()}
        if self._truth is not None:
            error = abs(estimates["is"] - self._truth)
            row[f"{weights}/mse"] = error * error
            row[f"{weights}/log10_mse"] = 2 * math.log10(error) if error else -math.inf
        return row


def _calibrated(episodes: Episodes, network: Scores, target: Scores) -> Array:
    try:
        return calibrated(episodes, network, target)
    except InputError:  # so few steps that the regression would fit them exactly
        return network.log_prob


def _classification(logits: Array, actions: Array) -> dict[str, float]:
    if logits.shape[1] < 2:
        return {}
    given = torch.from_numpy(logits).softmax(dim=1), torch.from_numpy(actions), logits.shape[1]
    return {
        "accuracy/val": float(multiclass_accuracy(*given, average="micro")),
        "calibration_error/val": float(multiclass_calibration_error(*given)),
    }
