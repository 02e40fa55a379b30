"""The LightningModule that fits a behavior policy by maximum likelihood."""

import math
from copy import deepcopy
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution
from torchmetrics import MeanMetric

from ris_lightning.arrays import Array
from ris_lightning.episodes import countable
from ris_lightning.errors import InputError, require, require_between, require_whole
from ris_lightning.files import check_format
from ris_lightning.models.behavior.counts import LONGEST_HISTORY
from ris_lightning.networks.trainer import ROWS_AT_ONCE, SmallStepModule, seeded
from ris_lightning.policies.clone import Clone, Wiring
from ris_lightning.policies.packing import pack_wiring, unpack_wiring
from ris_lightning.training.checkpoints import GuardedModule
from ris_lightning.training.data import training_data
from ris_lightning.training.heads import Gaussian, Head, HeadShape
from ris_lightning.training.predicting import distribution_of
from ris_lightning.training.problem import Outputs, problem_of

CHECKPOINT_FORMAT = 2  # the first lacks the wiring
COLUMNS = ("features", "targets", "offset", "directions")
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
        self._kind, self._history, self._layers = head, history, hidden_layers
        self._units, self._averaging, self._l2 = int(hidden_units), averaging, float(l2)
        self._rate, self._state_deviation = self.hparams["learning_rate"], bool(state_deviation)
        self._own = [body]  # in a list, since only the heads' copies of it are trained
        self._wiring: Wiring | str = NO_WIRING
        self.running_nll = MeanMetric(nan_strategy="disable")
        self._recent_losses: list[Tensor] = []

    def forward(self, observations: Any, states: Any = None) -> Distribution:
        """The fitted distribution of actions, given raw observations or else discrete states."""
        wiring = self._wired()
        return distribution_of(self.head, wiring, observations, states)

    @property
    def action_labels(self) -> tuple[str, ...]:
        """What each class of a categorical distribution stands for."""
        return self._wired().labels

    def as_policy(self) -> Clone:
        """The fit as it is now, in a form that `evaluate` and `compare` take."""
        wiring = self._wired()
        return self.head.as_policy(wiring)

    def _wired(self) -> Wiring:
        if isinstance(self._wiring, str):
            raise InputError(self._wiring)
        return self._wiring

    def setup(self, stage: str) -> None:
        """The head's size comes from the data, which is kept whole on the module's device."""
        super().setup(stage)
        data = training_data(self.trainer)
        kind = self._kind
        own = self._own[0] is not None
        if kind == "auto":
            plain = countable(data.episodes) and self._layers is None and not own
            kind = "tabular" if plain else "mlp"
        self.problem = problem_of(kind, data.scored, self._history)
        design, self._wiring = self.problem.design, self.problem.wiring or NO_ANCHOR
        require(
            not (design.discrete and self._state_deviation),
            "--model.state_deviation is for continuous actions, and these are discrete.",
        )
        deep = kind in ("mlp", "residual") and not own
        features = design.features
        shape = HeadShape(
            kind,
            int(features.max()) + 1 if kind == "tabular" else max(features.shape[1], 1),
            (self._units,) * (2 if self._layers is None else self._layers) * deep,
            design.outputs,
            0 if design.directions is None else design.directions.shape[2],
            design.discrete,
            self._state_deviation,
            own,
        )
        if not hasattr(self, "head") or self.head.shape != shape:
            with seeded(data.seed):
                self._build(shape)
        for name in COLUMNS:
            self.register_buffer(f"_{name}", _tensor(getattr(design, name)), persistent=False)
        self._fitted_steps = data.fitted.steps

    def _build(self, shape: HeadShape) -> None:
        self.learner = Head(shape, self._own[0])  # takes the gradient steps
        self.head = deepcopy(self.learner).requires_grad_(False)  # their moving average: the fit
        self.head.train(not shape.own_body)

    def train(self, mode: bool = True) -> "BehaviorModule":
        super().train(mode)
        if hasattr(self, "head") and self.head.shape.own_body:
            self.head.eval()  # it only predicts, so dropout and the like stay off
        return self

    def _columns(self) -> list[Tensor | None]:
        return [getattr(self, f"_{name}") for name in COLUMNS]

    def training_step(self, rows: Tensor) -> Tensor:
        batch = (c if c is None else c.index_select(0, rows) for c in self._columns())
        loss: Tensor = -self.learner(*batch).mean()
        self._recent_losses.append(loss.detach())
        return loss

    def on_train_start(self) -> None:
        pairs = zip(self.head.parameters(), self.learner.parameters(), strict=True)
        self._averaged = [(average, learnt.detach()) for average, learnt in pairs]
        if self.global_step:  # resuming has brought back the old rate and penalty
            groups = self.trainer.optimizers[0].param_groups
            for group, settings in zip(groups, self._optimizer_settings(), strict=True):
                group.update(settings)

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(*args, **kwargs)
        span = min(
            self._averaging, 1 + self.global_step / 10
        )  # short at first, to forget the start
        for average, learnt in self._averaged:
            average.lerp_(learnt, 1 / span)
        if self.head.shape.own_body:
            for ours, learnt in zip(self.head.buffers(), self.learner.buffers(), strict=True):
                ours.copy_(learnt)

    @torch.no_grad()
    def logged_outputs(self, state: dict[str, Tensor] | None = None) -> Outputs:
        """For every fitted step and then every validation step, under the head or a saved state."""
        head, columns, pieces = self.head, self._columns(), []
        if state is not None:
            head = deepcopy(head)
            head.load_state_dict(state)
        for at in range(0, len(self.get_buffer("_targets")), ROWS_AT_ONCE):
            features, targets, *frame = (
                c if c is None else c[at : at + ROWS_AT_ONCE] for c in columns
            )
            outputs, spread = head.outputs(features, *frame)  # type: ignore[arg-type]
            piece = [head.likelihood(outputs, targets, spread), outputs, outputs[:, :0]]
            if isinstance(head.likelihood, Gaussian):
                piece[2] = head.likelihood.log_stds(spread).expand_as(outputs)
            pieces.append(piece)
        log_prob, *rest = (torch.cat(p).cpu().double().numpy() for p in zip(*pieces, strict=True))
        return Outputs(log_prob - self.problem.design.log_scale, *rest)

    def log_probs(self, state: dict[str, Tensor] | None = None) -> Array:
        return self.logged_outputs(state).log_prob

    def running_mean_nll(self) -> float:
        """The mean minibatch NLL since the last call, in the units of `log_probs`."""
        if not self._recent_losses:
            return math.nan
        self.running_nll.update(torch.stack(self._recent_losses))  # an update a step costs 5%
        self._recent_losses.clear()
        mean = float(self.running_nll.compute()) + float(np.mean(self.problem.design.log_scale))
        self.running_nll.reset()
        return mean

    def _optimizer_settings(self) -> list[dict[str, float]]:
        usual_rate = 0.05 if self.head.shape.kind == "tabular" else 1e-3
        rate = usual_rate if self._rate is None else self._rate
        return [{"lr": rate, "weight_decay": self._l2 / self._fitted_steps}, {"lr": rate}]

    def configure_optimizers(self) -> torch.optim.Optimizer:
        named = self.learner.named_parameters()
        penalised = [p for name, p in named if not name.startswith("likelihood.")]
        parts = penalised, list(self.learner.likelihood.parameters())
        settings = zip(parts, self._optimizer_settings(), strict=True)
        groups: list[dict[str, Any]] = [{"params": part, **own} for part, own in settings]
        # Lightning cannot clip the gradients of a fused optimizer under mixed precision.
        return torch.optim.Adam(groups, fused="mixed" not in str(self.trainer.precision))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        ours: dict[str, Any] = {"format": CHECKPOINT_FORMAT, "head": tuple(self.head.shape)}
        if not isinstance(self._wiring, str):
            tensors, ours["wiring"] = pack_wiring(self._wiring)
            ours["tensors"] = {name: torch.tensor(values) for name, values in tensors.items()}
        checkpoint["ris_lightning"] = ours

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        require("ris_lightning" in checkpoint, "The checkpoint is not one of ris_lightning's.")
        ours = checkpoint["ris_lightning"]
        check_format(ours["format"], CHECKPOINT_FORMAT, "The checkpoint")
        shape = HeadShape(*ours["head"])
        require(
            self._own[0] is not None or not shape.own_body,
            "The checkpoint was trained with your own body. Give a new one of its kind as `body`.",
        )
        if not hasattr(self, "head"):
            self._build(shape)
            if "wiring" in ours:
                tensors = {name: values.cpu().numpy() for name, values in ours["tensors"].items()}
                self._wiring = unpack_wiring(tensors, ours["wiring"])
            elif ours["format"] > 1:
                self._wiring = NO_ANCHOR
        require(
            self.head.shape == shape,
            "The checkpoint is of another head or size. Resume with the run's own settings.",
        )


def _tensor(values: Array | None) -> Tensor | None:
    if values is None:
        return None
    if values.ndim == 1:
        return torch.tensor(values)
    if values.shape[1] == 0:  # no features: one dead input, so that the layer is just its bias
        values = np.zeros((len(values), 1))
    return torch.tensor(values, dtype=torch.float32)
