"""One training run, and the files that it leaves."""

import io
import re
import shlex
from pathlib import Path
from typing import Any

import polars as pl
import torch
import yaml
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.plugins.io import TorchCheckpointIO

from ris_lightning.errors import require
from ris_lightning.evaluation import Settings, report_on
from ris_lightning.experiments.tables import write_table
from ris_lightning.experiments.trace_figures import run_trace
from ris_lightning.files import atomic_path, write_json, write_text
from ris_lightning.networks.trainer import as_list, fit, make_trainer, quiet_lightning
from ris_lightning.policies.storage import save_policy
from ris_lightning.progress import notice
from ris_lightning.reporting.report import Report
from ris_lightning.reporting.result import page_of
from ris_lightning.reporting.style import save_figure
from ris_lightning.training.boards import board_logger, naming_event_files
from ris_lightning.training.callback import RISCallback
from ris_lightning.training.checkpoints import read_checkpoint
from ris_lightning.training.data import EpisodesDataModule
from ris_lightning.training.module import NO_ANCHOR, BehaviorModule
from ris_lightning.training.schedule import use_optimizers, with_validation
from ris_lightning.training.stopping import weights_of
from ris_lightning.training.training_data import TrainingData

STEPS_PER_CHECKPOINT = 500


class _AtomicCheckpoints(TorchCheckpointIO):
    """Lightning writes by way of another folder, and names that one if the disk is full."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        content = io.BytesIO()
        torch.save(checkpoint, content)
        with atomic_path(Path(path)) as scratch:
            scratch.write_bytes(content.getvalue())


class _ConfigDumper(yaml.SafeDumper):
    """Quotes text such as 1e3, which is a number to LightningCLI but not to PyYAML."""


_ConfigDumper.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?[\d._]+[eE][-+]?\d+$"), list("-+.0123456789")
)


def check_checkpoint(path: Path) -> None:
    require(path.is_file(), f"--ckpt_path {path} does not exist.")
    require(
        "optimizer_states" in read_checkpoint(path),
        f"{path} has no optimizer state, so training cannot resume from it. Use last.ckpt.",
    )


def train_in(
    out: Path, module: BehaviorModule, datamodule: EpisodesDataModule, callback: RISCallback,
    trainer_settings: dict[str, Any], config: dict[str, Any], checkpoint: Path | None, title: str,
) -> dict[str, Any]:  # fmt: skip
    """Fit, write everything into `out`, and return the report."""
    trainer = _trainer(out, callback, with_validation(trainer_settings, callback.every), config)
    use_optimizers(module, config)
    data = datamodule.data  # collected first, while SIGTERM and Ctrl-C still act at once
    with naming_event_files(out):
        fit(trainer, module, datamodule=datamodule, ckpt_path=checkpoint)
    if trainer.checkpoint_callback:
        _save_checkpoints(trainer, module, callback, out / "checkpoints")
    _save_clone(module, callback, config, out / "behavior.safetensors")
    trace = pl.DataFrame(callback.trace, infer_schema_length=None)
    write_table(trace.select("step", pl.exclude("step")), out / "trace.csv")
    save_figure(run_trace(callback.trace, callback.stops(), title), out / "trace.png")
    evaluated = _evaluated(data, module, callback, config)
    command = shlex.join(["ris", "train", "--config", str(out / "config.yaml")])
    write_text(out / "report.html", page_of(evaluated, command))
    report = _with_training(evaluated.to_dict(), data, callback)
    write_json(out / "report.json", report)
    return report


def _trainer(
    out: Path, callback: RISCallback, settings: dict[str, Any], config: dict[str, Any]
) -> Trainer:
    def save_config(*_: Any) -> None:
        write_text(out / "config.yaml", yaml.dump(config, Dumper=_ConfigDumper, sort_keys=False))

    callbacks = [
        LambdaCallback(on_train_start=save_config),
        callback,
        *as_list(settings.pop("callbacks")),
    ]
    if settings["logger"] in (None, True):
        settings["logger"] = board_logger(out)
    if settings["enable_checkpointing"] is not False:
        # With a monitored metric last.ckpt would go stale, so the RIS callback keeps the best fits.
        keeper = ModelCheckpoint(
            out / "checkpoints", "last", every_n_train_steps=STEPS_PER_CHECKPOINT,
            save_on_exception=True, enable_version_counter=False,
        )  # fmt: skip
        callbacks.append(keeper)
    settings["default_root_dir"] = out
    settings["plugins"] = settings["plugins"] or [LightningEnvironment(), _AtomicCheckpoints()]
    return make_trainer("Fitting the behavior policy", callbacks, **settings)


def _save_checkpoints(
    trainer: Trainer, module: BehaviorModule, callback: RISCallback, folder: Path
) -> None:
    with quiet_lightning():
        trainer.save_checkpoint(folder / "last.ckpt", weights_only=False)
        for rule, head in callback.kept_heads().items():
            module.head.load_state_dict(head)
            trainer.save_checkpoint(folder / f"{rule}.ckpt", weights_only=True)


def _save_clone(
    module: BehaviorModule, callback: RISCallback, config: dict[str, Any], path: Path
) -> None:
    if (wiring := module.problem.wiring) is None:
        notice(f"{path.name} is not written. {NO_ANCHOR}")
        return
    module.head.load_state_dict(callback.kept_heads()["val_nll"])
    origin = {"made_by": "ris train", "step": callback.stops()["val_nll"]["step"]}
    save_policy(module.head.as_policy(wiring, config["model"]["body"]), path, origin)


def _evaluated(
    data: TrainingData, module: BehaviorModule, callback: RISCallback, config: dict[str, Any]
) -> Report:
    log = data.scores_of(data.episodes.select(data.reported))
    settings = Settings(
        history=module.hparams["history"],
        gamma=data.gamma,
        seed=data.seed,
        q_fit=config["q_fit"],
        return_range=config["return_range"],
        horizon=data.horizon,
    )
    return report_on(log, settings, callback.kept_log_probs(module, data, log))


def _with_training(
    report: dict[str, Any], data: TrainingData, callback: RISCallback
) -> dict[str, Any]:
    rules = {
        rule: {
            "step": row["step"],
            "val_nll": row["nll/val"],
            "weights": weights_of(rule),
            "estimates": report["estimates"][weights_of(rule)],
        }
        for rule, row in callback.stops().items()
    }
    return {
        **report,
        "truth": data.truth and data.truth.value,
        "truth_se": data.truth and data.truth.standard_error,
        "stopping_rules": rules,
    }
