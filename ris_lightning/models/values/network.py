"""A Q function by a network, for a finite horizon and either kind of action.

    Q(s, a, t) = V(s, t) + A(s, t) · φ(s, a),   where φ has mean 0 under the target.

So V is exactly the target's average of Q, with no sampling, which keeps DR unbiased.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from ris_lightning.arrays import Array, one_hot
from ris_lightning.episodes import Episodes, lost_steps, rows_by_time
from ris_lightning.features import Features, Scale
from ris_lightning.labels import places_in
from ris_lightning.models.base import Fitted, Model
from ris_lightning.models.values.base import TargetedEpisodes
from ris_lightning.networks.side_by_side import SideBySide
from ris_lightning.networks.trainer import ROWS_AT_ONCE, SmallStepModule, fit, make_trainer, seeded
from ris_lightning.scores import Choices, Normals
from ris_lightning.units import minibatches


class Training(NamedTuple):
    hidden: tuple[int, ...] = (64, 64)
    steps: int = 1200
    steps_per_target: int = 50
    batch_size: int = 256
    learning_rate: float = 0.01
    weight_decay: float = 0.1
    trace_decay: float = 0.95


def action_basis(log: TargetedEpisodes) -> Array:
    """(N, k) φ: centred indicators, or the first two Hermite polynomials of the standard score."""
    target = log.target
    if isinstance(target, Choices):
        return one_hot(log.episodes.actions, len(target.labels)) - target.probabilities()
    assert isinstance(target, Normals)
    score = target.standard_scores()
    # It is small, since one continuous action moves the value little.
    return 0.2 * np.hstack([score, (score**2 - 1) / math.sqrt(8)])


class _Encoding(NamedTuple):
    """What the networks see of any episodes."""

    features: Features
    time_scale: Scale
    actions: tuple[str, ...]  # if they are discrete

    @classmethod
    def learn(cls, log: TargetedEpisodes) -> "_Encoding":
        actions = log.target.labels if isinstance(log.target, Choices) else ()
        return cls(Features.learn(log.episodes), Scale.of(log.episodes.times[:, None]), actions)

    def inputs(self, episodes: Episodes) -> Tensor:
        times = self.time_scale.apply(episodes.times[:, None])
        inputs = np.hstack([self.features.apply(episodes), times])
        return torch.tensor(inputs.clip(-5, 5), dtype=torch.float32)

    def basis(self, log: TargetedEpisodes) -> Tensor:
        """A constant for V, and then φ."""
        basis = action_basis(log)
        if isinstance(log.target, Choices):
            places = places_in(log.target.labels, self.actions)
            basis = basis[:, places] * (places >= 0)
        return torch.tensor(np.hstack([np.ones((len(basis), 1)), basis]), dtype=torch.float32)


class Retrace:
    """G_t = r_t + γ [V_t+1 + c_t+1 (G_t+1 − Q_t+1)], with nothing after an episode's last step."""

    def __init__(self, episodes: Episodes, rewards: Array, gamma: float) -> None:
        self.rewards = rewards[:, None]
        self.by_time = rows_by_time(episodes)
        self.discounts = np.full((episodes.steps, 1), float(gamma))
        self.discounts[episodes.offsets[1:] - 1] = 0

    def targets(self, q: Array, v: Array, traces: Array) -> Array:
        """`q` and `v` are (N, networks), and `traces` (N, 1) holds c."""
        targets = np.empty_like(q)
        onward = np.zeros((len(q) + 1, q.shape[1]))
        for rows in reversed(self.by_time):
            targets[rows] = returns = self.rewards[rows] + self.discounts[rows] * onward[rows + 1]
            onward[rows] = v[rows] + traces[rows] * (returns - q[rows])
        return targets


@torch.no_grad()
def _values(networks: SideBySide, chosen: slice, inputs: Tensor, basis: Tensor) -> Array:
    """(2, N, networks) Q and V, in the units of the scaled targets."""
    count = len(networks.biases[0][chosen])
    parts = inputs.split(ROWS_AT_ONCE // count)
    outputs = torch.cat([networks(part.expand(count, -1, -1), chosen) for part in parts], dim=1)
    both = torch.stack([(outputs * basis).sum(dim=2), outputs[..., 0]])
    return both.transpose(1, 2).cpu().double().numpy()


class QModule(SmallStepModule):
    """Several networks, trained side by side, each on its own steps."""

    inputs: Tensor
    basis: Tensor
    targets: Tensor

    def __init__(
        self, retrace: Retrace, traces: Array, inputs: Tensor, basis: Tensor, count: int
    ) -> None:
        super().__init__()
        self.settings = Training()
        self.retrace = retrace
        self.traces = self.settings.trace_decay * traces[:, None]
        nothing = np.zeros((len(traces), count))
        returns = retrace.targets(nothing, nothing, np.ones_like(self.traces))
        self.centre = float(returns.mean())
        self.scale = float(returns.std()) or 1e-12
        self.register_buffer("inputs", inputs)
        self.register_buffer("basis", basis)
        self.register_buffer("targets", self._scaled(returns))
        self.networks = SideBySide(count, (inputs.shape[1], *self.settings.hidden, basis.shape[1]))

    def _scaled(self, targets: Array) -> Tensor:
        scaled = np.ascontiguousarray(targets.T - self.centre) / self.scale
        return torch.tensor(scaled, dtype=torch.float32, device=self.device)

    def training_step(self, rows: Tensor) -> Tensor:
        if self.global_step and self.global_step % self.settings.steps_per_target == 0:
            scaled = _values(self.networks, slice(None), self.inputs, self.basis)
            q, v = self.centre + self.scale * scaled
            self.targets = self._scaled(self.retrace.targets(q, v, self.traces))
        predicted = (self.networks(self.inputs[rows]) * self.basis[rows]).sum(dim=2)
        return nn.functional.mse_loss(predicted, self.targets.gather(1, rows))

    def configure_optimizers(self) -> OptimizerLRScheduler:
        settings = self.settings
        optimizer = torch.optim.AdamW(
            self.parameters(),
            settings.learning_rate,
            weight_decay=settings.weight_decay,
            fused=True,
        )
        fading = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min(1, 2 - 2 * step / settings.steps)
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": fading, "interval": "step"}}


@dataclass(frozen=True, eq=False)
class _FittedNetwork(Fitted[TargetedEpisodes]):
    encoding: _Encoding
    networks: SideBySide
    place: int
    centre: float
    scale: float

    def predict(self, episodes: TargetedEpisodes) -> Array:
        inputs = self.encoding.inputs(episodes.episodes)
        chosen = slice(self.place, self.place + 1)
        scaled = _values(self.networks, chosen, inputs, self.encoding.basis(episodes))
        return self.centre + self.scale * scaled[..., 0].T


@dataclass(frozen=True, eq=False)
class NetworkQ(Model[TargetedEpisodes]):
    log_ratios: Array  # (N,) of the episodes that it is fitted to, for Retrace's traces
    gamma: float
    seed: int

    def fit(self, episodes: TargetedEpisodes, weights: Array) -> _FittedNetwork:
        return self.fit_folds(episodes, [weights])[0]

    def fit_folds(
        self, episodes: TargetedEpisodes, weights: Sequence[Array]
    ) -> list[_FittedNetwork]:
        log = episodes.episodes
        # The log does not show what followed a cut. So it has no target, and passes nothing back.
        uncut = ~lost_steps(log)
        traces = uncut * np.exp(np.minimum(self.log_ratios, 0))
        rewards, bonus = _without_final_bonus(log, self.gamma)
        retrace = Retrace(log, rewards, self.gamma)
        encoding = _Encoding.learn(episodes)
        inputs = encoding.inputs(log)
        with seeded(self.seed):
            module = QModule(retrace, traces, inputs, encoding.basis(episodes), len(weights))
        step_weights = [np.repeat(own, log.lengths) for own in weights]
        step_weights = [own * uncut if (own * uncut).any() else own for own in step_weights]
        batches = minibatches(step_weights, module.settings.batch_size, self.seed)
        trainer = make_trainer("Fitting the Q function", [], max_steps=module.settings.steps)
        fit(trainer, module, train_dataloaders=(torch.from_numpy(rows) for rows in batches))
        networks = module.networks.cpu()
        return [
            _FittedNetwork(encoding, networks, place, module.centre + bonus, module.scale)
            for place in range(len(weights))
        ]


def _without_final_bonus(episodes: Episodes, gamma: float) -> tuple[Array, float]:
    """The rewards less their mean at the episodes' ends, and that mean.

    With no discount, every value holds it once, so the network need not learn it.
    """
    final = np.zeros(episodes.steps, dtype=bool)
    final[episodes.offsets[1:] - 1] = True
    final &= ~lost_steps(episodes)
    bonus = float(episodes.rewards[final].mean()) if gamma == 1 and final.any() else 0.0
    return episodes.rewards - bonus * final, bonus
