"""The callback that traces the RIS estimate while the behavior policy is fitted."""

import math
from contextlib import suppress
from copy import deepcopy
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from ris_lightning.arrays import Array
from ris_lightning.case_weights import CaseWeights
from ris_lightning.episodes import Episodes, rows_of
from ris_lightning.errors import InputError, require, require_whole
from ris_lightning.estimators.diagnostics import diagnose
from ris_lightning.estimators.importance import Outcomes, estimate
from ris_lightning.models.behavior.calibration import calibrated
from ris_lightning.models.dropout import dropout_of
from ris_lightning.models.variables import Variables
from ris_lightning.policies.scoring import ScoredLog
from ris_lightning.progress import notice
from ris_lightning.scores import Scores
from ris_lightning.training import boards
from ris_lightning.training.module import BehaviorModule
from ris_lightning.training.stopping import CALIBRATED, RULE_OF_WEIGHTS, Keeper
from ris_lightning.training.training_data import TrainingData, training_data
from ris_lightning.units import Units


class RISCallback(Callback):
    """Computes the RIS estimate during training, and keeps the fit at each stopping rule.

    With no target, it traces the fit alone.

    Args:
        every: Gradient steps between estimates.
    """

    def __init__(self, every: int = 25) -> None:
        require_whole("--ris.every", every, 1)
        self.every = every
        self.trace: list[dict[str, float]] = []
        self.traces_calibration = True
        self._keeper = Keeper()
        self._data: TrainingData | None = None
        self._losses: list[torch.Tensor] = []  # since the last point
        self._unwritten: dict[str, float] | None = None  # a row waits for its step's validation
        self._validated_at: int | None = None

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
        steps = module.logged_steps
        head = deepcopy(module.head)
        found = {}
        for weights, rule in RULE_OF_WEIGHTS.items():
            head.load_state_dict(self.kept_heads()[rule])
            outputs = steps.outputs(head)
            if weights in CALIBRATED:
                network = steps.problem.scores(outputs, log.episodes, rows)
                found[weights] = _calibrated(log.episodes, network, log.target)
            else:
                found[weights] = outputs.log_prob[rows]
        return found

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._data = training_data(trainer)
        if self._data is None:
            notice("RISCallback traces nothing, since only an EpisodesDataModule has episodes.")
            return
        if self._data.has_target:
            self._prepare_estimates(self._data)
        boards.start(trainer)
        self._losses.clear()
        self._validated_at = None
        if trainer.global_step == 0:
            self.trace = []
            self._keeper = Keeper()
            self._record(trainer, pl_module)
            self._write(trainer)
        elif self.trace:
            _show_to_callbacks(trainer, self.trace[-1])

    def _prepare_estimates(self, data: TrainingData) -> None:
        self._episodes = episodes = data.fitted
        self._outcomes = Outcomes(episodes, data.gamma)
        self._truth = None if data.truth is None else data.truth.value
        self._dropout = dropout_of(Variables(episodes, Units.of(episodes, data.seed)))
        logged = float(self._outcomes.case_weights.mean(self._outcomes.returns))
        if self._dropout is not None:
            logged = self._estimates(np.zeros(episodes.steps))["wpdis"]
        self._flat_lines = {"logged_return": logged}
        if self._truth is not None:
            self._flat_lines["truth"] = self._truth
        if episodes.behavior_logp is not None:
            ois = self._estimates(episodes.target_logp - episodes.behavior_logp)
            self._flat_lines |= self._tagged("ois", {"is": ois["is"]})

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, *_: Any
    ) -> None:
        if self._data is None:
            return
        self._write(trainer)
        self._losses.append(outputs["loss"])
        if trainer.global_step % self.every == 0:
            self._record(trainer, pl_module)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            self._validated_at = trainer.global_step
            self._write(trainer)
            self._refresh_for(trainer.callbacks, trainer, pl_module)  # type: ignore[attr-defined]

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        callbacks = [] if trainer.enable_validation else trainer.callbacks  # type: ignore[attr-defined]
        self._refresh_for([*callbacks, *trainer.lr_scheduler_configs], trainer, pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._data is not None:
            self._record(trainer, pl_module)
            self._write(trainer)
            boards.add_summary(trainer, pl_module, self.trace, self.stops())

    def on_exception(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        with suppress(OSError):  # the exception may be a full disk
            self._write(trainer)

    def _refresh_for(self, watchers: list[Any], trainer: Trainer, module: Any) -> None:
        """Between two points, whatever monitors a tag would take its last value for a plateau."""
        step = trainer.global_step
        if self._data is None or self.trace[-1]["step"] == step:
            return
        stale = self.trace[-1].keys() - self._tags_of_validation(self.trace[-1], step)
        if any(getattr(watcher, "monitor", None) in stale for watcher in watchers):
            _show_to_callbacks(trainer, self._measure(module))

    def _tags_of_validation(self, row: dict[str, float], step: int) -> set[str]:
        """Those that the validation loop has logged at this step."""
        return {tag for tag in row if tag.endswith("/val") and step == self._validated_at}

    def _record(self, trainer: Trainer, module: Any) -> None:
        step = trainer.global_step
        if self.trace and self.trace[-1]["step"] == step:
            return
        self._write(trainer)
        row = self._measure(module)
        if step:
            row["nll/minibatch"] = self._mean_loss(module, trainer.accumulate_grad_batches)
        row["step"] = step
        self.trace.append(row)
        self._keeper.offer(row, module.head)
        _show_to_callbacks(trainer, row)
        self._unwritten = row

    def _write(self, trainer: Trainer) -> None:
        if self._unwritten is None:
            return
        row = dict(self._unwritten)
        self._unwritten = None
        step = int(row.pop("step"))
        boards.add_row(trainer, row, step, self._tags_of_validation(row, step))

    def _mean_loss(self, module: BehaviorModule, accumulated: int) -> float:
        """In the units of `nll/train`. Lightning has divided each loss by the batches a step."""
        mean = float(torch.stack(self._losses).mean()) * accumulated if self._losses else math.nan
        self._losses.clear()
        return mean + float(np.mean(module.logged_steps.problem.design.log_scale))

    def _measure(self, module: BehaviorModule) -> dict[str, float]:
        assert self._data is not None
        steps = module.logged_steps
        found = steps.outputs(module.head, slice(self._data.fitted.steps))
        require(
            np.isfinite(found.log_prob).all(), "Training diverged. Lower --model.learning_rate."
        )
        nll = -float(CaseWeights.of_steps(self._data.fitted).mean(found.log_prob))
        row = {"nll/train": nll, **steps.validation_metrics(module.head)}
        if not self._data.has_target:
            return row
        episodes = self._episodes
        row |= self._tags_under("ris", found.log_prob) | self._flat_lines
        if self.traces_calibration:
            network = steps.problem.scores(found, episodes, slice(episodes.steps))
            calibrated_log_prob = _calibrated(episodes, network, self._data.fitted_target)
            row |= self._tags_under("ris_calibrated", calibrated_log_prob)
        return row

    def _tags_under(self, weights: str, log_prob: Array) -> dict[str, float]:
        """The estimates and diagnostics, if the behavior policy has these log-probabilities."""
        log_ratios = self._episodes.target_logp - log_prob
        diagnostics = vars(
            diagnose(self._episodes.offsets, log_ratios, self._outcomes.case_weights)
        )
        row = self._tagged(weights, self._estimates(log_ratios))
        return row | {f"{weights}/{name}": value for name, value in diagnostics.items()}

    def _estimates(self, log_ratios: Array) -> dict[str, float]:
        """Episodes that stayed in the log stand in for those that it lost."""
        if self._dropout is not None:
            log_ratios = log_ratios + self._dropout.log_factors
        return estimate(self._outcomes, log_ratios)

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


def _show_to_callbacks(trainer: Trainer, row: dict[str, float]) -> None:
    """So that EarlyStopping, ModelCheckpoint and schedulers can monitor any tag."""
    tags = [tag for tag in row if tag != "step"]
    values = torch.tensor([row[tag] for tag in tags], device=trainer.strategy.root_device)
    trainer.callback_metrics.update(zip(tags, values, strict=True))
