"""Batches of raw observations and actions, as a user's own DataLoader gives them."""

from collections.abc import Mapping, Sequence, Sized
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Trainer
from torch import Tensor

from ris_lightning.arrays import Array
from ris_lightning.episodes import Episodes, states_of
from ris_lightning.errors import require
from ris_lightning.labels import spelled
from ris_lightning.policies.clone import Wiring

MOST_STEPS_SURVEYED = 200_000  # for the scales of the inputs and the list of actions
FORMS = "A batch is a pair (observations, actions), or a dict with those keys."


def as_array(values: Any) -> Any:
    if not isinstance(values, Tensor):
        return None if values is None else np.asarray(values)
    values = values.detach().cpu()
    return (values.float() if values.dtype == torch.bfloat16 else values).numpy()


def _parts(batch: Any) -> tuple[Array, Array | None]:
    """(N,) states or (N, k) observations; and any (N,) discrete or (N, d) continuous actions."""
    if isinstance(batch, Mapping):
        require("observations" in batch, FORMS)
        batch = batch["observations"], batch.get("actions")
    inputs, actions, *_ = map(
        as_array, (*batch, None) if isinstance(batch, Sequence) else (batch, None)
    )
    require(inputs.dtype.kind in "biuf" and inputs.ndim, FORMS)
    if inputs.ndim > 1 or inputs.dtype.kind == "f":
        inputs = inputs.reshape(len(inputs), -1).astype(np.float64)
    if actions is None:
        return inputs, None
    require(actions.dtype.kind in "biuf" and actions.shape[:1] == inputs.shape[:1], FORMS)
    actions = actions.reshape(len(actions), -1)
    is_discrete = actions.dtype.kind != "f" and actions.shape[1] == 1
    return inputs, actions[:, 0].astype(np.int64) if is_discrete else actions.astype(np.float64)


def _coded(values: Array) -> tuple[Array, tuple[str, ...]]:
    names, codes = np.unique(values, return_inverse=True)
    return codes, tuple(map(str, names))


def _with_actions(episodes: Episodes, actions: Array) -> Episodes:
    codes, labels = _coded(actions) if actions.ndim == 1 else (actions, None)
    return replace(episodes, actions=codes, action_labels=labels)


def episodes_of(batch: Any, wiring: Wiring, needs_actions: bool) -> Episodes:
    """Each row as an episode of one step."""
    inputs, actions = _parts(batch)
    episodes = wiring.as_log(*((None, inputs) if inputs.ndim == 1 else (inputs, None)))
    if not needs_actions:
        return episodes
    require(actions is not None, FORMS)
    assert actions is not None
    labels = np.array(wiring.labels)
    if (
        actions.ndim == 1
        and len(labels)
        and not np.char.isdecimal(np.char.lstrip(labels, "-")).all()
    ):
        return replace(episodes, actions=actions)  # places among its `action_labels`
    return _with_actions(episodes, actions)


def surveyed(trainer: Trainer, stage: str) -> tuple[Episodes, int]:
    """The first steps that the stage's loader gives, and how many it has in all."""
    loops = {"fit": trainer.fit_loop, "validate": trainer.validate_loop, "test": trainer.test_loop}
    # Lightning shows the loader publicly only after the optimizer has been given the parameters.
    source = loops[stage]._data_source  # type: ignore[attr-defined]
    loader = source.dataloader()
    found = []
    steps = 0
    for batch in loader:
        found.append(parts := _parts(batch))
        require(parts[1] is not None, FORMS)
        if (steps := steps + len(parts[0])) >= MOST_STEPS_SURVEYED:
            dataset = getattr(loader, "dataset", None)
            steps = len(dataset) if isinstance(dataset, Sized) else steps
            break
    require(found, "The loader gives no batch.")
    inputs, actions = map(np.concatenate, zip(*found, strict=True))
    seen: dict[str, Any] = {"observations": inputs}
    if inputs.ndim == 1:
        seen = dict(zip(("states", "state_labels"), _coded(inputs), strict=True))
    zeros = np.zeros(len(inputs), np.int64)
    blank = Episodes(offsets=np.arange(len(zeros) + 1), actions=zeros, rewards=zeros, **seen)
    return trainer.strategy.broadcast(_with_actions(blank, actions)), steps


def raw_pairs(episodes: Episodes) -> tuple[Tensor, Tensor]:
    """The observations or else the states, and the actions. Text is given as its codes."""

    def whole_numbers(codes: Array, labels: tuple[str, ...] | None) -> Tensor:
        values = spelled(codes, labels)
        return torch.tensor(values if values.dtype.kind == "i" else codes)

    if episodes.observations is not None:
        require(episodes.states is None, "Raw pairs hold observations or a state, but not both.")
        inputs = torch.tensor(episodes.observations, dtype=torch.float32)
    else:
        inputs = whole_numbers(states_of(episodes), episodes.state_labels)
    if episodes.discrete:
        return inputs, whole_numbers(episodes.actions, episodes.action_labels)
    return inputs, torch.tensor(episodes.actions, dtype=torch.float32)
