"""One trial of a sweep: a fresh batch or split, fitted with the settings of each cell."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, NamedTuple

import torch
from jsonargparse import ArgumentParser
from lightning.pytorch import Trainer

from ris_lightning.arrays import Array
from ris_lightning.case_weights import CaseWeights
from ris_lightning.envs.tasks import Task
from ris_lightning.envs.truth import TrueValue
from ris_lightning.episodes import countable, is_sequential
from ris_lightning.evaluation import report_on
from ris_lightning.experiments.grid import Cell
from ris_lightning.experiments.run_settings import evaluation_settings
from ris_lightning.experiments.runner import Result
from ris_lightning.files import allow_imports_from_here
from ris_lightning.networks.trainer import as_list, fit, make_trainer, seeded
from ris_lightning.policies.scoring import ScoredLog
from ris_lightning.policies.storage import fingerprint
from ris_lightning.reporting.report import Report
from ris_lightning.scores import is_whole
from ris_lightning.training.callback import RISCallback
from ris_lightning.training.data import EpisodesDataModule
from ris_lightning.training.module import BehaviorModule
from ris_lightning.training.optimizers import use_optimizers
from ris_lightning.training.schedule import with_validation
from ris_lightning.training.stopping import RULE_OF_WEIGHTS
from ris_lightning.training.training_data import TrainingData

TRACED = (
    "step", "nll/train", "nll/val", "ris/estimate", "ris/mse", "ris/log_mean_weight",
    "ris_calibrated/estimate", "ris_calibrated/mse", "accuracy/val", "rmse/val",
)  # fmt: skip
# A row's columns, and the tag that each takes where its fit was kept.
AT_THE_STOP = {
    "step": "step",
    "val_nll": "nll/val",
    "val_accuracy": "accuracy/val",
    "val_rmse": "rmse/val",
}


class Source(NamedTuple):
    """Where a trial's episodes come from. A worker needs none of the driver's files for them."""

    identity: dict[str, Any]
    task: Task | None = None
    truth: TrueValue | None = None
    log: TrainingData | None = None

    @classmethod
    def of(cls, datamodule: EpisodesDataModule) -> "Source":
        if (task := datamodule.task) is None:
            state = datamodule.state_dict()
            sums = [f"{value:.6g}" for value in state["sums"] + state["sizes"]]
            return cls({"episodes": [state["digest"], *sums]}, log=datamodule.data)
        truth = datamodule.truth()
        policies = [fingerprint(task.behavior), fingerprint(task.target)]
        return cls({"policies": policies, "truth": truth.value}, task, truth)

    def draw(self, config: dict[str, Any], seed: int) -> TrainingData:
        if self.log is not None:
            return self.log.split_by(seed)
        assert self.task is not None and self.truth is not None
        sizes = config["data"]["episodes"], config["data"]["validation_episodes"]
        return TrainingData.simulated(self.task, sizes, config["gamma"], seed, self.truth)


@cache
def _parser() -> ArgumentParser:
    parser = ArgumentParser(exit_on_error=False)
    parser.add_class_arguments(Trainer, "trainer", instantiate=False)
    parser.add_class_arguments(BehaviorModule, "model")
    return parser


def _fitted(data: TrainingData, config: dict[str, Any]) -> tuple[BehaviorModule, RISCallback]:
    if config["model"]["body"]:
        allow_imports_from_here()
    parsed = _parser().parse_object({name: config[name] for name in ("trainer", "model")})
    with seeded(data.seed):  # a user's body draws its first weights, and its dropout
        made = _parser().instantiate(parsed)
        module = made.model
        callback = RISCallback(**config["ris"])
        use_optimizers(module, config)
        settings = with_validation(vars(made.trainer), callback.every, bool(config["lr_scheduler"]))
        settings |= {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        callbacks = as_list(settings.pop("callbacks"))
        datamodule = EpisodesDataModule.of(data, batch_size=config["data"]["batch_size"])
        fit(make_trainer("", [callback, *callbacks], **settings), module, datamodule=datamodule)
    return module, callback


@dataclass(frozen=True)
class SweepTrial:
    cells: Sequence[Cell]
    sources: Mapping[str, Source]  # by group
    done: Mapping[int, frozenset[str]] = field(default_factory=dict)  # labels, by a trial's seed

    def __call__(self, seed: int) -> Result:
        """The "rows" of the cells that are not done, and their "traces" by label."""
        torch.set_num_threads(1)
        done = self.done.get(seed, frozenset())
        result: Result = {"rows": [], "traces": {}}
        for group, source in self.sources.items():
            own = [cell for cell in self.cells if cell.group == group]
            if waiting := [cell for cell in own if cell.label not in done]:
                found = _of_one_group(waiting, source, seed)
                rows = found["rows"]
                if len(waiting) < len(own):  # the saved trial has the closed forms' rows already
                    rows = [row for row in rows if row["cell"]]
                rows = [row | {"group": group} for row in rows]
                result = joined_results(result, {**found, "rows": rows})
        return result

    def is_whole(self, result: Result) -> bool:
        return all(cell.label in result["traces"] for cell in self.cells)


def joined_results(first: Result, second: Result) -> Result:
    return {"rows": first["rows"] + second["rows"], "traces": first["traces"] | second["traces"]}


def _of_one_group(cells: Sequence[Cell], source: Source, seed: int) -> Result:
    config = cells[0].config
    data = source.draw(config, seed)
    reported = data.as_given()
    log = data.scores_of(reported) if data.has_target else None
    traces = {}
    # Both are by the name of the weights, followed by the cell's place.
    fits: dict[str, Array] = {}
    details: dict[str, dict[str, Any]] = {}
    for place, cell in enumerate(cells):
        module, callback = _fitted(data, cell.config)
        trace = callback.trace
        traces[cell.label] = {tag: [row[tag] for row in trace] for tag in TRACED if tag in trace[0]}
        stops = callback.stops()
        if log is None:
            details[f"clone/{place}"] = _details(cell, stops["val_nll"])
            continue
        for weights, log_prob in callback.kept_log_probs(module, data, log).items():
            fits[f"{weights}/{place}"] = log_prob
            details[f"{weights}/{place}"] = _details(cell, stops[RULE_OF_WEIGHTS[weights]])
    shared = {"episodes": CaseWeights.of(reported).copies, "truth": data.truth and data.truth.value}
    if log is None:
        blank = {"weights": "clone", "estimator": None, "estimate": None, "recommended": False}
        return {"rows": [blank | shared | own for own in details.values()], "traces": traces}
    rows = _rows(_report(log, data, config, fits), details)
    return {"rows": [row | shared for row in rows], "traces": traces}


def _details(cell: Cell, stop: dict[str, float]) -> dict[str, Any]:
    """`stop` is the row of the trace at which the fit was kept."""
    measured = {key: stop[tag] for key, tag in AT_THE_STOP.items() if tag in stop}
    return {"hidden_layers": cell.layers, "cell": cell.label, **measured}


def _report(
    log: ScoredLog, data: TrainingData, config: dict[str, Any], fits: dict[str, Array]
) -> Report:
    # A sweep compares weights, so it does not wait for learnt dynamics.
    has_network = is_whole(log.target) and not countable(log.episodes) and len(log.episodes) > 1
    q_fit = config["q_fit"] or ("mlp" if has_network and is_sequential(log.episodes) else None)
    settings = replace(evaluation_settings(data, config), q_fit=q_fit, resamples=0)
    return report_on(log, settings, fits)


def _rows(report: Report, details: Mapping[str, dict[str, Any]]) -> list[dict[str, Any]]:
    best = report.recommended
    return [
        {
            "weights": name.partition("/")[0],
            "estimator": estimator,
            "estimate": estimate.value,
            **details.get(name, dict.fromkeys(("hidden_layers", "cell", "step", "val_nll"))),
            "recommended": (name, estimator) == (best.weights, best.estimator),
            "verdict": report.verdicts.get(name, report.verdict),
        }
        for name, estimates in report.estimates.items()
        for estimator, estimate in estimates.items()
        if name != "model" or estimator in ("dm", best.estimator)
    ]
