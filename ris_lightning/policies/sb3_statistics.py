"""VecNormalize's observation statistics, and whether an agent needs them."""

import base64
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.errors import InputError, first_line, require
from ris_lightning.policies.network import Network
from ris_lightning.policies.pickles import array_of, fields_of, inert_load
from ris_lightning.progress import notice


class Statistics(NamedTuple):
    normalises: bool
    mean: Array | None = None  # None for dictionaries of observations
    variance: Array | None = None
    epsilon: float = 0.0
    clip: float = 0.0

    def applied_to(self, network: Network, name: str) -> Network:
        if not self.normalises:
            return network
        if self.mean is None or self.variance is None or self.mean.shape != (network.input_size,):
            raise InputError(
                f"The VecNormalize statistics do not fit the {network.input_size} inputs of {name}."
            )
        deviation = np.sqrt(self.variance + self.epsilon)
        return replace(network, obs_mean=self.mean.copy(), obs_std=deviation, obs_clip=self.clip)


def live_statistics(env: Any) -> Statistics | None:
    if env is None or not env.norm_obs:
        return env and Statistics(False)
    mean, variance = (getattr(env.obs_rms, name, None) for name in ("mean", "var"))
    return Statistics(True, mean, variance, env.epsilon, float(env.clip_obs))


def read_statistics(path: Path, trust: bool) -> Statistics:
    """A saved VecNormalize, from any release of Stable-Baselines3 and of gym."""
    require(trust, f"{path} is a pickle. Pass --trust if you trust where it came from.")
    try:
        saved = fields_of(inert_load(path.read_bytes()))
        require("norm_obs" in saved, "it holds something else")
        moments = fields_of(saved.get("obs_rms"))
        epsilon, clip = (float(array_of(saved[key])) for key in ("epsilon", "clip_obs"))  # type: ignore[arg-type]
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is not a saved VecNormalize: {first_line(error)}.") from error
    mean, variance = (array_of(moments.get(key)) for key in ("mean", "var"))
    return Statistics(bool(saved["norm_obs"]), mean, variance, epsilon, clip)


def check_none_needed(family: str, data: dict[str, Any], name: str) -> None:
    if data.get("_last_original_obs") is None or "Box" not in data["observation_space"][":type:"]:
        return
    remedy = "Give the saved VecNormalize with --target-stats or --behavior-stats, and --trust."
    # SAC and DQN fill _last_original_obs with or without VecNormalize, so it proves nothing there.
    require(
        family not in ("PPO", "ARS") and not _last_input_out_of_bounds(data),
        f"{name} was trained under VecNormalize, whose statistics are not in the zip. {remedy}",
    )
    notice(f"{name} does not say if VecNormalize was used. If it was: {remedy}")


def _saved(entry: Any) -> Any:
    with suppress(ValueError, KeyError, TypeError):
        return inert_load(base64.b64decode(entry[":serialized:"]))
    return None


def _last_input_out_of_bounds(data: dict[str, Any]) -> bool:
    """Whether the model's last input lay outside its space, as only a rescaled one can."""
    low, high = bounds_of(data["observation_space"])
    last = array_of(_saved(data.get("_last_obs")))
    if last is None or last.shape[-1:] != low.shape:
        return False
    return bool(((last < low - 1e-4) | (last > high + 1e-4)).any())


def shape_of(space: dict[str, Any]) -> list[int]:
    """Older releases of gym spell it without the underscore."""
    shape: list[int] = space["_shape"] if "_shape" in space else space["shape"]
    return shape


def bounds_of(space: dict[str, Any]) -> Array:
    """(2, d) a Box's exact bounds or, failing that, those in NumPy's rounded, elided print."""
    exact = [array_of(fields_of(_saved(space)).get(side)) for side in ("low", "high")]
    if all(side is not None for side in exact):
        return np.array(exact)
    if "..." in space["low"] + space["high"]:
        return np.full((2, *shape_of(space)), [[-np.inf], [np.inf]])
    printed = [space[side].strip("[]").split() for side in ("low", "high")]
    return np.array(printed, dtype=np.float32).astype(np.float64)
