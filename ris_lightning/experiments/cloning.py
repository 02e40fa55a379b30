"""What a run says of its clone: how well it fits, and what it earns beside its demonstrator."""

import math
from typing import Any

import numpy as np

from ris_lightning.arrays import Array, derive_seed
from ris_lightning.envs.tasks import Task, make_task
from ris_lightning.episodes import lost_steps
from ris_lightning.evaluation.context import LogContext
from ris_lightning.experiments.run_settings import evaluation_settings
from ris_lightning.experiments.tables import student_interval
from ris_lightning.policies.base import Policy
from ris_lightning.training.training_data import TrainingData
from ris_lightning.units import Units

FORMAT = 1
USUAL_ROLLOUTS = 100
FIT_TAGS = ("step", "nll/train", "nll/val", "accuracy/val", "rmse/val")


def task_of_clone(clone: Policy, config: dict[str, Any]) -> Task:
    return make_task(config["env"], clone, clone, config["horizon"], config["noise"])


def rollouts_wanted(config: dict[str, Any]) -> int:
    """With a log, an environment has no other use."""
    usual = USUAL_ROLLOUTS if config["env"] and config["log"] else 0
    return usual if config["rollouts"] is None else int(config["rollouts"])


def summary_of_clone(
    clone: Policy | None, row: dict[str, float], data: TrainingData, config: dict[str, Any]
) -> dict[str, Any]:
    """`row` is the trace's, where the clone was kept."""
    episodes = data.as_given()
    units = Units.of(episodes)
    earned = None
    if clone is not None and (count := rollouts_wanted(config)):
        task = task_of_clone(clone, config)
        seed = derive_seed(data.seed, 3)
        returns = task.simulator.returns(
            task.target, count, task.horizon, data.gamma, seed, config["workers"]
        )
        earned = _mean_return(returns, Units(np.arange(count + 1)))
    logged = None
    if episodes.rewards.any() and lost_steps(episodes).any():
        value = LogContext.of(episodes, evaluation_settings(data, config)).logged_value(0)
        logged = _with_interval(value.value, value.influence, units)
    elif episodes.rewards.any():
        logged = _mean_return(episodes.returns(data.gamma), units)
    return {
        "format": FORMAT,
        "episodes": units.weights.copies,
        "steps": units.step_weights.copies,
        **{tag: row[tag] for tag in FIT_TAGS if tag in row},
        "return": earned,
        "demonstrator_return": logged,
    }


def _mean_return(returns: Array, units: Units) -> dict[str, float]:
    weights = units.weights
    mean = float(weights.mean(returns))
    return _with_interval(mean, weights.influence(returns - mean) / weights.total, units)


def _with_interval(mean: float, by_episode: Array, units: Units) -> dict[str, float]:
    """Student's at 95%, from episodes' influences. It allows for weights, counts and clusters."""
    influence = units.totals(by_episode)
    count = units.count
    variance = float(influence @ influence) * count / (count - 1) if count > 1 else math.nan
    interval = student_interval(mean, math.sqrt(variance), count)
    return {**interval._asdict(), "episodes": units.weights.copies}
