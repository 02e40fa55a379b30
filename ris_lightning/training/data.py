"""The episodes that a behavior policy is fitted and validated on."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from lightning.pytorch import Trainer
from torch import Tensor

from ris_lightning.arrays import Array, derive_seed
from ris_lightning.envs.tasks import Task, make_task
from ris_lightning.envs.truth import TrueValue
from ris_lightning.episodes import Episodes, concatenate, require_within_horizon
from ris_lightning.errors import require, require_between, require_whole
from ris_lightning.logs.reading import read_log
from ris_lightning.origin import Origin
from ris_lightning.policies.base import Policy
from ris_lightning.policies.opening import optional_policy
from ris_lightning.policies.scoring import ScoredLog, score
from ris_lightning.training.checkpoints import GuardedDataModule
from ris_lightning.units import Units, shuffled_rows

# A config may only name files. With a wider type, LightningCLI would read their text as YAML.
if TYPE_CHECKING:
    Log = Any
    GivenPolicy = Any
else:
    Log, GivenPolicy = str | list[str] | None, str | None

USUAL_EPISODES = 400
USUAL_VALIDATION_EPISODES = 80


@dataclass(frozen=True)
class TrainingData:
    episodes: Episodes  # those to fit, then those to validate on
    fitted_count: int
    reported: Array | slice  # a user's whole log in its own order, but no extra simulated episodes
    gamma: float
    seed: int
    target: Policy | None = None
    behavior: Policy | None = None
    truth: TrueValue | None = None  # for display alone
    deterministic: bool = False  # whether the target takes its likeliest action
    horizon: int | None = None

    @classmethod
    def simulated(
        cls, task: Task, sizes: tuple[int, int], gamma: float, seed: int, truth: TrueValue,
        workers: int | None = 1,
    ) -> "TrainingData":  # fmt: skip
        seeds = seed, derive_seed(seed, 1)
        batches = [task.collect(*pair, workers) for pair in zip(sizes, seeds, strict=True)]
        episodes, count = concatenate(batches), sizes[0]
        policies = task.target, task.behavior
        return cls(
            episodes, count, slice(count), gamma, seed, *policies, truth, False, task.horizon
        )

    @classmethod
    def logged(
        cls, episodes: Episodes, gamma: float, seed: int, target: Policy | None = None,
        behavior: Policy | None = None, whole_clusters: bool = True,
    ) -> "TrainingData":  # fmt: skip
        size = len(episodes)
        require(size > 1, "Training holds episodes out for validation, so it needs two or more.")
        if episodes.origin is None:  # so that a policy given row by row can follow the shuffle
            origin = Origin(shape=(size, episodes.steps), table_rows=episodes.steps)
            episodes = replace(episodes, origin=origin)
        units = Units.of(episodes, seed) if whole_clusters else Units(episodes.offsets, None, seed)
        order, count = units.validation_split(one_in=6)  # as 80 are of 480
        return cls(episodes.select(order), count, np.argsort(order), gamma, seed, target, behavior)

    @cached_property
    def scored(self) -> ScoredLog:
        return self.scores_of(self.episodes)

    def scores_of(self, episodes: Episodes) -> ScoredLog:
        return score(episodes, self.target, self.behavior, self.deterministic)

    @cached_property
    def fitted(self) -> Episodes:
        return self.episodes.select(slice(self.fitted_count))


def training_data(trainer: Trainer) -> TrainingData:
    datamodule = getattr(trainer, "datamodule", None)
    require(isinstance(datamodule, EpisodesDataModule), "Train with an EpisodesDataModule.")
    assert datamodule is not None
    data: TrainingData = datamodule.data
    return data


class _Batches:
    """Row numbers, in one endless epoch. The step decides the batch, so a run resumes exactly."""

    def __init__(self, rows: int, size: int, seed: int, trainer: Trainer | None) -> None:
        self.rows, self.size, self.seed, self.trainer = rows, min(size, rows), seed, trainer

    def __iter__(self) -> Iterator[Tensor]:
        trainer = self.trainer
        done = trainer.global_step * trainer.accumulate_grad_batches if trainer else 0
        per_shuffle = self.rows // self.size
        first, skip = divmod(done, per_shuffle)
        for shuffle in count(first):
            order = shuffled_rows(self.rows, self.seed, shuffle)
            yield from torch.from_numpy(order).split(self.size)[skip:per_shuffle]
            skip = 0


class EpisodesDataModule(GuardedDataModule):
    """Supplies episodes from an environment or from a log.

    Args:
        env: A preset, or a Gymnasium id if both policies are given.
        log: In place of env: files, a data frame or Episodes. A sixth of its episodes is held out
            for validation.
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
        require(not (env and logged), "Give --env or a log, not both.")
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
        self._log, self._deterministic, self._horizon = log, target_deterministic, horizon
        self._whole_clusters = True
        self._columns: dict[str, Any] = columns or {}
        self.gamma, self.seed, self.batch_size, self._workers = gamma, seed, batch_size, workers
        self.sizes, self._truth_episodes = (episodes, validation_episodes), truth_episodes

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
        if self.task is not None:
            data = TrainingData.simulated(
                self.task, self.sizes, self.gamma, self.seed, self.truth(), self._workers
            )
        else:
            require(self._log is not None, "Say what to train on: --env hopper, or --log FILE.")
            policies = self._target, self._behavior
            given = self._log
            episodes = given if isinstance(given, Episodes) else read_log(given, **self._columns)
            require_within_horizon(episodes, self._horizon)
            log = score(episodes, *policies, self._deterministic)
            data = TrainingData.logged(
                log.episodes, self.gamma, self.seed, *policies, self._whole_clusters
            )
            data = replace(data, horizon=self._horizon)
        return replace(data, deterministic=self._deterministic)

    def train_dataloader(self) -> _Batches:
        return _Batches(self.data.fitted.steps, self.batch_size, self.data.seed, self.trainer)

    def state_dict(self) -> dict[str, Any]:
        episodes = self.data.episodes
        digest = hashlib.sha256(f"{self.data.fitted_count} {float(self.data.gamma)}".encode())
        digest.update(episodes.offsets.astype("<i8").tobytes())
        sums = [float(np.exp(c).sum()) for c in (episodes.target_logp,) if c is not None]
        return {
            "digest": digest.hexdigest(),
            "sums": [float(episodes.rewards.sum()), *sums],
            "whole_clusters": self._whole_clusters,
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if not state_dict.get("whole_clusters") and self._has_clusters():
            self._split_by_episode()
        ours = self.state_dict()
        require(
            ours["digest"] == state_dict["digest"]
            and np.allclose(ours["sums"], state_dict["sums"], 1e-9),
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
