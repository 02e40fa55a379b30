"""The settings of the evaluation that follows a fit, in a single run or in a sweep."""

from typing import Any

from ris_lightning.evaluation import Settings
from ris_lightning.training.training_data import TrainingData


def evaluation_settings(data: TrainingData, config: dict[str, Any]) -> Settings:
    return Settings(
        history=config["model"]["history"],
        gamma=data.gamma,
        seed=data.seed,
        q_fit=config["q_fit"],
        return_range=config["return_range"],
        horizon=data.horizon,
        minimize=config["minimize"],
    )
