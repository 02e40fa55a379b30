"""The data module: episodes from an environment or a log, as DataLoaders."""

import hashlib
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from lightning.pytorch import Trainer
from torch.utils.data import DataLoader

from ris_lightning.arrays import derive_seed
from ris_lightning.case_weights import CaseWeights
from ris_lightning.envs.tasks import make_task
from ris_lightning.envs.truth import TrueValue
from ris_lightning.episodes import Episodes, require_within_horizon
from ris_lightning.errors import require, require_between, require_whole
from ris_lightning.logs.layout import Layout
from ris_lightning.logs.opening import read_demonstrations, read_log
from ris_lightning.networks.trainer import ROWS_AT_ONCE
from ris_lightning.policies.opening import optional_policy
from ris_lightning.policies.scoring import score
from ris_lightning.training.batches import Batch, ShuffledBatches, Steps
from ris_lightning.training.checkpoints import GuardedDataModule
from ris_lightning.training.loader_hooks import refuses_when_read
from ris_lightning.training.own_loaders import raw_pairs
from ris_lightning.training.training_data import HoldsEpisodes, TrainingData

# A config may only name files. With a wider type, LightningCLI would read their text as YAML.
if TYPE_CHECKING:
    Log = Any
    GivenPolicy = Any
else:
    Log = str | list[str] | None
    GivenPolicy = str | None

USUAL_EPISODES = 400
USUAL_VALIDATION_EPISODES = 80


def _as_it_is(batch: Any) -> Any:
    return batch


def _agree(ours: list[float], saved: list[float]) -> bool:
    return len(ours) == len(saved) and np.allclose(ours, saved, 1e-9)


def _holds_out_the_same(data: TrainingData, saved: dict[str, Any]) -> bool:
    return "held_out" not in saved or _agree(data.checksums(data.held_out), saved["held_out"])


class EpisodesDataModule(GuardedDataModule, HoldsEpisodes):
    """Supplies episodes from an environment or from a log.

    Args:
        env: A preset, or a Gymnasium id if both policies are given.
        log: In place of env: files, a data frame or Episodes. A sixth of its episodes is held out
            for validation. With no target it is only cloned, and needs no rewards.
        columns: For a log, keywords for read_log.
        target: The target policy: a file, or anything else that load_policy takes.
        behavior: The behavior policy, likewise.
        target_stats: The target's saved VecNormalize.
        behavior_stats: The behavior policy's saved VecNormalize.
        target_epsilon: How often a DQN target acts at random.
        behavior_epsilon: How often a DQN behavior policy acts at random.
        trust: Whether pickled statistics may be opened.
        horizon: The most steps in an episode.
        noise: The deviation of the noise in lds.
        gamma: The discount.
        episodes: Simulated episodes to fit and evaluate.
        validation_episodes: Further simulated episodes to validate on.
        truth_episodes: The fewest episodes behind a Monte Carlo true value. If unset, a stored
            value will do, and a new one takes 10,000 (1,000 for the paper's presets).
        batch_size: Steps in each minibatch.
        seed: Decides the episodes, the head's first weights and the minibatches.
        workers: Processes for rollouts; all cores if unset.
        target_deterministic: Whether the target takes its likeliest action.
    """

    def __init__(
        self,
        env: str | None = None,
        *,
        log: Log = None,
        columns: dict[str, str | bool | list[str] | None] | None = None,  # Any is read as YAML
        target: GivenPolicy = None,
        behavior: GivenPolicy = None,
        target_stats: str | None = None,
        behavior_stats: str | None = None,
        target_epsilon: float | None = None,
        behavior_epsilon: float | None = None,
        trust: bool = False,
        horizon: int | None = None,
        noise: float | None = None,
        gamma: float = 1.0,
        episodes: int = USUAL_EPISODES,
        validation_episodes: int = USUAL_VALIDATION_EPISODES,
        truth_episodes: int | None = None,
        batch_size: int = 1024,
        seed: int = 0,
        workers: int | None = None,
        target_deterministic: bool = False,
    ) -> None:
        super().__init__()
        logged = log is not None
        require(not (env and logged), "Give an env or a log, not both.")
        require(
            not (isinstance(log, Episodes) and any((columns or {}).values())),
            "columns says how to read a table, and Episodes are read already.",
        )
        simulated = {
            "--noise": noise is not None,
            "--data.episodes": episodes != USUAL_EPISODES,
            "--data.validation_episodes": validation_episodes != USUAL_VALIDATION_EPISODES,
            "--data.truth_episodes": truth_episodes is not None,
        }
        for flag, given in simulated.items():
            require(not (logged and given), f"{flag} applies only to --env. A log is used whole.")
        for role, name in (columns or {}).items():
            require(not (env and name), f"--{role.replace('_', '-')} applies only to a log.")
        require_between("The discount --gamma", gamma, 0, 1)
        require_whole("--data.episodes", episodes, 1)
        require_whole("--data.validation_episodes", validation_episodes, 1)
        require_whole("--data.batch_size", batch_size, 1)
        require_whole("seed", seed, 0, 2**32 - 1)
        if truth_episodes is not None:
            require_whole("--data.truth_episodes", truth_episodes, 2)
        if workers is not None:
            require_whole("--workers", workers, 1, 4096)
        self._target = optional_policy(
            target, target_stats, target_epsilon, trust, target_deterministic
        )
        self._behavior = optional_policy(behavior, behavior_stats, behavior_epsilon, trust)
        self.task = make_task(env, self._behavior, self._target, horizon, noise) if env else None
        if self.task is not None and target_deterministic:
            self.task = replace(self.task, target=self.task.target.deterministic())
        self._log = log
        self._deterministic = target_deterministic
        self._horizon = horizon
        self._whole_clusters = True
        self._columns: dict[str, Any] = columns or {}
        self._workers = workers
        self._truth_episodes = truth_episodes
        self.gamma = gamma
        self.seed = seed
        self.batch_size = batch_size
        self.sizes = episodes, validation_episodes

    @classmethod
    def of(cls, data: TrainingData, **settings: Any) -> "EpisodesDataModule":
        """Wrap episodes that are already in hand."""
        datamodule = cls(**settings)
        datamodule.data = data
        return datamodule

    def truth(self) -> TrueValue:
        assert self.task is not None
        return self.task.truth(self.gamma, self._truth_episodes, self._workers)

    @cached_property
    def data(self) -> TrainingData:
        if self.task is None:
            data = replace(self._logged_data(), horizon=self._horizon)
        else:
            data = TrainingData.simulated(
                self.task, self.sizes, self.gamma, self.seed, self.truth(), self._workers
            )
        return replace(data, deterministic=self._deterministic)

    def _logged_data(self) -> TrainingData:
        policies = self._target, self._behavior
        episodes = self._read()
        require_within_horizon(episodes, self._horizon)
        if self._target is not None or episodes.target_logp is not None:
            episodes = score(episodes, *policies, self._deterministic).episodes
        is_applied = self.trainer is not None and self.trainer.state.fn not in (None, "fit")
        if is_applied and CaseWeights.of(episodes).copies == 1:  # it can be scored, unsplit
            return TrainingData(episodes, 1, slice(None), self.gamma, self.seed, *policies)
        return TrainingData.logged(episodes, self.gamma, self.seed, *policies, self._whole_clusters)

    def _read(self) -> Episodes:
        require(self._log is not None, "Say what to train on: --env hopper, or --log FILE.")
        if isinstance(self._log, Episodes):
            return self._log
        if self._target is not None or self._deterministic:
            return read_log(self._log, **self._columns)
        return read_demonstrations(self._log, Layout(**self._columns))

    @refuses_when_read
    def train_dataloader(self) -> DataLoader[Any]:
        """It leaves out what is left after the last whole batch, which differs each epoch."""
        data = self.data
        steps = self._steps(data.episodes, slice(data.fitted.steps))
        if isinstance(steps.parts, Batch):
            steps.parts = steps.parts.for_training()
        sampler = ShuffledBatches(steps, self.batch_size, data.seed, self.running_trainer)
        # With no generator of its own, a loader would draw from the user's at each epoch.
        return DataLoader(
            steps,
            sampler=sampler,
            batch_size=None,
            collate_fn=_as_it_is,
            generator=torch.Generator(),
        )

    @refuses_when_read
    def val_dataloader(self) -> DataLoader[Any]:
        """The held-out steps, or all those of a log that the module was not fitted to."""
        data = self.data
        if self.task is None and self.is_new_to(self._module):
            return self._in_order(self._steps(data.episodes))
        fitted_to = getattr(self._module, "fitted_to", None) or {}
        if self.task is None and not _holds_out_the_same(data, fitted_to):
            data = data.split_by(fitted_to["seed"], fitted_to["whole_clusters"])
            require(
                _holds_out_the_same(data, fitted_to),
                "This log has the steps of the fit, but in another order or other episodes, so "
                "those that were held out cannot be found. Give it as it was, or give a new log.",
            )
        return self._in_order(self._steps(data.episodes, data.held_out))

    @refuses_when_read
    def test_dataloader(self) -> DataLoader[Any]:
        """An environment gives fresh episodes. A log has only those of validation."""
        if self.task is None:
            return self.val_dataloader()
        fresh = self.task.collect(self.sizes[1], derive_seed(self.seed, 2), self._workers)
        return self._in_order(self._steps(fresh))

    @refuses_when_read
    def predict_dataloader(self) -> DataLoader[Any]:
        """Every step of the log, in the order of its episodes."""
        return self._in_order(self._steps(self.data.as_given()))

    @property
    def running_trainer(self) -> Trainer | None:
        is_running = self.trainer is not None and self.trainer.state.status == "running"
        return self.trainer if is_running else None

    @property
    def _module(self) -> Any:
        return getattr(self.running_trainer, "lightning_module", None)

    def _steps(self, episodes: Episodes, rows: slice = slice(None)) -> Steps:
        """As our module's head takes them, or as raw pairs for any other use."""
        if hasattr(self._module, "encoded"):
            return Steps(self._module.encoded(episodes).select(rows))
        return Steps(tuple(part[rows] for part in raw_pairs(episodes)))

    def _in_order(self, steps: Steps) -> DataLoader[Any]:
        collate = _as_it_is if isinstance(steps.parts, Batch) else None
        size = max(self.batch_size, ROWS_AT_ONCE)
        return DataLoader(steps, batch_size=size, collate_fn=collate, generator=torch.Generator())

    def is_new_to(self, module: Any) -> bool:
        """Whether the module was fitted, but to other episodes than these."""
        fitted_to = getattr(module, "fitted_to", None)
        if fitted_to is None:
            return False
        if "sizes" in fitted_to:
            return not _agree(self.data.checksums(), fitted_to["sizes"])
        return not self._matches(fitted_to)

    def state_dict(self) -> dict[str, Any]:
        episodes = self.data.episodes
        digest = hashlib.sha256(f"{self.data.fitted_count} {float(self.data.gamma)}".encode())
        digest.update(episodes.offsets.astype("<i8").tobytes())
        sums = [float(episodes.rewards.sum())]
        if episodes.target_logp is not None:
            sums.append(float(np.exp(episodes.target_logp).sum()))
        return {
            "digest": digest.hexdigest(),
            "sums": sums,
            "sizes": self.data.checksums(),
            "held_out": self.data.checksums(self.data.held_out),
            "seed": int(self.data.seed),
            "whole_clusters": self._whole_clusters,
        }

    def _matches(self, saved: dict[str, Any]) -> bool:
        """Version 0.2 kept only the digest and the sums."""
        ours = self.state_dict()
        kept = [key for key in ("sums", "sizes", "held_out") if key in saved]
        return ours["digest"] == saved.get("digest") and all(
            _agree(ours[key], saved[key]) for key in kept
        )

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if not state_dict.get("whole_clusters") and self._has_clusters():
            self._split_by_episode()
        is_resuming = self.trainer is None or self.trainer.state.fn == "fit"
        require(
            self._matches(state_dict) or not is_resuming,
            "The checkpoint was trained on other episodes. Resume with the run's own settings.",
        )

    def _has_clusters(self) -> bool:
        origin = self.data.episodes.origin
        return origin is not None and origin.clusters is not None

    def _split_by_episode(self) -> None:
        """As version 0.2 did, so that its runs resume. The module has already taken its rows."""
        self._whole_clusters = False
        del self.data
        if self.trainer is not None:
            self.trainer.lightning_module.setup("fit")
