"""The main job's fit, with its callback and TensorBoard, against a bare loop that does its sums."""

from collections.abc import Iterator
from copy import deepcopy
from functools import partial
from itertools import chain, islice, repeat
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule

from benchmarks.measure import Row, check, fastest
from ris_lightning import BehaviorModule, EpisodesDataModule, RISCallback
from ris_lightning.estimators.diagnostics import diagnose
from ris_lightning.estimators.importance import Outcomes, estimate
from ris_lightning.features import state_features
from ris_lightning.models.behavior.design import plain_design
from ris_lightning.networks.trainer import DEFAULTS, ROWS_AT_ONCE, fit, make_trainer, seeded
from ris_lightning.threads import one_thread
from ris_lightning.training.batches import ShuffledBatches, Steps
from ris_lightning.training.boards import board_logger
from ris_lightning.training.heads import Head, HeadShape
from ris_lightning.training.schedule import with_validation
from ris_lightning.training.training_data import TrainingData

STEPS = DEFAULTS["max_steps"]


def with_lightning(data: TrainingData, folder: Path) -> float:
    callback = RISCallback()
    callback.traces_calibration = False  # the bare loop has only the paper's curve
    schedule = with_validation({}, callback.every, has_scheduler=False)
    trainer = make_trainer("Fitting", [callback], logger=board_logger(folder), **schedule)
    fit(trainer, BehaviorModule(), datamodule=EpisodesDataModule.of(data))
    return callback.trace[-1]["ris/estimate"]


class BareFit:
    """The same network, optimizer and batches, in plain torch."""

    def __init__(self, data: TrainingData) -> None:
        self.design = design = plain_design(data.episodes, state_features(data.episodes))
        self.features, self.targets = (
            torch.tensor(a, dtype=torch.float32) for a in (design.features, design.targets)
        )
        shape = HeadShape("mlp", self.features.shape[1], (64, 64), design.outputs, 0, False)
        with seeded(data.seed):
            self.learner = Head(shape)
        steps = data.fitted.steps
        groups: list[dict[str, Any]] = [
            {"params": self.learner.body.parameters(), "weight_decay": 0.02 / steps},
            {"params": self.learner.likelihood.parameters()},
        ]
        self.optimizer = torch.optim.Adam(groups, fused=True)
        epoch = ShuffledBatches(Steps((self.features[:steps],)), 1024, data.seed, None)
        self.batches = islice(chain.from_iterable(repeat(epoch)), STEPS)

    def loss(self, chosen: torch.Tensor) -> torch.Tensor:
        batch = (rows.index_select(0, chosen) for rows in (self.features, self.targets))
        return -self.learner(*batch).mean()

    def step(self, chosen: torch.Tensor) -> None:
        loss = self.loss(chosen)
        self.optimizer.zero_grad()
        loss.backward()
        self.optimizer.step()

    def total(self) -> float:
        """Of the parameters, by which two fits are compared."""
        return sum(float(each.detach().abs().sum()) for each in self.learner.parameters())


class BareModule(LightningModule):
    def __init__(self, bare: BareFit) -> None:
        super().__init__()
        self.bare = bare
        self.learner = bare.learner

    def training_step(self, chosen: torch.Tensor) -> torch.Tensor:
        return self.bare.loss(chosen)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.bare.optimizer


def with_a_loop(data: TrainingData) -> float:
    bare = BareFit(data)
    episodes = data.fitted
    head = deepcopy(bare.learner).requires_grad_(False)
    outcomes = Outcomes(episodes)
    both = zip(head.parameters(), bare.learner.parameters(), strict=True)
    pairs = [(average, learnt.detach()) for average, learnt in both]

    def measure() -> float:
        pieces = map(head, bare.features.split(ROWS_AT_ONCE), bare.targets.split(ROWS_AT_ONCE))
        log_prob = torch.cat(list(pieces)).double().numpy() - bare.design.log_scale
        log_ratios = episodes.target_logp - log_prob[: episodes.steps]
        diagnose(episodes.offsets, log_ratios)
        return estimate(outcomes, log_ratios)["is"]

    value = measure()
    for step, chosen in enumerate(bare.batches, 1):
        bare.step(chosen)
        for average, learnt in pairs:
            average.lerp_(learnt, 1 / min(50, 1 + step / 10))
        if step % 25 == 0:
            value = measure()
    return value


def steps_of_a_module(data: TrainingData) -> float:
    bare = BareFit(data)
    trainer = make_trainer("Fitting", [], enable_progress_bar=False, max_steps=STEPS)
    fit(trainer, BareModule(bare), train_dataloaders=bare.batches)
    return bare.total()


def steps_of_a_loop(data: TrainingData) -> float:
    bare = BareFit(data)
    for chosen in bare.batches:
        bare.step(chosen)
    return bare.total()


def rows(scratch: Path) -> Iterator[Row]:
    data = EpisodesDataModule("hopper").data
    with one_thread(torch):  # as `fit` has it, so the loops get no more cores than Lightning
        (ours, traced), (plain, looped), (module, by_module), (loop, by_loop) = fastest(
            partial(with_lightning, data, scratch),
            partial(with_a_loop, data),
            partial(steps_of_a_module, data),
            partial(steps_of_a_loop, data),
        )
    check(np.isclose(traced, looped, rtol=1e-3), f"Lightning's {traced} and the loop's {looped}")
    yield Row("a Lightning fit against a bare loop", ours, plain, "s", 1.5, False)
    check(np.isclose(by_module, by_loop, rtol=1e-3), "the bare module's parameters")
    module, loop = (1e3 * seconds / STEPS for seconds in (module, loop))
    yield Row("a bare LightningModule against its loop", module, loop, "ms/step", None, False)
