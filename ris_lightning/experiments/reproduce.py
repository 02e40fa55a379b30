"""Run one of the paper's experiments, save its tables, and draw its figures from them."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl

from ris_lightning.arrays import derive_seed
from ris_lightning.envs import bandit
from ris_lightning.envs.tasks import make_task
from ris_lightning.experiments.paper import Experiment
from ris_lightning.experiments.paper_figures import mse_curves, stretched_rewards
from ris_lightning.experiments.paper_trial import PaperTrial
from ris_lightning.experiments.runner import Plan, Results, run_trials
from ris_lightning.experiments.tables import read_table, summarise, trial_table, write_table
from ris_lightning.reporting.style import save_figure

PICTURED_SAMPLES = (10, 200)


def settings_of(
    experiment: Experiment, sizes: tuple[int, ...], noise: float | None
) -> dict[str, Any]:
    noise_used = (1.0 if noise is None else noise) if experiment.env == "lds" else None
    return {"experiment": experiment.name, "sizes": sizes, "noise": noise_used}


def reproduce(experiment: Experiment, plan: Plan, settings: dict[str, Any]) -> Results:
    task = None
    truth = bandit.VALUE
    if experiment.env != "bandit":
        task = make_task(experiment.env, noise=settings["noise"])
        task = replace(task, target=task.behavior) if experiment.on_policy else task
        truth = task.truth().value
    trial = PaperTrial(experiment, task, truth, settings["sizes"])
    results = run_trials(trial, plan, settings, f"Reproducing {experiment.name}")
    if results.finished:
        trials = trial_table(results)
        folder = plan.folder
        write_table(trials, folder / "trials.csv")
        summary = summarise(trials, ["weights", "estimator", "episodes"], len(results.failed))
        write_table(summary, folder / "summary.csv")
        if task is None:
            first_trial = bandit.bandit_episodes(max(PICTURED_SAMPLES), derive_seed(plan.seed, 0))
            write_table(pl.DataFrame({"action": first_trial.rewards}), folder / "samples.csv")
        draw(experiment, folder)
    return results


def draw(experiment: Experiment, folder: Path) -> None:
    summary = read_table(folder / "summary.csv")
    save_figure(
        mse_curves(summary, experiment.panels, experiment.name), folder / f"{experiment.name}.png"
    )
    if experiment.env == "bandit":
        actions = read_table(folder / "samples.csv")["action"].to_numpy()
        picture = stretched_rewards(actions, bandit.HALF_CHANCES, PICTURED_SAMPLES)
        save_figure(picture, folder / "stretched_rewards.png")
