"""Our policy files: safetensors, with a format version, a checksum and their origin."""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from ris_lightning.arrays import Array
from ris_lightning.errors import InputError, first_line
from ris_lightning.files import atomic_path, check_format
from ris_lightning.policies.base import ActingPolicy
from ris_lightning.policies.packing import pack, unpack

FORMAT = 3
FIRST_WITH_CLONES = 2
FIRST_WITH_TIME_UNITS = 3


def fingerprint(policy: ActingPolicy) -> str:
    """SHA-256 of all that decides how a policy acts."""
    return _digest(*pack(policy))


def _digest(tensors: dict[str, Array], settings: dict[str, Any]) -> str:
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode())
    for name in sorted(tensors):
        digest.update(f"{name}{tensors[name].shape}".encode())
        digest.update(tensors[name].astype("<f8").tobytes())
    return digest.hexdigest()


def _oldest_format_for(settings: dict[str, Any]) -> int:
    """So that an earlier release opens all that it would read rightly, and nothing else."""
    if "time_units" in settings:
        return FIRST_WITH_TIME_UNITS
    return FIRST_WITH_CLONES if settings["kind"] == "clone" else 1


def save_policy(policy: ActingPolicy, path: Path, origin: dict[str, Any]) -> None:
    tensors, settings = pack(policy)
    metadata = {
        "format": str(_oldest_format_for(settings)),
        "settings": json.dumps(settings),
        "fingerprint": fingerprint(policy),
        "origin": json.dumps(origin),
    }
    contiguous = {name: np.array(tensor, order="C") for name, tensor in tensors.items()}
    with atomic_path(path) as scratch:
        scratch.write_bytes(save(contiguous, metadata))


def read_policy(path: Path, trust: bool = False) -> ActingPolicy:
    try:
        with safe_open(path, framework="numpy") as file:
            metadata = file.metadata()
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        if not metadata or "fingerprint" not in metadata:
            raise ValueError("ris_lightning did not write it")
        check_format(metadata["format"], FORMAT, path)
        settings = json.loads(metadata["settings"])
        if _digest(tensors, settings) != metadata["fingerprint"]:
            raise ValueError("its contents do not match its checksum")
        policy = unpack(tensors, settings, trust)
    except InputError:
        raise
    except (SafetensorError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"The policy file {path} is damaged: {first_line(error)}. Restore it or make it again."
        ) from error
    return policy
