"""True values: exact where they can be, else Monte Carlo values tied to the policy's content."""

import hashlib
import json
import math
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from ris_lightning.envs.simulator import Simulator
from ris_lightning.errors import InputError
from ris_lightning.files import bundled, cache_folder, read_json, write_json
from ris_lightning.policies.base import ActingPolicy
from ris_lightning.policies.storage import fingerprint
from ris_lightning.progress import notice

FORMAT = 1
TRUTH_SEED = 987_654_321  # far from the small seeds that people give to batches


@dataclass(frozen=True)
class TrueValue:
    value: float
    standard_error: float = 0.0
    episodes: int | None = None
    seed: int | None = None


def digest_of(key: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(key, sort_keys=True).encode()).hexdigest()[:16]


def _key(simulator: Simulator, policy: ActingPolicy, horizon: int, gamma: float) -> dict[str, Any]:
    return {
        "env": simulator.cache_key,
        "policy": fingerprint(policy),
        "horizon": horizon,
        "gamma": float(gamma),
    }


def _path(folder: Path, key: dict[str, Any]) -> Path:
    return folder / "true_values" / f"{digest_of(key)}.json"


def read_true_value(path: Path, key: dict[str, Any]) -> TrueValue | None:
    """The value in a file, if the file speaks of exactly this policy, horizon and discount."""
    record = read_json(path, FORMAT)
    if any(record.get(name) != wanted for name, wanted in key.items()):
        return None
    return TrueValue(record["value"], record["standard_error"], record["episodes"], record["seed"])


def measure_value(
    simulator: Simulator, policy: ActingPolicy, horizon: int, gamma: float, episodes: int,
    workers: int | None, *folders: Path,
) -> TrueValue:  # fmt: skip
    """Run the policy, and store its mean return under each folder."""
    returns = simulator.returns(policy, episodes, horizon, gamma, TRUTH_SEED, workers)
    error = float(returns.std(ddof=1)) / math.sqrt(episodes)
    truth = TrueValue(float(returns.mean()), error, episodes, TRUTH_SEED)
    key = _key(simulator, policy, horizon, gamma)
    for folder in folders:
        try:
            write_json(_path(folder, key), {"format": FORMAT, **key, **asdict(truth)})
        except OSError as failure:
            notice(f"The true value could not be stored: {failure}")
    return truth


def true_value(
    simulator: Simulator, policy: ActingPolicy, horizon: int, gamma: float = 1.0,
    episodes: int | None = None, workers: int | None = 1,
) -> TrueValue:  # fmt: skip
    """Look the value up, or measure and cache it. A stored value needs at least `episodes`."""
    if (exact := simulator.exact_value(policy, horizon, gamma)) is not None:
        return TrueValue(exact)
    key = _key(simulator, policy, horizon, gamma)
    for folder in (bundled("checkpoints"), cache_folder()):
        with suppress(OSError, InputError, KeyError):  # absent or damaged: measure it again
            stored = read_true_value(_path(folder, key), key)
            if stored and (stored.episodes or 0) >= (episodes or 0):
                return stored
    notice("No true value is stored for this policy and horizon. Measuring it, once.")
    episodes = int(episodes or simulator.truth_episodes)
    return measure_value(simulator, policy, horizon, gamma, episodes, workers, cache_folder())
