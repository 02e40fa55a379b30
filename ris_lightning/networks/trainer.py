"""Lightning Trainers that are quiet, seeded and cheap per step."""

import logging
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from ris_lightning.errors import InputError, first_line, require
from ris_lightning.networks.signals import StopTogether, stopping_between_steps
from ris_lightning.progress import progress_bar
from ris_lightning.threads import one_thread

ROWS_AT_ONCE = 4096  # scoring in pieces keeps the hidden layers in the processor's cache
DEFAULTS: dict[str, Any] = {"devices": 1, "max_steps": 2500, "enable_model_summary": False}
LOG_LEVELS = {
    "lightning.pytorch": logging.WARNING,
    "lightning.fabric": logging.WARNING,
    "lightning.pytorch.profilers": logging.INFO,  # a profiler's report is a log message
}
HARMLESS_WARNINGS = (
    r".*treespec, LeafSpec.*",
    r".*Checkpoint directory .* exists and is not empty.*",
    r".*resuming from a checkpoint that ended before the epoch ended.*",  # batches follow the step
    r".*does not have many workers.*",  # the steps are in memory already
    r".*is smaller than the logging interval.*",
    r".*The dirpath has changed from.*",
    r".*Be aware that when using `ckpt_path`.*",
    r".*module\(s\) in eval mode at the start of training.*",  # the moving average of a user's body
)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed torch inside the block, and leave the caller's generator as it was."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(int(seed))
        yield


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Drop Lightning's banners and the warnings that do not apply here."""
    with ExitStack() as stack:
        for name, level in LOG_LEVELS.items():
            logger = logging.getLogger(name)
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(level)
        stack.enter_context(warnings.catch_warnings())
        for message in HARMLESS_WARNINGS:
            warnings.filterwarnings("ignore", message)
        yield


class SmallStepModule(LightningModule):
    """For millisecond steps, where Lightning's bookkeeping shows."""

    def __setattr__(self, name: str, value: Any) -> None:
        # Lightning sets this around every hook, and nn.Module would search itself each time.
        if name == "_current_fx_name":
            self.__dict__[name] = value
        else:
            super().__setattr__(name, value)


class StepProgress(ProgressBar):
    """Counts steps on standard error. Lightning's own bars count epochs, on standard output."""

    def __init__(self, label: str) -> None:
        super().__init__()
        self.label = label
        self.stack = ExitStack()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        steps = trainer.estimated_stepping_batches
        bar = progress_bar(self.label, int(min(steps, sys.maxsize)), trainer.global_step)
        self.advance = self.stack.enter_context(bar)
        self.shown = trainer.global_step

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if (step := trainer.global_step) % 25 == 0:
            self.advance(step - self.shown)
            self.shown = step

    def on_train_end(self, *_: Any, **__: Any) -> None:
        self.stack.close()

    on_exception = on_train_end

    def disable(self) -> None:
        """Called in the processes that must stay silent, which are hushed already."""

    enable = disable


def _wrong_settings(error: Exception) -> InputError:
    return InputError(f"The --trainer settings are wrong: {first_line(error)}.")


def make_trainer(label: str, callbacks: list[Callback], **settings: Any) -> Trainer:
    """With no logger and no checkpoints, unless `settings` or `callbacks` bring them."""
    settings = {"logger": False, "enable_checkpointing": False, **DEFAULTS, **settings}
    has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
    if settings.get("enable_progress_bar") is not False and not has_bar:
        callbacks = [*callbacks, StepProgress(label)]
    # A fit starts its own processes, even in a Slurm job that Lightning would take for a cluster.
    settings["plugins"] = settings.get("plugins") or [LightningEnvironment()]
    try:
        with quiet_lightning():
            trainer = Trainer(callbacks=callbacks, **settings)
    except (MisconfigurationException, ValueError) as error:
        raise _wrong_settings(error) from error
    require(
        getattr(trainer.strategy, "_start_method", "popen") == "popen",
        "A spawned or forked fit would keep its results to itself. Use --trainer.strategy ddp.",
    )
    if trainer.world_size > 1:
        trainer.callbacks.append(StopTogether())  # type: ignore[attr-defined]
    return trainer


def fit(trainer: Trainer, module: LightningModule, **arguments: Any) -> None:
    """Trainer.fit, except that neither SIGTERM nor Ctrl-C is passed off as something else."""
    with stopping_between_steps() as interruptions, one_thread(torch), quiet_lightning():
        try:
            trainer.fit(module, weights_only=True, **arguments)
        except MisconfigurationException as error:  # some settings are checked against the data
            raise _wrong_settings(error) from error
        except SystemExit:
            if not (interruptions or trainer.received_sigterm):
                raise
    if trainer.received_sigterm and not trainer.is_global_zero:
        raise SystemExit(0)  # or the first process would be killed for it
    if interruptions:
        raise KeyboardInterrupt
    if trainer.received_sigterm:
        raise SystemExit(128 + signal.SIGTERM)
    require(trainer.global_step > 0, "The --trainer settings allow no training step.")


def as_list(callbacks: list[Callback] | Callback | None) -> list[Callback]:
    return [callbacks] if isinstance(callbacks, Callback) else list(callbacks or ())
