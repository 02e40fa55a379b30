"""One training run, and the files that it leaves."""

import io
import re
import shlex
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl
import torch
import yaml
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.plugins.io import TorchCheckpointIO

from ris_lightning.errors import require
from ris_lightning.evaluation import report_on
from ris_lightning.experiments.cloning import rollouts_wanted, summary_of_clone, task_of_clone
from ris_lightning.experiments.run_settings import evaluation_settings
from ris_lightning.experiments.tables import write_table
from ris_lightning.experiments.trace_figures import run_trace
from ris_lightning.files import atomic_path, write_json, write_text
from ris_lightning.networks.trainer import as_list, fit, make_trainer, quiet_lightning
from ris_lightning.policies.clone import Clone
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
from ris_lightning.training.optimizers import use_optimizers
from ris_lightning.training.schedule import with_validation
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


class RunSummary(NamedTuple):
    clone: dict[str, Any]
    report: dict[str, Any] | None  # if there is a target


def check_checkpoint(path: Path, resumes: bool) -> None:
    require(path.is_file(), f"--ckpt_path {path} does not exist.")
    require(
        not resumes or "optimizer_states" in read_checkpoint(path),
        f"{path} has no optimizer state, so training cannot resume from it. Use last.ckpt.",
    )


def is_unfinished(folder: Path) -> bool:
    has_results = any((folder / name).exists() for name in ("report.json", "clone.json"))
    return (folder / "config.yaml").exists() and not has_results


def train_in(
    out: Path, trainer: Trainer, module: BehaviorModule, datamodule: EpisodesDataModule,
    config: dict[str, Any], checkpoint: Path | None, title: str,
) -> RunSummary | None:  # fmt: skip
    """Fit, and write everything into `out`. Of several processes, only the first has results."""
    callback = next(c for c in trainer.callbacks if isinstance(c, RISCallback))  # type: ignore[attr-defined]
    use_optimizers(module, config)
    data = datamodule.data  # collected first, while SIGTERM and Ctrl-C still act at once
    with naming_event_files(out):
        fit(trainer, module, datamodule=datamodule, ckpt_path=checkpoint)
    if trainer.checkpoint_callback:
        _save_checkpoints(trainer, module, callback, out / "checkpoints")
    if not trainer.is_global_zero:
        return None
    clone = _saved_clone(module, callback, config, out / "behavior.safetensors")
    trace = pl.DataFrame(callback.trace, infer_schema_length=None)
    write_table(trace.select("step", pl.exclude("step")), out / "trace.csv")
    save_figure(run_trace(callback.trace, callback.stops(), title), out / "trace.png")
    summary = summary_of_clone(clone, callback.stops()["val_nll"], data, config)
    report = None
    if data.has_target:
        evaluated = _evaluated(data, module, callback, config)
        command = shlex.join(["ris", "train", "--config", str(out / "config.yaml")])
        write_text(out / "report.html", page_of(evaluated, command))
        report = _with_training(evaluated.to_dict(), data, callback)
        write_json(out / "report.json", report)
    write_json(out / "clone.json", summary)
    return RunSummary(summary, report)


def trainer_for(
    out: Path, callback: RISCallback, settings: dict[str, Any], config: dict[str, Any]
) -> Trainer:
    def begin(trainer: Trainer, module: BehaviorModule) -> None:
        if rollouts_wanted(config):  # a clone that could not act is refused before it is trained
            task_of_clone(module.as_policy(), config)
        if trainer.is_global_zero:
            text = yaml.dump(config, Dumper=_ConfigDumper, sort_keys=False)
            write_text(out / "config.yaml", text)

    settings = with_validation(settings, callback.every, bool(config["lr_scheduler"]))
    callbacks = [
        LambdaCallback(on_train_start=begin),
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


def _saved_clone(
    module: BehaviorModule, callback: RISCallback, config: dict[str, Any], path: Path
) -> Clone | None:
    if (wiring := module.logged_steps.problem.wiring) is None:
        notice(f"{path.name} is not written. {NO_ANCHOR}")
        return None
    module.head.load_state_dict(callback.kept_heads()["val_nll"])
    clone = module.head.as_policy(wiring, config["model"]["body"])
    save_policy(clone, path, {"made_by": "ris train", "step": callback.stops()["val_nll"]["step"]})
    return clone


def _evaluated(
    data: TrainingData, module: BehaviorModule, callback: RISCallback, config: dict[str, Any]
) -> Report:
    log = data.scores_of(data.as_given())
    settings = evaluation_settings(data, config)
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
