"""A fitted Q function for a finite horizon, cross-fitted, for either kind of action.

    Q(s, a, t) = V(s, t) + A(s, t) · φ(s, a),   where φ has mean 0 under the target.

So V is exactly the target's average of Q, with no sampling, which keeps DR unbiased.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from ris_lightning.arrays import Array, one_hot, standardise
from ris_lightning.episodes import Episodes, cut_steps, rows_by_time
from ris_lightning.features import state_features
from ris_lightning.models.values.base import ValueProblem
from ris_lightning.networks.side_by_side import SideBySide
from ris_lightning.networks.trainer import ROWS_AT_ONCE, SmallStepModule, fit, make_trainer, seeded
from ris_lightning.scores import Choices, Normals, Scorer

FOLDS = 2
HIDDEN = (64, 64)
STEPS, STEPS_PER_TARGET, BATCH_SIZE = 1200, 50, 256
LEARNING_RATE, WEIGHT_DECAY = 0.01, 0.1
TRACE_DECAY = 0.95
GAUSSIAN_SCALE = 0.2  # one continuous action moves the value little


def action_basis(episodes: Episodes, target: Scorer) -> Array:
    """(N, k) φ: centred indicators, or the first two Hermite polynomials of the standard score."""
    scores = target.score(episodes)
    if isinstance(scores, Choices):
        return one_hot(episodes.actions, len(scores.labels)) - scores.probabilities()
    assert isinstance(scores, Normals)
    score = scores.standard_scores()
    return GAUSSIAN_SCALE * np.hstack([score, (score**2 - 1) / math.sqrt(8)])


class Retrace:
    """G_t = r_t + γ [V_t+1 + c_t+1 (G_t+1 − Q_t+1)], with nothing after an episode's last step."""

    def __init__(self, episodes: Episodes, gamma: float) -> None:
        self.rewards, self.by_time = episodes.rewards[:, None], rows_by_time(episodes)
        self.discounts = np.full((episodes.steps, 1), float(gamma))
        self.discounts[episodes.offsets[1:] - 1] = 0

    def targets(self, q: Array, v: Array, traces: Array) -> Array:
        """`q` and `v` are (N, folds), and `traces` (N, 1) holds c."""
        targets, onward = np.empty_like(q), np.zeros((len(q) + 1, q.shape[1]))
        for rows in reversed(self.by_time):
            targets[rows] = returns = self.rewards[rows] + self.discounts[rows] * onward[rows + 1]
            onward[rows] = v[rows] + traces[rows] * (returns - q[rows])
        return targets


class QModule(SmallStepModule):
    """One network for each fold, trained side by side on the episodes outside that fold."""

    inputs: Tensor
    basis: Tensor
    targets: Tensor

    def __init__(self, episodes: Episodes, basis: Array, log_ratios: Array, gamma: float) -> None:
        super().__init__()
        self.retrace = Retrace(episodes, gamma)
        self.traces = TRACE_DECAY * np.exp(np.minimum(log_ratios, 0))[:, None]
        nothing = np.zeros((episodes.steps, FOLDS))
        returns = self.retrace.targets(nothing, nothing, np.ones_like(self.traces))
        self.centre, self.scale = float(returns.mean()), float(returns.std()) or 1e-12
        inputs = np.hstack([state_features(episodes), standardise(episodes.times[:, None])])
        basis = np.hstack([np.ones((episodes.steps, 1)), basis])
        self.register_buffer("inputs", torch.tensor(inputs.clip(-5, 5), dtype=torch.float32))
        self.register_buffer("basis", torch.tensor(basis, dtype=torch.float32))
        self.register_buffer("targets", self._scaled(returns))
        self.networks = SideBySide(FOLDS, (inputs.shape[1], *HIDDEN, basis.shape[1]))

    def _scaled(self, targets: Array) -> Tensor:
        scaled = np.ascontiguousarray(targets.T - self.centre) / self.scale
        return torch.tensor(scaled, dtype=torch.float32, device=self.device)

    def forward(self, inputs: Tensor) -> Tensor:
        """(folds, rows, features) to (folds, rows, 1 + k): V, and then A."""
        outputs: Tensor = self.networks(inputs)
        return outputs

    @torch.no_grad()
    def values(self) -> tuple[Array, Array]:
        """(N, folds) Q and V at the logged steps."""
        pieces = self.inputs.split(ROWS_AT_ONCE // FOLDS)
        outputs = torch.cat([self(piece.expand(FOLDS, -1, -1)) for piece in pieces], dim=1)
        q, v = (
            self.centre + self.scale * scaled.T.cpu().double().numpy()
            for scaled in ((outputs * self.basis).sum(dim=2), outputs[..., 0])
        )
        return q, v

    def training_step(self, rows: Tensor) -> Tensor:
        if self.global_step and self.global_step % STEPS_PER_TARGET == 0:
            self.targets = self._scaled(self.retrace.targets(*self.values(), self.traces))
        predicted = (self(self.inputs[rows]) * self.basis[rows]).sum(dim=2)
        return nn.functional.mse_loss(predicted, self.targets.gather(1, rows))

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = torch.optim.AdamW(
            self.parameters(), LEARNING_RATE, weight_decay=WEIGHT_DECAY, fused=True
        )
        fading = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda s: min(1, 2 - 2 * s / STEPS))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": fading, "interval": "step"}}


def _batches(folds: Array, usable: Array, seed: int) -> Iterator[Tensor]:
    rng = np.random.default_rng(seed)
    pools = [np.flatnonzero((folds != fold) & usable) for fold in range(FOLDS)]
    pools = [pool if len(pool) else np.flatnonzero(usable) for pool in pools]
    while True:
        drawn = [pool[rng.integers(len(pool), size=BATCH_SIZE)] for pool in pools]
        yield torch.from_numpy(np.stack(drawn))


def fit_values(problem: ValueProblem) -> tuple[Array, Array]:
    """(N,) q and v, each episode scored by the network that never saw it."""
    episodes, seed = problem.episodes, problem.seed
    folds = np.repeat(np.arange(len(episodes)) % FOLDS, episodes.lengths)
    usable = ~cut_steps(episodes)
    basis = action_basis(episodes, problem.target)
    with seeded(seed):
        module = QModule(episodes, basis, problem.log_ratios, problem.gamma)
    trainer = make_trainer("Fitting the Q function", [], max_steps=STEPS)
    fit(trainer, module, train_dataloaders=_batches(folds, usable, seed))
    q, v = (values[np.arange(episodes.steps), folds] for values in module.values())
    return q, v
