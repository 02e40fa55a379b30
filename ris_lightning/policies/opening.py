"""Opening a policy, in whatever form a user has it."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ris_lightning.errors import InputError, require
from ris_lightning.policies.base import Policy
from ris_lightning.policies.function import function_policy
from ris_lightning.policies.predictor import PredictorPolicy, is_predictor
from ris_lightning.policies.rows import row_policy
from ris_lightning.policies.sb3 import from_model, is_live_model, read_zip
from ris_lightning.policies.sb3_statistics import read_statistics
from ris_lightning.policies.storage import read_policy
from ris_lightning.policies.tables import read_policy_table
from ris_lightning.policies.torch_module import TorchPolicy, is_torch_module


def load_policy(
    source: Any,
    *,
    stats: str | os.PathLike[str] | None = None,
    epsilon: float | None = None,
    trust: bool = False,
) -> Policy:
    """Open a policy: a .safetensors file, a checkpoint, a Stable-Baselines3 model or .zip, a torch
    module, a table, a classifier, a function, or an array with a row for each row of the log.

    `stats` is an agent's saved VecNormalize. It is a pickle, so it needs `trust`. `epsilon` is how
    often a DQN acts at random, and 0 gives any agent's deterministic form. A table may also be a
    data frame or a dict of arrays.
    """
    return open_policy(source, stats, epsilon, trust)


def open_policy(
    source: Any, stats: Any, epsilon: float | None, trust: bool, deterministic: bool = False
) -> Policy:
    """If only its `deterministic` form will be used, an agent needs no way to sample."""
    path = Path(source) if isinstance(source, str | os.PathLike) else None
    suffix = "" if path is None else path.suffix.lower()
    require(path is None or path.is_file(), f"The policy file {path} does not exist.")
    if suffix == ".zip" or is_live_model(source):
        statistics = None if stats is None else read_statistics(Path(stats), trust)
        if path is None:
            return from_model(source, statistics, epsilon, deterministic)
        return read_zip(path, str(path), statistics, epsilon, deterministic)
    require(
        stats is None and epsilon is None,
        "Statistics and an epsilon apply only to a Stable-Baselines3 zip.",
    )
    require(
        suffix not in (".pkl", ".pt", ".pth", ".joblib"),
        f"{path}: a policy is a .safetensors file, a .ckpt, a .zip or a table, not a pickle.",
    )
    if path is not None and suffix == ".ckpt":
        from ris_lightning.training.module import BehaviorModule  # Lightning is slow to load

        # Absolute, since Lightning takes any path that starts with "http" for a URL.
        source = BehaviorModule.load_from_checkpoint(path.absolute(), "cpu")
    if hasattr(source, "as_policy"):  # a BehaviorModule
        source = source.as_policy()
    if isinstance(source, Policy):
        return source
    if path is not None and suffix == ".safetensors":
        return read_policy(path, trust)
    if path is not None or hasattr(source, "columns") or isinstance(source, Mapping):
        return read_policy_table(source)
    # A model that can also be called was taken for a function by the first release.
    if is_predictor(source) and (hasattr(source, "classes_") or not callable(source)):
        return PredictorPolicy(source)
    if is_torch_module(source):
        return TorchPolicy(source)
    if callable(source):
        return function_policy(source)
    if isinstance(source, np.ndarray | list | tuple) or hasattr(source, "__array__"):
        return row_policy(source)
    raise InputError(
        "A policy is a file, a table, a function, a model or an array, "
        f"not {type(source).__name__}."
    )


def optional_policy(
    source: Any,
    stats: str | None = None,
    epsilon: float | None = None,
    trust: bool = False,
    deterministic: bool = False,
) -> Policy | None:
    if source is None:
        require(stats is None and epsilon is None, "Statistics or an epsilon need a policy file.")
        return None
    return open_policy(source, stats, epsilon, trust, deterministic)
