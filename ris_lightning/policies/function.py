"""Policies given as Python functions."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ris_lightning.arrays import Array, safe_log
from ris_lightning.episodes import Episodes
from ris_lightning.errors import InputError, require
from ris_lightning.policies.base import DiscretePolicy, Policy


def _spelled(codes: Array, labels: tuple[str, ...] | None) -> Array:
    """The log's own labels: integers if they all are, and text otherwise."""
    if labels is None:
        return codes
    whole = all(label.removeprefix("-").isdecimal() for label in labels)
    return np.array([int(label) for label in labels] if whole else labels)[codes]


def _inputs(episodes: Episodes) -> Array:
    if episodes.observations is not None:
        return episodes.observations
    if episodes.states is None:
        raise InputError("A policy function needs a log with a state or observations.")
    return _spelled(episodes.states, episodes.state_labels)


def _check_values(values: Array, most: float) -> None:
    hint = " Return probabilities, not their logarithms." if (values < 0).any() else ""
    valid = np.isfinite(values) & (values >= 0) & (values <= most + 1e-6)
    require(valid.all(), f"The policy function returned {values.flat[valid.argmin()]}.{hint}")


@dataclass(frozen=True)
class DistributionFunction(DiscretePolicy):
    """f(inputs) gives a row of probabilities for each step, over actions 0, 1, ..."""

    function: Callable[[Array], Any]

    @property
    def reads_states(self) -> bool:
        return False

    def inputs(self, episodes: Episodes) -> Array:
        return _inputs(episodes)

    def probabilities(self, inputs: Array) -> Array:
        rows = np.asarray(self.function(inputs), dtype=np.float64)
        require(
            rows.ndim == 2 and len(rows) == len(inputs),
            f"The policy function must return shape ({len(inputs)}, actions), not {rows.shape}.",
        )
        _check_values(rows, 1)
        sums = rows.sum(axis=1, keepdims=True)
        require(np.abs(sums - 1).max() < 1e-4, "The policy function's rows must each sum to 1.")
        return rows / sums


@dataclass(frozen=True)
class ScoringFunction(Policy):
    """f(inputs, actions) gives each logged action's probability or density."""

    function: Callable[[Array, Array], Any]

    def log_prob(self, episodes: Episodes) -> Array:
        actions = _spelled(episodes.actions, episodes.action_labels)
        values = np.asarray(self.function(_inputs(episodes), actions), dtype=np.float64)
        require(
            values.shape == (episodes.steps,),
            f"The policy function must return shape ({episodes.steps},), not {values.shape}.",
        )
        _check_values(values, 1 if episodes.discrete else np.inf)
        return safe_log(values)


def function_policy(function: Callable[..., Any]) -> Policy:
    """Tell the two kinds of function apart by the arguments that they need."""
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        return ScoringFunction(function)
    return DistributionFunction(function)
