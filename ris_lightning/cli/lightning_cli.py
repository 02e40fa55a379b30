"""The LightningCLI that `train` and `sweep` share."""

import argparse
import json
import re
import warnings
from itertools import takewhile
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import ArgumentError
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI, LRSchedulerTypeTuple
from torch.optim import Optimizer

from ris_lightning.cli import config_files, flags
from ris_lightning.envs.tasks import MOST_EPISODES
from ris_lightning.errors import InputError, require, require_whole
from ris_lightning.evaluation.settings import Settings
from ris_lightning.logs.layout import TARGET_PARTS
from ris_lightning.networks.trainer import DEFAULTS, quiet_lightning
from ris_lightning.training.callback import RISCallback
from ris_lightning.training.data import EpisodesDataModule
from ris_lightning.training.module import BehaviorModule

DATA_FLAGS = (
    "log",
    "gamma",
    "horizon",
    "workers",
    "trust",
    "target_deterministic",
    *flags.POLICY_OPTIONS,
)
FILE_FLAGS = ("log", "target", "behavior", "target_stats", "behavior_stats")
THIS_RUN_ONLY = ("config", "out", "ckpt_path", "trust")
# A run's config may hold these, and the new log that its fit is applied to needs none of them.
OF_THE_OLD_DATA = (
    *("env", "noise", "horizon", "rollouts", "target_deterministic", *flags.POLICY_OPTIONS),
    *("data.episodes", "data.validation_episodes", "data.truth_episodes"),
    *("reward", "outcome", "q", "v", "behavior_prob", "behavior_logp", "behavior_probs"),
    *TARGET_PARTS,
)
# The flags that people reach for, and what does the job here.
OTHER_SPELLINGS = {
    "--seed": "--seed_everything",
    "--history": "--model.history",
    "--hidden-layers": "--model.hidden_layers",
    "--episodes": "--data.episodes",
    "--fit": "--model.head",
}


class ExperimentCLI(LightningCLI):
    """Parses the settings and builds the model and the data. The command builds the Trainer."""

    model: BehaviorModule
    datamodule: EpisodesDataModule

    def __init__(self, arguments: list[str], command: str = "fit", **parser_options: Any) -> None:
        self.command = command
        self.has_new_log = command != "fit" and any(word.startswith("--log") for word in arguments)
        self._given = {
            word.partition("=")[0].removeprefix("--").replace("-", "_")
            for word in arguments
            if word.startswith("--")
        }
        try:
            with quiet_lightning():
                warnings.filterwarnings("ignore", "LightningCLI's args parameter")
                super().__init__(
                    BehaviorModule,
                    EpisodesDataModule,
                    save_config_callback=None,
                    trainer_defaults=DEFAULTS,
                    seed_everything_default=0,
                    parser_kwargs={"exit_on_error": False, "allow_abbrev": False, **parser_options},
                    args=config_files.with_configs(arguments),
                    run=False,
                    auto_configure_optimizers=False,
                )
        except UnicodeDecodeError as error:
            raise InputError("A section's config file is not UTF-8. Save it so.") from error
        except ArgumentError as error:
            reason = " ".join(str(error).split())[:400]
            hint = _hint(reason) or f"See `{parser_options['prog']} --help`."
            raise InputError(f"{reason}. {hint}") from error

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        add = parser.add_argument
        add("--format", type=int, default=config_files.FORMAT, help=argparse.SUPPRESS)
        add("--env", type=str | None, metavar="NAME", help=flags.PRESET_HELP)
        add(
            "--log",
            type=str | list[str] | None,
            metavar="FILE",
            help="a log to train on; --env is then where the clone runs",
        )
        add("--gamma", type=float, default=1.0, metavar="G", help="the discount")
        add(
            "--out",
            type=str | None,
            metavar="DIR",
            help="the run's folder; a new one under runs/ if unset",
        )
        add(
            "--ckpt_path",
            type=str | None,
            metavar="FILE",
            help="a run's checkpoints/last.ckpt to resume from, or any checkpoint to apply",
        )
        add(
            "--rollouts",
            type=int | None,
            metavar="N",
            help="episodes of the clone in --env; 100 beside a log, and otherwise none",
        )
        add("--q-fit", type=str | None, metavar="NAME", help="the model of values, as in evaluate")
        flags.add_task_flags(parser)
        flags.add_log_flags(parser)
        flags.add_rarer_log_flags(parser)
        parser.add_class_arguments(RISCallback, "ris")
        parser.add_optimizer_args((Optimizer,))
        parser.add_lr_scheduler_args(LRSchedulerTypeTuple)
        for name in DATA_FLAGS:
            parser.link_arguments(name, f"data.{name}")
        for name in ("env", "noise"):
            parser.link_arguments(
                (name, "env", "log"), f"data.{name}", compute_fn=_unless_beside_a_log
            )
        parser.link_arguments("seed_everything", "data.seed", compute_fn=_seed)
        parser.link_arguments(flags.LOG_OPTIONS, "data.columns", compute_fn=_columns)

    def instantiate_trainer(self, **kwargs: Any) -> Any:
        return None

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        super().parse_arguments(parser, args)
        if self.has_new_log:
            defaults = parser.get_defaults()
            changes = {key: defaults[key] for key in OF_THE_OLD_DATA if key not in self._given}
            self.config = parser.parse_object(changes, self.config)

    def before_instantiate_classes(self) -> None:
        require(
            self.command == "fit" or self.config.ckpt_path,
            f"`{self.command}` needs a fit: give --ckpt_path RUN/checkpoints/val_nll.ckpt.",
        )
        if self.config.rollouts is not None:
            require_whole("--rollouts", self.config.rollouts, 0, MOST_EPISODES)
            require(self.config.env, "--rollouts needs --env, where the clone is to run.")
        require(
            self.config.env or self.config.log, "Say what to train on: --env hopper, or --log FILE."
        )
        # This refuses bad values before training.
        Settings(**{name: self.config[name] for name in ("return_range", "q_fit", "horizon")})
        trainer = self.config.trainer
        require(
            trainer.max_steps > 0 or trainer.max_epochs is not None or trainer.max_time,
            "Say when to stop, with --trainer.max_steps or --trainer.max_epochs.",
        )

    @property
    def folder_name(self) -> str:
        return re.sub("[/:]", "-", self.data_name)

    @property
    def data_name(self) -> str:
        log = self.config.log
        if not log:
            return str(self.config.env)
        return re.sub(r"[*?]|^-$", "", Path(log[0] if isinstance(log, list) else log).stem) or "log"

    def settings(self) -> dict[str, Any]:
        """The config as plain values, fit to repeat the run from any folder."""
        config = yaml.safe_load(self.parser.dump(self.config, skip_unset=False))
        config |= {name: _absolute(config[name]) for name in FILE_FLAGS if config[name]}
        kept = {key: value for key, value in config.items() if key not in THIS_RUN_ONLY}
        return {"format": config_files.FORMAT, **kept}


def with_log_flag(arguments: list[str]) -> list[str]:
    """Logs may come first, with no flag."""
    logs = list(takewhile(lambda word: word == "-" or not word.startswith("-"), arguments))
    if not logs:
        return arguments
    return [f"--log={json.dumps(logs) if len(logs) > 1 else logs[0]}", *arguments[len(logs) :]]


def _absolute(path: str | list[str]) -> Any:
    if isinstance(path, list):
        return list(map(_absolute, path))
    return path if path == "-" else str(Path(path).absolute())


def _hint(reason: str) -> str:
    found = re.search(r"unrecognized arguments: ([^ =]+)", reason)
    stray = found[1] if found else ""
    if stray in OTHER_SPELLINGS:
        return f"Did you mean {OTHER_SPELLINGS[stray]}?"
    return "A log goes first, or after --log." if re.fullmatch(r"[^-].*\.[a-z]+", stray) else ""


def _unless_beside_a_log(value: Any, env: str | None, log: Any) -> Any:
    """Beside a log, an environment is only where the clone runs."""
    return None if env and log else value


def _seed(seed: bool | int) -> int:
    if isinstance(seed, bool) or not 0 <= seed < 2**32:
        raise ValueError(f"--seed_everything is a whole number from 0 to {2**32 - 1}, not {seed}")
    return seed


def _columns(*values: Any) -> dict[str, Any]:
    return dict(zip(flags.LOG_OPTIONS, values, strict=True))
