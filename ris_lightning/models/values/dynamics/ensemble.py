"""The networks that predict the reward, the ending and the next situation, and their training."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor
from torch.nn import functional

from ris_lightning.arrays import Array
from ris_lightning.models.values.dynamics.transitions import Transitions
from ris_lightning.networks.side_by_side import SideBySide
from ris_lightning.networks.trainer import ROWS_AT_ONCE, SmallStepModule, fit, make_trainer, seeded

MEMBERS, HIDDEN, BATCH_SIZE = 4, (128, 128, 128), 256
LEARNING_RATE, WEIGHT_DECAY = 4e-3, 0.05
PASSES, FEWEST_STEPS, QUICK_STEPS, MOST_STEPS = 60, 300, 2_000, 10_000


class Prediction(NamedTuple):
    """Each is (members, rows, columns). The last three are logits."""

    reward: Tensor
    change: Tensor
    ending: Tensor
    switches: Tensor
    state: Tensor


class Ensemble(SmallStepModule):
    inputs: Tensor
    outcomes: Tensor
    known: Tensor

    def __init__(self, log: Transitions, most_steps: int) -> None:
        super().__init__()
        self.log_of_steps, inputs = log, log.logged_inputs()
        self.widths = [1, len(log.moving), 1, len(log.switching), len(log.state)]
        high = log.following[:, log.switching] == log.most[log.switching]
        outcomes = np.column_stack(
            [log.rewards, log.changes, log.horizon.ended, high, log.following[:, log.state]]
        )
        known = np.column_stack([~log.horizon.hidden, log.continued])
        for name, values in (("inputs", inputs), ("outcomes", outcomes), ("known", known)):
            self.register_buffer(name, torch.tensor(values, dtype=torch.float32))
        self.networks = SideBySide(MEMBERS, (inputs.shape[1], *HIDDEN, sum(self.widths)))
        self.steps = int(np.clip(PASSES * len(inputs) // BATCH_SIZE, FEWEST_STEPS, most_steps))

    def forward(self, inputs: Tensor, members: slice = slice(None)) -> Prediction:
        return Prediction(*self.networks(inputs, members).split(self.widths, dim=2))

    def training_step(self, rows: Tensor) -> Tensor:
        found = self(self.inputs[rows])
        true = Prediction(*self.outcomes[rows].split(self.widths, dim=2))
        ending_known, continued = self.known[rows].unbind(dim=2)
        # Squared error, since a learnt variance lets a network give up on the steps that matter.
        onward = (found.change - true.change).square().sum(dim=2)
        onward = onward + 2 * _surprise(found.switches, true.switches)
        onward = onward - 2 * (found.state.log_softmax(dim=2) * true.state).sum(dim=2)
        now = (found.reward - true.reward).square().sum(dim=2)
        now = now + 2 * ending_known * _surprise(found.ending, true.ending)
        return (now + continued * onward).mean()

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = torch.optim.AdamW(
            self.parameters(), LEARNING_RATE, weight_decay=WEIGHT_DECAY, fused=True
        )
        cycle = torch.optim.lr_scheduler.OneCycleLR(optimizer, LEARNING_RATE, self.steps + 1)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": cycle, "interval": "step"}}

    @torch.no_grad()
    def at_logged(self, rows: Array) -> Prediction:
        pieces = self.inputs[torch.from_numpy(rows)].split(ROWS_AT_ONCE // MEMBERS)
        found = (self(piece.expand(MEMBERS, -1, -1)) for piece in pieces)
        return Prediction(*(torch.cat(part, dim=1) for part in zip(*found, strict=True)))


def _surprise(logits: Tensor, events: Tensor) -> Tensor:
    return functional.binary_cross_entropy_with_logits(logits, events, reduction="none").sum(dim=2)


def _batches(rows: Array, seed: int) -> Iterator[Tensor]:
    rng = np.random.default_rng(seed)
    while True:
        yield torch.from_numpy(rows[rng.integers(len(rows), size=(MEMBERS, BATCH_SIZE))])


def fit_ensemble(log: Transitions, seed: int, quick: bool) -> Ensemble:
    with seeded(seed):
        ensemble = Ensemble(log, QUICK_STEPS if quick else MOST_STEPS)
    trainer = make_trainer("Learning the dynamics", [], max_steps=ensemble.steps)
    fit(trainer, ensemble, train_dataloaders=_batches(np.flatnonzero(~log.held_out), seed))
    return ensemble.cpu()
