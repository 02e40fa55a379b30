"""The main job's fit, with its callback and TensorBoard, against a bare loop that does its sums."""

from collections.abc import Iterator
from copy import deepcopy
from functools import partial
from itertools import chain, islice, repeat
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.measure import Row, check, fastest
from ris_lightning import BehaviorModule, EpisodesDataModule, RISCallback
from ris_lightning.estimators.diagnostics import diagnose
from ris_lightning.estimators.importance import Outcomes, estimate
from ris_lightning.features import state_features
from ris_lightning.models.behavior.design import plain_design
from ris_lightning.networks.trainer import DEFAULTS, ROWS_AT_ONCE, fit, make_trainer, seeded
from ris_lightning.training.batches import ShuffledBatches, Steps
from ris_lightning.training.boards import board_logger
from ris_lightning.training.heads import Head, HeadShape
from ris_lightning.training.schedule import with_validation
from ris_lightning.training.training_data import TrainingData


def with_lightning(data: TrainingData, folder: Path) -> float:
    callback = RISCallback()
    callback.traces_calibration = False  # the bare loop has only the paper's curve
    schedule = with_validation({}, callback.every, has_scheduler=False)
    trainer = make_trainer("Fitting", [callback], logger=board_logger(folder), **schedule)
    fit(trainer, BehaviorModule(), datamodule=EpisodesDataModule.of(data))
    return callback.trace[-1]["ris/estimate"]


def bare(data: TrainingData) -> float:
    design = plain_design(data.episodes, state_features(data.episodes))
    episodes = data.fitted
    features, targets = (
        torch.tensor(a, dtype=torch.float32) for a in (design.features, design.targets)
    )
    with seeded(data.seed):
        learner = Head(HeadShape("mlp", features.shape[1], (64, 64), design.outputs, 0, False))
    head = deepcopy(learner).requires_grad_(False)
    outcomes = Outcomes(episodes)
    penalised: dict[str, Any] = {
        "params": learner.body.parameters(),
        "weight_decay": 0.02 / episodes.steps,
    }
    optimizer = torch.optim.Adam(
        [penalised, {"params": learner.likelihood.parameters()}], fused=True
    )
    pairs = [(a, b.detach()) for a, b in zip(head.parameters(), learner.parameters(), strict=True)]

    def measure() -> float:
        pieces = map(head, features.split(ROWS_AT_ONCE), targets.split(ROWS_AT_ONCE))
        log_prob = torch.cat(list(pieces)).double().numpy() - design.log_scale
        log_ratios = episodes.target_logp - log_prob[: episodes.steps]
        diagnose(episodes.offsets, log_ratios)
        return estimate(outcomes, log_ratios)["is"]

    value = measure()
    epoch = ShuffledBatches(Steps((features[: episodes.steps],)), 1024, data.seed, None)
    batches = chain.from_iterable(repeat(epoch))
    for step, chosen in enumerate(islice(batches, DEFAULTS["max_steps"]), 1):
        loss = -learner(features.index_select(0, chosen), targets.index_select(0, chosen)).mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        for average, learnt in pairs:
            average.lerp_(learnt, 1 / min(50, 1 + step / 10))
        if step % 25 == 0:
            value = measure()
    return value


def rows(scratch: Path) -> Iterator[Row]:
    data = EpisodesDataModule("hopper").data
    (ours, traced), (plain, looped) = fastest(
        partial(with_lightning, data, scratch), partial(bare, data)
    )
    check(np.isclose(traced, looped, rtol=1e-3), f"Lightning's {traced} and the loop's {looped}")
    yield Row("a Lightning fit against a bare loop", ours, plain, "s", 1.5, False)
