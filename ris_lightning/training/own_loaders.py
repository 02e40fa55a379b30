"""Batches of raw observations and actions, as a user's own DataLoader gives them."""

from collections.abc import Mapping, Sequence, Sized
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Trainer
from torch import Tensor

from ris_lightning.arrays import Array, dense_codes
from ris_lightning.case_weights import CaseWeights
from ris_lightning.episodes import Episodes, states_of
from ris_lightning.errors import InputError, require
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
    given = batch if isinstance(batch, Sequence) else [batch]
    require(len(given), FORMS)
    inputs = as_array(given[0])
    actions = as_array(given[1]) if len(given) > 1 else None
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


def _as_fitted(numbers: Array, labels: tuple[str, ...], what: str) -> Array:
    """A tensor holds no text. If the fit's labels are text, the numbers are places among them."""
    are_text = bool(labels) and spelled(np.arange(len(labels)), labels).dtype.kind == "U"
    if not are_text or numbers.dtype == bool:
        return numbers
    require(
        numbers.min() >= 0 and numbers.max() < len(labels),
        f"The fit's {what} are text, so a batch gives their places, from 0 to {len(labels) - 1}.",
    )
    return np.array(labels)[numbers]


def episodes_of(batch: Any, wiring: Wiring, needs_actions: bool) -> Episodes:
    """Each row as an episode of one step."""
    inputs, actions = _parts(batch)
    if inputs.ndim == 1:
        episodes = wiring.as_log(None, _as_fitted(inputs, wiring.features.states, "states"))
    else:
        episodes = wiring.as_log(inputs, None)
    if not needs_actions:
        return episodes
    if actions is None:
        raise InputError(FORMS)
    if actions.ndim == 1:
        actions = _as_fitted(actions, wiring.labels, "actions")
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
        inputs, actions = _parts(batch)
        require(actions is not None, FORMS)
        found.append((inputs, actions))
        steps += len(inputs)
        if steps >= MOST_STEPS_SURVEYED:
            dataset = getattr(loader, "dataset", None)
            steps = len(dataset) if isinstance(dataset, Sized) else steps
            break
    require(found, "The loader gives no batch.")
    inputs, all_actions = map(np.concatenate, zip(*found, strict=True))
    seen: dict[str, Any] = {"observations": inputs}
    if inputs.ndim == 1:
        codes, labels = _coded(inputs)
        seen = {"states": codes, "state_labels": labels}
    zeros = np.zeros(len(inputs), np.int64)
    blank = Episodes(offsets=np.arange(len(zeros) + 1), actions=zeros, rewards=zeros, **seen)
    return trainer.strategy.broadcast(_with_actions(blank, all_actions)), steps


def raw_pairs(episodes: Episodes) -> tuple[Tensor, Tensor]:
    """The observations or else the states, and the actions.

    Text is given as its place among the labels that occur, which is how a fit numbers them.
    """
    require(
        CaseWeights.of(episodes).given is None,
        "Raw pairs cannot hold the log's weights or counts. Give the Trainer the data module "
        "itself, and not its loaders.",
    )

    def whole_numbers(codes: Array, labels: tuple[str, ...] | None) -> Tensor:
        values = spelled(codes, labels)
        return torch.tensor(values if values.dtype.kind == "i" else dense_codes(codes))

    if episodes.observations is not None:
        require(episodes.states is None, "Raw pairs hold observations or a state, but not both.")
        inputs = torch.tensor(episodes.observations, dtype=torch.float32)
    else:
        inputs = whole_numbers(states_of(episodes), episodes.state_labels)
    if episodes.discrete:
        return inputs, whole_numbers(episodes.actions, episodes.action_labels)
    return inputs, torch.tensor(episodes.actions, dtype=torch.float32)
