"""How the networks of the dynamics are trained: side by side, each without one fold of the log."""

from typing import NamedTuple

import numpy as np
import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler

from ris_lightning.arrays import Array
from ris_lightning.models.values.dynamics.transitions import MEMBERS, Transitions
from ris_lightning.networks.trainer import SmallStepModule, fit, make_trainer
from ris_lightning.units import minibatches

QUICK_STEPS = 2_000


class Training(NamedTuple):
    learning_rate: float
    passes: int  # over the log, within these bounds on the steps
    most_steps: int
    fewest_steps: int = 300
    batch_size: int = 256
    weight_decay: float = 0.05

    def shortened(self, quick: bool) -> "Training":
        return self._replace(most_steps=min(self.most_steps, QUICK_STEPS)) if quick else self


class FoldNetworks(SmallStepModule):
    """Its `training_step` is given (members, batch) row numbers."""

    def __init__(self, log: Transitions, settings: Training) -> None:
        super().__init__()
        self.transitions = log
        self.settings = settings
        self.width = 64 if log.has_few_states else 128
        steps = settings.passes * log.episodes.steps // settings.batch_size
        self.steps = int(np.clip(steps, settings.fewest_steps, settings.most_steps))

    def hold(self, **arrays: Array) -> None:
        """As buffers, which follow the networks to their device."""
        for name, values in arrays.items():
            self.register_buffer(name, torch.as_tensor(values, dtype=torch.float32))

    def configure_optimizers(self) -> OptimizerLRScheduler:
        rate = self.settings.learning_rate
        optimizer = torch.optim.AdamW(
            self.parameters(), rate, weight_decay=self.settings.weight_decay, fused=True
        )
        cycle = torch.optim.lr_scheduler.OneCycleLR(optimizer, rate, self.steps + 1)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": cycle, "interval": "step"}}

    def learn(self, label: str) -> None:
        log = self.transitions
        kept = (log.folds != member for member in range(MEMBERS))
        weights = [log.units.step_weights.times(own if own.any() else ~own) for own in kept]
        batches = minibatches(weights, self.settings.batch_size, log.units.seed)
        trainer = make_trainer(label, [], max_steps=self.steps)
        fit(trainer, self, train_dataloaders=(torch.from_numpy(rows) for rows in batches))
        self.cpu()
