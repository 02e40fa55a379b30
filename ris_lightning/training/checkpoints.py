"""Opening a checkpoint without importing anything that it names.

Left alone, Lightning unpickles whatever comes from a URL, and hands saved settings to jsonargparse,
which imports any class among them. Here it does so only under `weights_only=False`, which is
Lightning's own way to say that a file is trusted.
"""

import errno
import io
import os
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, Self, TypeVar

import torch
import yaml
from lightning.fabric.utilities.cloud_io import get_filesystem
from lightning.pytorch import LightningDataModule, LightningModule, Trainer
from lightning.pytorch.core.saving import load_hparams_from_tags_csv
from lightning.pytorch.plugins.io import CheckpointIO, TorchCheckpointIO
from lightning.pytorch.utilities.model_helpers import _restricted_classmethod

from ris_lightning.errors import InputError, first_line, require

Source = str | Path | IO[bytes]
Loaded = TypeVar("Loaded")

# Older places for settings, and a function to call on them. No release of ours wrote these.
UNREAD_KEYS = ("hparams", "module_arguments", "hparams_type", "datamodule_hparams_type")
UNREADABLE = (pickle.UnpicklingError, RuntimeError, EOFError, OSError, ValueError, LookupError)


class GuardedModule(LightningModule):
    """A LightningModule whose checkpoints are read as data, also by a user's own Trainer."""

    @_restricted_classmethod
    def load_from_checkpoint(
        cls,
        checkpoint_path: Source,
        map_location: Any = None,
        hparams_file: str | Path | None = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **kwargs: Any,
    ) -> Self:
        """As in Lightning, but the file can name no code unless `weights_only` is False."""
        load = super().load_from_checkpoint
        options = {"strict": strict, **kwargs}
        return _load(cls, load, checkpoint_path, map_location, hparams_file, weights_only, options)

    def setup(self, stage: str) -> None:
        # This is the last hook before the Trainer reads `ckpt_path`.
        _guard(self.trainer)


class GuardedDataModule(LightningDataModule):
    """A LightningDataModule whose checkpoints are read as data."""

    @_restricted_classmethod
    def load_from_checkpoint(
        cls,
        checkpoint_path: Source,
        map_location: Any = None,
        hparams_file: str | Path | None = None,
        weights_only: bool | None = None,
        **kwargs: Any,
    ) -> Self:
        """As in Lightning, but the file can name no code unless `weights_only` is False."""
        load = super().load_from_checkpoint
        return _load(cls, load, checkpoint_path, map_location, hparams_file, weights_only, kwargs)


def runs_code(name: str, value: Any) -> bool:
    """Whether one of our settings imports a module, or would let another file do so."""
    if name == "env":  # given "module:Name-v0", Gymnasium imports the module
        return ":" in str(value)
    return name in ("body", "trust") and bool(value)


def read_checkpoint(source: Source, map_location: Any = "cpu") -> dict[str, Any]:
    """From a path, a URL or an open file, as tensors and plain values only."""
    with _naming_unreadable(source):
        if isinstance(source, str | os.PathLike):
            content = TorchCheckpointIO().load_checkpoint(source, map_location, weights_only=True)
        else:
            content = torch.load(source, map_location, weights_only=True)
    require(isinstance(content, dict), f"{_name(source)} is not a checkpoint of Lightning's.")
    return content


def _load(
    cls: Any,
    load: Callable[..., Loaded],
    source: Source,
    map_location: Any,
    hparams_file: str | Path | None,
    weights_only: bool | None,
    given: dict[str, Any],
) -> Loaded:
    """Call Lightning's `load` on a vetted copy, so that it never sees the file itself."""
    if weights_only is False:
        return load(source, map_location, hparams_file, weights_only=False, **given)
    checkpoint = read_checkpoint(source, map_location or _saved_device_or_cpu)
    is_lightnings = "pytorch-lightning_version" in checkpoint
    require(is_lightnings, f"{_name(source)} is not a checkpoint of Lightning's.")
    for key in UNREAD_KEYS:
        checkpoint.pop(key, None)
    if hparams_file is None:
        saved = checkpoint.get(cls.CHECKPOINT_HYPER_PARAMS_KEY, {})
    else:
        saved = _read_settings(hparams_file)
    origin = _name(hparams_file or source)
    settings = _plain_settings(cls, saved, given, origin)
    # Lightning passes all the settings as one argument, if the file names one.
    if (argument := checkpoint.get(cls.CHECKPOINT_HYPER_PARAMS_NAME)) is not None:
        _require_no_code(argument, settings | given, origin)
    checkpoint[cls.CHECKPOINT_HYPER_PARAMS_KEY] = settings
    copy = io.BytesIO()
    torch.save(checkpoint, copy)
    copy.seek(0)
    return load(copy, weights_only=True, **given)


def _plain_settings(cls: type, saved: Any, given: dict[str, Any], origin: str) -> dict[str, Any]:
    """The saved settings that the caller has not replaced, to go straight to the constructor."""
    require(isinstance(saved, dict), f"{origin} must hold its settings by name.")
    settings = {name: value for name, value in saved.items() if name not in given}
    settings.pop("_instantiator", None)  # it would bring in jsonargparse
    class_path = str(settings.pop("_class_path", cls.__name__))
    require(
        class_path.rpartition(".")[2] == cls.__name__,
        f"{origin} is of the class {class_path}. Call load_from_checkpoint on that class.",
    )
    for name, value in settings.items():
        _require_no_code(name, value, origin)
    return settings


def _require_no_code(name: str, value: Any, origin: str) -> None:
    parts = value if isinstance(value, list) else [value]
    names_a_class = any(isinstance(part, dict) and "class_path" in part for part in parts)
    if names_a_class or runs_code(name, value):
        raise InputError(
            f"{origin} sets `{name}` to {value}, which could load and run code. Give your own "
            f"`{name}=`, or pass weights_only=False if you trust this file."
        )


def _read_settings(path: str | Path) -> Any:
    """An `hparams_file`. Lightning would let its YAML tags refer to Python's objects."""
    suffix = Path(path).suffix.lower()
    require(suffix in (".csv", ".yml", ".yaml"), f"{path} must end in .csv, .yml or .yaml.")
    if suffix == ".csv":
        return load_hparams_from_tags_csv(path)
    try:
        with get_filesystem(path).open(str(path), "rb") as file:
            return yaml.safe_load(file) or {}
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not plain YAML: {first_line(error)}.") from error


def _saved_device_or_cpu(storage: Any, device: str) -> Any:
    """Lightning's default for `map_location`."""
    try:
        return torch.serialization.default_restore_location(storage, device)
    except RuntimeError:
        return storage


def _name(source: Source) -> str:
    if isinstance(source, str | os.PathLike):
        return str(source)
    return str(getattr(source, "name", "The checkpoint"))


@contextmanager
def _naming_unreadable(source: Source) -> Iterator[None]:
    try:
        yield
    except UNREADABLE as error:
        # A file that was cut short fails to seek. Any other OSError already names its cause.
        if isinstance(error, OSError) and error.errno != errno.EINVAL:
            raise
        raise InputError(
            f"{_name(source)} is damaged, or holds more than tensors and plain values."
        ) from error


def _guard(trainer: Trainer) -> None:
    plugin = trainer.strategy.checkpoint_io
    if not isinstance(plugin, _WeightsOnlyByDefault):
        trainer.strategy.checkpoint_io = _WeightsOnlyByDefault(plugin)


class _WeightsOnlyByDefault(CheckpointIO):
    """The Trainer's own plugin, which unpickles objects only when it is told to."""

    def __init__(self, plugin: CheckpointIO) -> None:
        self.plugin = plugin

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: bool | None = None
    ) -> dict[str, Any]:
        place = {} if map_location is None else {"map_location": map_location}
        if weights_only is False:
            return self.plugin.load_checkpoint(path, weights_only=False, **place)
        with _naming_unreadable(path):
            return self.plugin.load_checkpoint(path, weights_only=True, **place)

    def save_checkpoint(self, *args: Any, **kwargs: Any) -> None:
        self.plugin.save_checkpoint(*args, **kwargs)

    def remove_checkpoint(self, path: Any) -> None:
        self.plugin.remove_checkpoint(path)

    def teardown(self) -> None:
        self.plugin.teardown()
