"""A behavior fit with no files, for `evaluate --fit mlp`."""

from ris_lightning.arrays import Array
from ris_lightning.networks.trainer import fit, make_trainer
from ris_lightning.policies.scoring import ScoredLog
from ris_lightning.training.callback import RISCallback
from ris_lightning.training.data import EpisodesDataModule
from ris_lightning.training.module import BehaviorModule
from ris_lightning.training.training_data import TrainingData


def fit_network(log: ScoredLog, history: int, gamma: float, seed: int) -> dict[str, Array]:
    """Every step's log-probability under the network at each stopping rule."""
    data = TrainingData.logged(log.episodes, gamma, seed)
    module = BehaviorModule("mlp", history=history)
    callback = RISCallback()
    callback.traces_calibration = False
    trainer = make_trainer("Fitting the behavior policy", [callback], limit_val_batches=0)
    fit(trainer, module, datamodule=EpisodesDataModule.of(data))
    return callback.kept_log_probs(module, data, log)
