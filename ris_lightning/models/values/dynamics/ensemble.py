"""The networks that predict a step's means, and the chances of its ending and other events."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ris_lightning.arrays import Array
from ris_lightning.models.values.dynamics.training import FoldNetworks, Training
from ris_lightning.models.values.dynamics.transitions import MEMBERS, Transitions
from ris_lightning.networks.side_by_side import SideBySide
from ris_lightning.networks.trainer import ROWS_AT_ONCE

MEAN_TRAINING = Training(learning_rate=4e-3, passes=60, most_steps=10_000)
# Enough where noise is most of the error. Longer training would only fit that noise.
BRIEF_TRAINING = Training(learning_rate=8e-3, passes=12, most_steps=3_000)
REMEMBERED_STEPS = 100
LEAST_LOSS = 1e-5


class Prediction(NamedTuple):
    """Each is (members, rows, columns). The last three are logits."""

    reward: Tensor
    change: Tensor
    ending: Tensor
    switches: Tensor
    state: Tensor


class Ensemble(FoldNetworks):
    inputs: Tensor
    outcomes: Tensor
    known: Tensor
    recent_losses: Tensor

    def __init__(self, log: Transitions, settings: Training) -> None:
        super().__init__(log, settings)
        self.widths = [1, len(log.moving), 1, len(log.switching), len(log.state)]
        events = log.events(log.ended, log.following)
        self.hold(
            inputs=log.logged_inputs,
            outcomes=np.column_stack([log.rewards, log.changes, events]),
            known=np.column_stack([log.ending_known, log.continued]),
            recent_losses=np.ones(sum(self.widths[:-1]) + 1),
        )
        sizes = self.inputs.shape[1], *[self.width] * 3, sum(self.widths)
        self.networks = SideBySide(MEMBERS, sizes)

    def forward(self, inputs: Tensor, members: slice = slice(None)) -> Prediction:
        return Prediction(*self.networks(inputs, members).split(self.widths, dim=2))

    def training_step(self, rows: Tensor) -> Tensor:
        found = self(self.inputs[rows])
        true = Prediction(*self.outcomes[rows].split(self.widths, dim=2))
        ending_known, continued = self.known[rows].split(1, dim=2)
        # Squared error, since a learnt variance lets a network give up on the steps that matter.
        onward = [
            (found.change - true.change).square(),
            2 * _cross_entropy(found.switches, true.switches),
            -2 * (found.state.log_softmax(dim=2) * true.state).sum(dim=2, keepdim=True),
        ]
        parts = [
            (found.reward - true.reward).square(),
            2 * ending_known * _cross_entropy(found.ending, true.ending),
            continued * torch.cat(onward, dim=2),
        ]
        return self._balanced(torch.cat(parts, dim=2).mean(dim=(0, 1)))

    def _balanced(self, losses: Tensor) -> Tensor:
        """Each over the root of its recent size, or the hardest would drown the others."""
        self.recent_losses.lerp_(losses.detach(), 1 / REMEMBERED_STEPS)
        return (losses * (self.recent_losses + LEAST_LOSS).rsqrt()).sum()

    @torch.no_grad()
    def at_logged(self, rows: Array) -> Prediction:
        pieces = self.inputs[torch.from_numpy(rows)].split(ROWS_AT_ONCE // MEMBERS)
        found = (self(piece.expand(MEMBERS, -1, -1)) for piece in pieces)
        return Prediction(*(torch.cat(part, dim=1) for part in zip(*found, strict=True)))


def _cross_entropy(logits: Tensor, events: Tensor) -> Tensor:
    return functional.binary_cross_entropy_with_logits(logits, events, reduction="none")
