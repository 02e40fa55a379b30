"""One trial of a sweep: a fresh batch, fitted by every architecture."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import torch
from jsonargparse import ArgumentParser
from lightning.pytorch import Trainer

from ris_lightning.envs.tasks import Task
from ris_lightning.envs.truth import TrueValue
from ris_lightning.evaluation import Settings, report_on
from ris_lightning.networks.trainer import as_list, fit, make_trainer
from ris_lightning.training.callback import RISCallback
from ris_lightning.training.data import EpisodesDataModule, TrainingData
from ris_lightning.training.module import BehaviorModule
from ris_lightning.training.schedule import use_optimizers, with_validation
from ris_lightning.training.stopping import CALIBRATED

TRACED = (
    "step", "nll/train", "nll/val", "ris/estimate", "ris/mse", "ris/log_mean_weight",
    "ris_calibrated/estimate", "ris_calibrated/mse",
)  # fmt: skip


@cache
def _trainer_parser() -> ArgumentParser:
    parser = ArgumentParser(exit_on_error=False)
    parser.add_class_arguments(Trainer, "trainer", instantiate=False)
    return parser


def _trainer_settings(config: dict[str, Any]) -> dict[str, Any]:
    """With new objects for any classes that the config names."""
    parser = _trainer_parser()
    parsed = parser.instantiate(parser.parse_object({"trainer": config}))
    return dict(vars(parsed.trainer))


@dataclass(frozen=True)
class SweepTrial:
    """Holds the policies too, so that a worker reads none of the driver's files."""

    task: Task
    truth: TrueValue
    config: dict[str, Any]
    hidden_layers: tuple[int, ...]

    def __call__(self, seed: int) -> dict[str, Any]:
        torch.set_num_threads(1)
        config = self.config
        sizes = config["data"]["episodes"], config["data"]["validation_episodes"]
        data = TrainingData.simulated(self.task, sizes, config["gamma"], seed, self.truth)
        log, fits, details, traces = data.scores_of(data.fitted), {}, {}, {}
        for layers in self.hidden_layers:
            module, callback = self._fit(data, layers)
            traces[str(layers)] = {tag: [row[tag] for row in callback.trace] for tag in TRACED}
            for weights, log_prob in callback.kept_log_probs(module, data, log).items():
                row = callback.stops()[CALIBRATED.get(weights, weights.removeprefix("ris_"))]
                fits[name := f"{weights}/{layers}"] = log_prob
                details[name] = {
                    "hidden_layers": layers,
                    "step": row["step"],
                    "val_nll": row["nll/val"],
                }
        history = config["model"]["history"]
        # A sweep compares weights, so it does not wait for learnt dynamics.
        q_fit = None if self.task.simulator.tabular or sizes[0] < 2 else "mlp"
        settings = Settings(
            None, history, data.gamma, config["q_fit"] or q_fit, 0, seed, horizon=data.horizon
        )
        report = report_on(log, settings, fits)
        best = report.recommended
        rows = [
            {
                "weights": name.partition("/")[0],
                "estimator": estimator,
                "episodes": report.episodes,
                "estimate": estimate.value,
                "truth": self.truth.value,
                **details.get(name, dict.fromkeys(("hidden_layers", "step", "val_nll"))),
                "recommended": (name, estimator) == (best.weights, best.estimator),
                "verdict": report.verdicts.get(name, report.verdict),
            }
            for name, estimates in report.estimates.items()
            for estimator, estimate in estimates.items()
            if name != "model" or estimator in ("dm", best.estimator)
        ]
        return {"rows": rows, "traces": traces}

    def _fit(self, data: TrainingData, layers: int) -> tuple[BehaviorModule, RISCallback]:
        module = BehaviorModule(**{**self.config["model"], "hidden_layers": layers})
        callback = RISCallback(**self.config["ris"])
        settings = with_validation(_trainer_settings(self.config["trainer"]), callback.every)
        use_optimizers(module, self.config)
        settings |= {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        trainer = make_trainer("", [callback, *as_list(settings.pop("callbacks"))], **settings)
        batch_size = self.config["data"]["batch_size"]
        fit(trainer, module, datamodule=EpisodesDataModule.of(data, batch_size=batch_size))
        return module, callback
