"""Stable-Baselines3 models as NumPy policies, read without unpickling the zip."""

import base64
import io
import json
import pickle
import re
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.errors import InputError, first_line, require, require_between
from ris_lightning.policies.base import ActingPolicy
from ris_lightning.policies.network import ACTIVATIONS, CategoricalPolicy, GaussianPolicy, Network
from ris_lightning.policies.sb3_statistics import (
    Statistics,
    bounds_of,
    check_none_needed,
    live_statistics,
    shape_of,
)

FAMILIES = {
    "stable_baselines3.common.policies": "PPO",  # A2C and TRPO have the same policy
    "stable_baselines3.sac.policies": "SAC",
    "stable_baselines3.dqn.policies": "DQN",
    "stable_baselines3.td3.policies": "TD3",  # DDPG has the same policy
    "sb3_contrib.tqc.policies": "SAC",  # only the critics differ
    "sb3_contrib.qrdqn.policies": "QR-DQN",
    "sb3_contrib.ars.policies": "ARS",
}
GREEDY = ("DQN", "QR-DQN")
HIDDEN_LAYERS = {
    "PPO": r"mlp_extractor\.(shared|policy)_net",  # older releases share the first layers
    "SAC": r"actor\.latent_pi",
    "DQN": r"q_net\.q_net",
    "TD3": r"actor\.mu",
    "QR-DQN": r"quantile_net\.quantile_net",
    "ARS": r"action_net",
}
# What is raised where a zip lacks a part, or holds something else in its place.
DAMAGE = (
    zipfile.BadZipFile,
    pickle.UnpicklingError,
    EOFError,
    LookupError,
    ValueError,
    TypeError,
    AttributeError,
    RuntimeError,
)
STOCK_EXTRACTOR = "<class 'stable_baselines3.common.torch_layers.FlattenExtractor'>"


def is_live_model(given: Any) -> bool:
    return hasattr(given, "get_vec_normalize_env") and hasattr(given, "save")


def needs_epsilon(path: str) -> bool:
    """False for a damaged zip too, whose fault is named when it is read."""
    try:
        with zipfile.ZipFile(path) as archive:
            module = json.loads(archive.read("data"))["policy_class"]["__module__"]
        return FAMILIES.get(module) in GREEDY
    except (OSError, *DAMAGE):
        return False


def from_model(
    model: Any,
    statistics: Statistics | None = None,
    epsilon: float | None = None,
    deterministic: bool = False,
) -> ActingPolicy:
    """Freeze a live model, with its observation statistics as they are now."""
    archive = io.BytesIO()
    model.save(archive)
    statistics = (
        live_statistics(model.get_vec_normalize_env()) if statistics is None else statistics
    )
    return read_zip(archive, type(model).__name__, statistics, epsilon, deterministic)


def read_zip(
    file: Path | IO[bytes],
    name: str,
    statistics: Statistics | None,
    epsilon: float | None,
    deterministic: bool = False,
) -> ActingPolicy:
    import torch

    try:
        with zipfile.ZipFile(file) as archive:
            data = json.loads(archive.read("data"))
            family = _family(data, name)
            saved = torch.load(io.BytesIO(archive.read("policy.pth")), "cpu", weights_only=True)
        tensors = {key: tensor.double().numpy() for key, tensor in saved.items()}
        network = _network(family, data, tensors, name)
        if statistics is None:
            check_none_needed(family, data, name)
        else:
            network = statistics.applied_to(network, name)
        if deterministic and epsilon is None and (family in GREEDY or data.get("use_sde")):
            epsilon = 0
        return _policy(family, data, tensors, network, epsilon, name)
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(
            f"{name} is damaged, or is not a Stable-Baselines3 model: {first_line(error)}."
        ) from error


def _family(data: dict[str, Any], name: str) -> str:
    module = data["policy_class"].get("__module__", "a class of its own")
    family = FAMILIES.get(module, "")
    require(
        family,
        f"{name} has a policy from {module}. PPO, A2C, TRPO, SAC, TQC, TD3, DDPG, DQN, QR-DQN and "
        "ARS are supported.",
    )
    extractor = str(data["policy_kwargs"].get("features_extractor_class", STOCK_EXTRACTOR))
    for role in ("observation", "action"):
        space = data[f"{role}_space"]
        kind = space[":type:"].rpartition(".")[2].rstrip("'>")
        flat_box = kind == "Box" and len(shape_of(space)) == 1
        require(
            flat_box or (kind == "Discrete" and int(space.get("start", 0)) == 0),
            f"{name} has a {kind} {role} space. Only Discrete(n) and flat Box are supported.",
        )
    require(extractor == STOCK_EXTRACTOR, f"{name} has its own features extractor: {extractor}.")
    return family


def _network(family: str, data: dict[str, Any], tensors: dict[str, Array], name: str) -> Network:
    pattern = re.compile(rf"{HIDDEN_LAYERS[family]}(\.\d+)?(?=\.weight$)")
    # Each stage lists the modules whose outputs, side by side, make one layer.
    stages = [[found[0]] for key in tensors if (found := pattern.match(key))]
    output_clip = None
    if family == "SAC" and data.get("use_sde"):  # only its mean is used, which gSDE clips
        output_clip = float(data["policy_kwargs"].get("clip_mean", 2.0)) or None
        stages.append(["actor.mu.0" if output_clip else "actor.mu"])
    elif family == "SAC":
        stages.append(["actor.mu", "actor.log_std"])
    elif family == "PPO":
        stages.append(["action_net"])
    require(stages, f"{name} is damaged: it has none of the layers of {family}.")
    require(
        not any("features_extractor" in key for key in tensors),
        f"{name} has a trained features extractor, which is not supported.",
    )
    # The weights do not say which activation joins them; the settings hold its class as text.
    activation = "tanh" if family == "PPO" else "relu"
    if chosen := data["policy_kwargs"].get("activation_fn"):
        activation = (
            chosen.removeprefix("<class 'torch.nn.modules.activation.").rstrip("'>").lower()
        )
        require(
            activation in ACTIVATIONS,
            f"{name} uses the activation {chosen}. Supported: Tanh, ReLU, LeakyReLU and ELU.",
        )
    weights, biases = _layers(stages, tensors)
    if family == "QR-DQN":  # an action's value is the mean of its quantiles, which is linear
        actions = int(data["action_space"]["n"])
        for part in (weights, biases):
            part[-1] = part[-1].reshape(-1, actions, *part[-1].shape[1:]).mean(axis=0)
    return Network(
        tuple(weights),
        tuple(biases),
        activation,
        one_hot_input="Discrete" in data["observation_space"][":type:"],
        output_clip=output_clip,
    )


def _layers(stages: list[list[str]], tensors: dict[str, Array]) -> tuple[list[Array], list[Array]]:
    """Each stage's weights and biases. A linear ARS policy has no bias."""

    def bias(key: str) -> Array:
        return tensors.get(f"{key}.bias", np.zeros(len(tensors[f"{key}.weight"])))

    weights = [np.concatenate([tensors[f"{key}.weight"] for key in stage]) for stage in stages]
    return weights, [np.concatenate([bias(key) for key in stage]) for stage in stages]


def _policy(
    family: str, data: dict[str, Any], tensors: dict[str, Array], network: Network,
    epsilon: float | None, name: str,
) -> ActingPolicy:  # fmt: skip
    """An epsilon of 0 gives any agent's deterministic form."""
    discrete = "Discrete" in data["action_space"][":type:"]
    if family in GREEDY and epsilon is None:
        raise InputError(
            f"{name} is a {family} model, which has no action probabilities of its own. Say how "
            "often it acts at random with --target-epsilon or --behavior-epsilon (0 is "
            "greedy), or with load_policy's epsilon."
        )
    if family in GREEDY or (family == "ARS" and discrete):
        require_between("epsilon", epsilon or 0, 0, 1)
        return CategoricalPolicy(network, float(epsilon or 0))
    require(
        not epsilon,
        f"An epsilon above 0 applies only to DQN, QR-DQN and discrete ARS, and {name} is none of "
        "them. Leave it out, or give 0 for the agent's deterministic form.",
    )
    if discrete:
        return CategoricalPolicy(network, None if epsilon is None else 0.0)
    bounds = bounds_of(data["action_space"])
    squash, limits = (bounds, None) if _squashes(family, data) else (None, bounds)
    if family in ("TD3", "ARS") or data.get("use_sde"):
        require(
            epsilon == 0 or not data.get("use_sde"),
            f"{name} uses gSDE. Its noise lasts for many steps, so the steps' densities do not "
            "multiply to an episode's density. Its deterministic form can be a target: pass "
            "--target-epsilon 0, or epsilon=0 to load_policy.",
        )
        return GaussianPolicy(network, np.zeros(network.output_size), squash, True, limits)
    log_std = None if family == "SAC" else tensors["log_std"]
    return GaussianPolicy(network, log_std, squash, epsilon == 0, limits)


def _squashes(family: str, data: dict[str, Any]) -> bool:
    usual = family != "PPO"
    if family == "ARS":  # its two classes share a module, and only the pickle's text names them
        usual = b"ARSLinearPolicy" not in base64.b64decode(data["policy_class"][":serialized:"])
    return bool(data["policy_kwargs"].get("squash_output", usual))
