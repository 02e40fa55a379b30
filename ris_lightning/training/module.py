"""The LightningModule that fits a behavior policy by maximum likelihood."""

from copy import deepcopy
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from ris_lightning.arrays import Array
from ris_lightning.case_weights import CaseWeights
from ris_lightning.episodes import Episodes, countable
from ris_lightning.errors import InputError, require, require_between, require_whole
from ris_lightning.models.behavior.counts import LONGEST_HISTORY
from ris_lightning.networks.trainer import SmallStepModule, seeded
from ris_lightning.policies.clone import Clone, Wiring
from ris_lightning.policies.scoring import ScoredLog
from ris_lightning.training import own_loaders, predicting
from ris_lightning.training.batches import Batch
from ris_lightning.training.checkpoint_format import (
    FIRST_WITH_EPOCHS,
    FIRST_WITH_WIRING,
    SavedFit,
    divide_into_epochs,
)
from ris_lightning.training.checkpoints import GuardedModule
from ris_lightning.training.heads import Head, HeadShape
from ris_lightning.training.logged_steps import LoggedSteps
from ris_lightning.training.optimizers import is_state_of
from ris_lightning.training.problem import CORRECTING_HEADS, Problem, problem_of
from ris_lightning.training.training_data import TrainingData, training_data

HEADS = ("auto", "tabular", "linear", "mlp", "anchored", "residual")
NO_WIRING = (
    "This module cannot predict yet. It has not been fitted, or its checkpoint is from the first "
    "release, which lacks the scaling of the inputs. Resuming that run from its last.ckpt adds it."
)
NO_ANCHOR = (
    "This head corrects a policy that cannot be stored with it, so it cannot predict on its own. "
    "Give that policy as a table, an agent or one of our network files, or use another head."
)


class BehaviorModule(GuardedModule, SmallStepModule):
    """Fits the behavior policy by maximum likelihood.

    Args:
        head: The policy class. auto is tabular for discrete states and actions, and mlp otherwise
            or if hidden_layers is set. anchored is a linear correction to a known policy, and
            residual is a network that starts from the target.
        hidden_layers: ReLU layers of the mlp or residual head: 2 if unset, and 0 is linear.
        hidden_units: Units in each hidden layer.
        history: How many earlier states and actions the head also sees.
        learning_rate: For Adam: if unset, 0.05 for a table and 0.001 otherwise.
        averaging: The fit is a moving average of the weights over about this many steps, which
            takes out the minibatches' noise. 1 turns that off.
        l2: Weight of half the squared parameters, against the NLL summed over all steps.
        state_deviation: Whether the deviation of continuous actions depends on the state.
        body: Your own network, in place of the hidden layers. It maps standardised features to
            any width, and a last linear layer is added.
    """

    def __init__(
        self,
        head: Literal["auto", "tabular", "linear", "mlp", "anchored", "residual"] = "auto",
        hidden_layers: int | None = None,
        hidden_units: int = 64,
        history: int = 0,
        learning_rate: float | None = None,
        averaging: int = 50,
        l2: float = 0.02,
        state_deviation: bool = False,
        body: nn.Module | None = None,
    ) -> None:
        super().__init__()
        require(head in HEADS, f"There is no {head} head.")
        require(
            head in ("auto", "mlp", "residual") or not (hidden_layers or body is not None),
            f"The {head} head has no hidden layers.",
        )
        require(isinstance(body, nn.Module | None), "The body must be a torch.nn.Module.")
        require_whole("--model.hidden_layers", hidden_layers or 0, 0, 100)
        require_whole("--model.hidden_units", hidden_units, 1, 16_384)
        require_whole("--model.history", history, 0, LONGEST_HISTORY)
        require_between("--model.learning_rate", learning_rate or 0, 0, 100)
        require_between("--model.averaging", averaging, 1, float("inf"))
        require_between("--model.l2", l2, 0, float("inf"))
        # The callback logs them with the final metrics.
        self.save_hyperparameters(ignore="body", logger=False)
        self.hparams.pop("body", None)  # a checkpoint must not name code to run
        for name, value in self.hparams.items():
            if isinstance(value, np.generic):  # a checkpoint with one would need unpickling
                self.hparams[name] = value.item()
        self._own = [body]  # in a list, since only the heads' copies of it are trained
        self._wiring: Wiring | None = None
        self._why_unwired = NO_WIRING
        self._logged: LoggedSteps | None = None  # None with a user's own loaders
        self._fitted_steps = 1  # each counted as often as it has copies
        self._scores: dict[int, list[predicting.StepScores]] = {}  # by loader
        self._resumed_optimizers: list[dict[str, Any]] = []
        self._resumed_settings: dict[str, Any] = {}
        self.fitted_to: dict[str, Any] | None = None  # the data module's state, or {} if none

    def forward(self, observations: Any, states: Any = None) -> Distribution:
        """The fitted distribution of actions, given raw observations or else discrete states."""
        wiring = self._wired()
        return predicting.distribution_of(self.head, wiring, observations, states)

    @property
    def action_labels(self) -> tuple[str, ...]:
        """What each class of a categorical distribution stands for."""
        return self._wired().labels

    def as_policy(self) -> Clone:
        """The fit as it is now, in a form that `evaluate` and `compare` take."""
        wiring = self._wired()
        return self.head.as_policy(wiring)

    def _wired(self) -> Wiring:
        if self._wiring is None:
            raise InputError(self._why_unwired)
        return self._wiring

    def setup(self, stage: str) -> None:
        """The head's size and the scales of its inputs come from the first data that it meets."""
        super().setup(stage)
        if stage != "fit" and self._wiring is not None:
            return
        if stage != "fit" and self.fitted_to is not None:
            self._require_episodes_of_the_fit()
        data = training_data(self.trainer)
        if data is not None:
            self._set_up_for_episodes(data)
        elif stage != "predict":
            self._set_up_for_own_loaders(stage)
        if stage == "fit":
            self.fitted_to = {} if data is None else self._datamodule.state_dict()

    @property
    def _datamodule(self) -> Any:
        return getattr(self._trainer, "datamodule", None)

    def _set_up_for_episodes(self, data: TrainingData) -> None:
        needs_scores = data.has_target and self.hparams["head"] in CORRECTING_HEADS
        problem = self._size_for(data.episodes, data.scored if needs_scores else None, data.seed)
        self._logged = LoggedSteps(problem, data)
        self._fitted_steps = CaseWeights.of_steps(data.fitted).copies

    def _set_up_for_own_loaders(self, stage: str) -> None:
        require(not self.hparams["history"], "A history needs episodes, which batches lack.")
        episodes, self._fitted_steps = own_loaders.surveyed(self.trainer, stage)
        self._logged = None
        if self._wiring is None:
            self._size_for(episodes, None, torch.initial_seed())

    def _size_for(self, episodes: Episodes, scored: ScoredLog | None, seed: int) -> Problem:
        """Learn the wiring from these episodes. A head that has the right shape already is kept."""
        kind = self.hparams["head"]
        if kind == "auto":
            wants_network = self.hparams["hidden_layers"] is not None or self._own[0] is not None
            kind = "tabular" if countable(episodes) and not wants_network else "mlp"
        problem = problem_of(kind, episodes, scored, self.hparams["history"])
        self._wiring = problem.wiring
        self._why_unwired = NO_ANCHOR
        shape = HeadShape.of(
            kind,
            problem.design,
            hidden=self._hidden_sizes(kind),
            state_deviation=bool(self.hparams["state_deviation"]),
            own_body=self._own[0] is not None,
        )
        if not hasattr(self, "head") or self.head.shape != shape:
            with seeded(seed):
                self._build(shape)
        return problem

    def _hidden_sizes(self, kind: str) -> tuple[int, ...]:
        if kind not in ("mlp", "residual") or self._own[0] is not None:
            return ()
        layers = self.hparams["hidden_layers"]
        return (self.hparams["hidden_units"],) * (2 if layers is None else layers)

    def _build(self, shape: HeadShape) -> None:
        self.learner = Head(shape, self._own[0])  # takes the gradient steps
        self.head = deepcopy(self.learner).requires_grad_(False)  # their moving average: the fit
        self.head.train(not shape.own_body)

    def train(self, mode: bool = True) -> "BehaviorModule":
        super().train(mode)
        if hasattr(self, "head") and self.head.shape.own_body:
            self.head.eval()  # it only predicts, so dropout and the like stay off
        return self

    def encoded(self, episodes: Episodes) -> Batch:
        """All their steps, as the head takes them."""
        logged = self._logged
        is_fitting = self.trainer.state.fn == "fit"
        if logged and episodes is logged.episodes and (is_fitting or self._wiring is None):
            return logged.batch
        return predicting.encoded(self._wired(), episodes, self.trainer.state.fn != "predict")

    def _prepared(self, batch: Any, needs_actions: bool = True) -> Batch:
        if isinstance(batch, Batch):
            return batch
        wiring = self._wired()
        episodes = own_loaders.episodes_of(batch, wiring, needs_actions)
        return self.head.move_batch(predicting.encoded(wiring, episodes, needs_actions))

    def training_step(self, batch: Any) -> Tensor:
        batch = self._prepared(batch)
        log_prob: Tensor = self.learner(
            batch.features, batch.targets, batch.offset, batch.directions
        )
        loss = -(log_prob if batch.weights is None else log_prob * batch.weights).mean()
        # Logging takes a tenth of a step's time, so it is done only when it will be written.
        step = self.global_step
        if step == 0 or (step + 1) % (self.trainer.log_every_n_steps or 1) == 0:  # type: ignore[attr-defined]
            self.log("loss", loss, prog_bar=True, batch_size=1)
        return loss

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        squash = None if self._wiring is None else self._wiring.squash
        scores = predicting.step_scores(self.head, self._prepared(batch), squash)
        self._scores.setdefault(dataloader_idx, []).append(scores)

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val")
        if self.trainer.state.fn == "fit":  # or what follows step 25 would be drawn at 24
            self.log("step", float(self.global_step), sync_dist=True)

    def on_validation_end(self) -> None:
        self.trainer.callback_metrics.pop("step", None)  # later checkpoints would be named by it

    test_step = validation_step

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """The likeliest actions: amounts, or places among the `action_labels`."""
        batch = self._prepared(batch, needs_actions=False)
        outputs = self.head.outputs(batch.features, batch.offset, batch.directions)[0]
        if self.head.shape.discrete:
            return outputs.argmax(dim=1)
        return predicting.as_amounts(batch, outputs, self._wired().squash)

    def _log_scores(self, split: str) -> None:
        by_loader = self._scores
        self._scores = {}
        for loader, scores in by_loader.items():
            name = split if len(by_loader) == 1 else f"{split}/dataloader_idx_{loader}"
            metrics = predicting.held_out_metrics(scores, name)
            self.log_dict(metrics, sync_dist=True, add_dataloader_idx=False)

    @property
    def logged_steps(self) -> LoggedSteps:
        assert self._logged is not None, "only an EpisodesDataModule has episodes"
        return self._logged

    def log_probs(self) -> Array:
        """Of the fitted steps, and then of the validation steps."""
        return self.logged_steps.outputs(self.head).log_prob

    def _optimizer_settings(self) -> list[dict[str, float]]:
        rate = self.hparams["learning_rate"]
        if rate is None:
            rate = 0.05 if self.head.shape.kind == "tabular" else 1e-3
        decay = self.hparams["l2"] / self._fitted_steps
        return [{"lr": rate, "weight_decay": decay}, {"lr": rate}]

    def configure_optimizers(self) -> torch.optim.Optimizer:
        named = self.learner.named_parameters()
        penalised = [p for name, p in named if not name.startswith("likelihood.")]
        parts = penalised, list(self.learner.likelihood.parameters())
        settings = zip(parts, self._optimizer_settings(), strict=True)
        groups: list[dict[str, Any]] = [{"params": part, **own} for part, own in settings]
        # Lightning cannot clip the gradients of a fused optimizer under mixed precision.
        self._adam = torch.optim.Adam(groups, fused="mixed" not in str(self.trainer.precision))
        return self._adam

    def on_fit_start(self) -> None:
        saved = self._resumed_optimizers
        self._resumed_optimizers = []
        require(
            all(map(is_state_of, saved, self.trainer.optimizers)),
            "The checkpoint was trained with another optimizer. Resume with the run's own.",
        )

    def on_train_start(self) -> None:
        pairs = zip(self.head.parameters(), self.learner.parameters(), strict=True)
        self._averaged = [(average, learnt.detach()) for average, learnt in pairs]
        if self._resumed_settings and self.trainer.optimizers[0] is getattr(self, "_adam", None):
            self._apply_changes_since(self._resumed_settings)
        self._resumed_settings = {}

    def _apply_changes_since(self, old: dict[str, Any]) -> None:
        """Resuming has brought back the old rate and penalty, though the user may give new ones."""
        for group, new in zip(self._adam.param_groups, self._optimizer_settings(), strict=True):
            for name, key in (("learning_rate", "lr"), ("l2", "weight_decay")):
                if old.get(name) != self.hparams[name] and key in new:
                    group[key] = new[key]

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(*args, **kwargs)
        # The span is short at first, to forget the start.
        span = min(self.hparams["averaging"], 1 + self.global_step / 10)
        for average, learnt in self._averaged:
            average.lerp_(learnt, 1 / span)
        if self.head.shape.own_body:
            for ours, learnt in zip(self.head.buffers(), self.learner.buffers(), strict=True):
                ours.copy_(learnt)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        SavedFit(self.head.shape, self._wiring, self.fitted_to).write_into(checkpoint)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = SavedFit.read_from(checkpoint)
        is_resuming = self._trainer is not None and self.trainer.state.fn == "fit"
        self._take_shape(saved.shape, is_resuming)
        if is_resuming:
            self._resumed_settings = dict(checkpoint.get(self.CHECKPOINT_HYPER_PARAMS_KEY, {}))
            self._resumed_optimizers = checkpoint.get("optimizer_states", [])
        if not is_resuming or self._logged is None:  # or else the data has given the same wiring
            self._take_wiring(saved)
        elif saved.format < FIRST_WITH_EPOCHS:
            divide_into_epochs(checkpoint, len(self._datamodule.train_dataloader()))

    def _take_shape(self, shape: HeadShape, is_resuming: bool) -> None:
        require(
            self._own[0] is not None or not shape.own_body,
            "The checkpoint was trained with your own body. Give a new one of its kind to "
            "load_from_checkpoint as `body`, or use the run's behavior.safetensors.",
        )
        if not hasattr(self, "head") or not (is_resuming or self.head.shape == shape):
            self._build(shape)
        require(
            self.head.shape == shape,
            "The checkpoint is of another head or size. Resume with the run's own settings.",
        )

    def _take_wiring(self, saved: SavedFit) -> None:
        self.fitted_to = saved.fitted_to
        self._why_unwired = NO_ANCHOR if saved.format >= FIRST_WITH_WIRING else NO_WIRING
        if saved.wiring is not None or self._logged is None or self._datamodule is None:
            self._wiring = saved.wiring
        else:
            self._require_episodes_of_the_fit()

    def _require_episodes_of_the_fit(self) -> None:
        """Any others would put the head's inputs on other scales than it was fitted with."""
        has_episodes = training_data(self.trainer) is not None
        require(has_episodes and not self._datamodule.is_new_to(self), self._why_unwired)
