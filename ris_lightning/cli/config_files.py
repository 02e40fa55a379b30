"""Which config files a training command reads, and whether they are safe to read."""

import os
import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import yaml

from ris_lightning.envs.tasks import PRESETS
from ris_lightning.errors import InputError, require
from ris_lightning.files import allow_imports_from_here, bundled, check_format
from ris_lightning.logs.formats.content import Content
from ris_lightning.logs.formats.text import read_text
from ris_lightning.training.checkpoints import runs_code

FORMAT = 1
OPTIMIZERS = ("optimizer", "lr_scheduler")
SECTIONS = ("trainer", "model", "data", "ris", *OPTIMIZERS)
# LightningCLI imports any dotted name that it meets among the Trainer's settings.
STOCK_CLASS = re.compile(
    r"(lightning\.pytorch\.(callbacks|loggers|profilers)|torch\.optim(\.lr_scheduler)?)\.[A-Z]\w*"
    r"|lightning\.pytorch\.cli\.ReduceLROnPlateau"
)
PLAIN_VALUE = re.compile(r"[\w/ -]*|[-+]?[\d.]+(e[-+]?\d+)?")
PATH_KEYS = ("default_root_dir", "dirpath", "save_dir", "filename")


def _split_flag(argument: str) -> list[str]:
    """--flag=value or -cFILE as two words, for the flags that are looked at here."""
    found = re.fullmatch(r"(--config|--env|--ckpt_path)=(.*)|(-c)=?(.+)", argument, re.DOTALL)
    return [word for word in found.groups() if word is not None] if found else [argument]


def _flag_value(arguments: list[str], flag: str) -> str | None:
    values = [value for name, value in pairwise(arguments) if name == flag]
    return values[-1] if values else None


def with_configs(arguments: list[str]) -> list[str]:
    """Put the preset's config first, or a resumed run's own, and vet every config named."""
    arguments = [word for argument in arguments for word in _split_flag(argument)]
    trust = "--trust" in arguments
    if not trust:
        _vet_section_files(arguments)
    if trust or any(word.startswith("--model.body") for word in arguments):
        allow_imports_from_here()
    resumed = []
    if checkpoint := _flag_value(arguments, "--ckpt_path"):
        saved = Path(checkpoint).absolute().parent.parent / "config.yaml"
        resumed = ["--config", str(saved)] if saved.is_file() else []
    given = {flag.removeprefix("--") for flag, value in _flags(arguments) if value != "null"}
    arguments = [*resumed, *arguments]
    env = None
    for place, flag in enumerate(arguments[:-1]):
        if flag in ("--config", "-c"):
            path = _located(arguments[place + 1])
            config = _vetted(path, trust)
            env = config.get("env") or env
            if place >= len(resumed):
                given |= {".".join(key) for key, value in _leaves(config) if value is not None}
            # LightningCLI opens files in the system's encoding, but takes a config's text too.
            plain = path.read_bytes().isascii() and b"\0" not in path.read_bytes()
            arguments[place + 1] = str(path) if plain else _text(path)
        elif flag == "--env":
            env = arguments[place + 1]
    preset = ["--config", str(bundled("configs") / f"{env}.yaml")] if env in PRESETS else []
    return [*preset, *arguments, *_lifted_limits(given, bool(resumed))]


def _lifted_limits(given: set[str], resumes: bool) -> list[str]:
    """The length that the user asks for is not cut short by a limit that they did not set.

    `given` holds the keys that they set, by a flag or in a config of their own.
    """
    in_epochs = "trainer.max_epochs" in given
    in_steps = "trainer.max_steps" in given
    if in_epochs and not in_steps:
        return ["--trainer.max_steps=-1"]
    return ["--trainer.max_epochs=null"] if resumes and in_steps and not in_epochs else []


def _flags(arguments: list[str]) -> Iterator[tuple[str, str]]:
    """Each flag, with its value or else the word that follows it."""
    for word, following in pairwise([*arguments, ""]):
        flag, joined, value = word.partition("=")
        if flag.startswith("--"):
            yield flag, value if joined else following


def vet_saved_flag(path: Path, key: str, text: str) -> None:
    """`--key=text` is about to be parsed, and comes from this file rather than from the user."""
    require(re.fullmatch(r"\w[\w.-]*\+?", key), f"{path}: {key!r} is not a setting.")
    try:
        value = yaml.safe_load(text)
    except yaml.YAMLError:
        value = text
    _require_harmless(path, {key: text if _is_file(text) else value})


def _vet_section_files(arguments: list[str]) -> None:
    """LightningCLI also reads a file given as `--trainer FILE`, and imports what it names."""
    for flag, value in _flags(arguments):
        key = flag.removeprefix("--").split(".")
        if key[0] in SECTIONS and _is_file(value):
            _require_harmless(Path(value), _loaded(Path(value)), tuple(key))


def _is_file(value: str | Path) -> bool:
    return os.path.isfile(value)  # noqa: PTH113 (Path raises if the value is too long for a name)


def _located(name: str) -> Path:
    """configs/NAME.yaml also finds the copy that comes with the package."""
    for path in (Path(name), bundled("configs").parent / name):
        if path.is_file():
            return path
    raise InputError(f"The config file {name} does not exist.")


def _text(path: Path) -> str:
    return read_text(Content(str(path), path))[0] if path.read_bytes().strip() else ""


def _loaded(path: Path) -> Any:
    try:
        return yaml.safe_load(_text(path)) or {}
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from error


def _vetted(path: Path, trust: bool) -> dict[str, Any]:
    config = _loaded(path)
    require(isinstance(config, dict), f"{path} must hold settings, as `key: value` lines.")
    check_format(config.get("format", FORMAT), FORMAT, path)
    if not trust:
        _require_harmless(path, config)
    return dict(config)


def _require_harmless(path: Path, content: Any, section: tuple[str, ...] = ()) -> None:
    # LightningCLI looks for the files that a config names beside it, or else in the working folder.
    folders = path.parent, path.resolve().parent, Path()
    for key, value in _leaves(content, section):
        require(
            _harmless(key, value, folders),
            f"{path}: `{'.'.join(key)}: {value}` could load and run code. "
            "Pass --trust if you trust this file.",
        )


def _leaves(value: Any, key: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    require(len(key) < 50, "A config file is nested too deeply.")
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from _leaves(inner, (*key, *str(name).split(".")))
    elif isinstance(value, list):
        for index, inner in enumerate(value):
            yield from _leaves(inner, (*key, str(index)))
    else:
        yield key, value


def _may_name_a_class(text: str) -> bool:
    """Where a setting has no type, its text is read as YAML again, escapes and all."""
    return "class_path" in text or ('"' in text and "\\" in text)


def _harmless(key: tuple[str, ...], value: Any, folders: tuple[Path, ...]) -> bool:
    if isinstance(value, set | tuple | bytes):  # from YAML's tags, and their contents are unvetted
        return False
    if isinstance(value, str) and _may_name_a_class(value):
        return False
    if key[:1] == ("config",):
        return not value
    if key[:2] == ("model", "body"):  # a number only sizes a class that the user has named
        return not value or (len(key) > 2 and isinstance(value, int | float))
    if key[-1:] in (("trust",), ("env",)):
        return not runs_code(key[-1], value)
    if not isinstance(value, str) or key[0].rstrip("+") not in SECTIONS:
        return True
    if len(key) == 1 and key[0] not in OPTIMIZERS:  # a section from another file, not vetted
        return False
    if key[-1] in PATH_KEYS:
        return True
    if any(_is_file(folder / value) for folder in folders):  # likewise for one setting
        return False
    return bool(STOCK_CLASS.fullmatch(value) or PLAIN_VALUE.fullmatch(value))
