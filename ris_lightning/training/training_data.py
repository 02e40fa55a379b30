"""The episodes that a behavior policy is fitted and validated on."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ris_lightning.arrays import Array, derive_seed
from ris_lightning.case_weights import CaseWeights
from ris_lightning.envs.tasks import Task
from ris_lightning.envs.truth import TrueValue
from ris_lightning.episodes import Episodes, concatenate, with_origin
from ris_lightning.errors import require
from ris_lightning.origin import Origin
from ris_lightning.policies.base import Policy
from ris_lightning.policies.scoring import ScoredLog, score
from ris_lightning.scores import Scores
from ris_lightning.units import Units

VALIDATED_ONE_IN = 6  # as 80 are of 480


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
    counts: Array | None = None  # the log's own, since `episodes` has them split between the sides

    @classmethod
    def simulated(
        cls, task: Task, sizes: tuple[int, int], gamma: float, seed: int, truth: TrueValue,
        workers: int | None = 1,
    ) -> "TrainingData":  # fmt: skip
        count, validated = sizes
        fitted = task.collect(count, seed, workers)
        held_out = task.collect(validated, derive_seed(seed, 1), workers)
        return cls(
            episodes=concatenate([fitted, held_out]),
            fitted_count=count,
            reported=slice(count),
            gamma=gamma,
            seed=seed,
            target=task.target,
            behavior=task.behavior,
            truth=truth,
            horizon=task.horizon,
        )

    @classmethod
    def logged(
        cls, episodes: Episodes, gamma: float, seed: int, target: Policy | None = None,
        behavior: Policy | None = None, whole_clusters: bool = True,
    ) -> "TrainingData":  # fmt: skip
        size = len(episodes)
        require(
            CaseWeights.of(episodes).copies > 1,
            "Training holds episodes out for validation, so it needs two or more.",
        )
        if episodes.origin is None:  # so that a policy given row by row can follow the shuffle
            origin = Origin(shape=(size, episodes.steps), table_rows=episodes.steps)
            episodes = replace(episodes, origin=origin)
        units = Units.of(episodes, seed) if whole_clusters else Units(episodes.offsets, None, seed)
        if units.counts is not None:  # an episode is listed on each side that has copies of it
            held_out = units.held_out_copies(VALIDATED_ONE_IN)
            counts = np.r_[units.counts - held_out, held_out]
            order = np.flatnonzero(counts) % size
            both = with_origin(episodes.select(order), counts=counts[counts > 0])
            fitted = int(np.count_nonzero(counts[:size]))
            firsts = np.unique(order, return_index=True)[1]
            return cls(both, fitted, firsts, gamma, seed, target, behavior, counts=units.counts)
        order, count = units.validation_split(VALIDATED_ONE_IN)
        return cls(episodes.select(order), count, np.argsort(order), gamma, seed, target, behavior)

    def split_by(self, seed: int, whole_clusters: bool = True) -> "TrainingData":
        """The same log, with the episodes that another seed holds out."""
        split = self.logged(
            self.as_given(), self.gamma, seed, self.target, self.behavior, whole_clusters
        )
        return replace(split, horizon=self.horizon, deterministic=self.deterministic)

    def as_given(self) -> Episodes:
        """The episodes that are reported."""
        episodes = self.episodes.select(self.reported)
        return episodes if self.counts is None else with_origin(episodes, counts=self.counts)

    def checksums(self, rows: slice = slice(None)) -> list[float]:
        """Sums that tell these steps from others, in any order and despite rounding."""
        episodes = self.episodes
        weights = CaseWeights.of_steps(episodes).at(rows)
        return [
            float(weights.times(np.abs(part[rows]).T).sum(dtype=np.float64))
            for part in (episodes.actions, episodes.states, episodes.observations)
            if part is not None
        ]

    @property
    def held_out(self) -> slice:
        return slice(int(self.episodes.offsets[self.fitted_count]), None)

    @property
    def has_target(self) -> bool:
        """Without one there is nothing to estimate, and a fit is only a clone."""
        return self.episodes.target_logp is not None

    @cached_property
    def scored(self) -> ScoredLog:
        return self.scores_of(self.episodes)

    def scores_of(self, episodes: Episodes) -> ScoredLog:
        return score(episodes, self.target, self.behavior, self.deterministic)

    @cached_property
    def fitted(self) -> Episodes:
        return self.episodes.select(slice(self.fitted_count))

    @cached_property
    def fitted_target(self) -> Scores:
        return self.scores_of(self.fitted).target


class HoldsEpisodes:
    """A data module whose batches come from episodes."""

    @cached_property
    def data(self) -> TrainingData:
        raise NotImplementedError


def training_data(trainer: object) -> TrainingData | None:
    """None if the Trainer was given a user's own loaders."""
    datamodule = getattr(trainer, "datamodule", None)
    return datamodule.data if isinstance(datamodule, HoldsEpisodes) else None
