"""Whether the log holds what the target does. If so, the step ratio averages 1 in every slice."""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.checks.base import CAUTION, UNRELIABLE, Finding, failed, passed
from ris_lightning.checks.slices import Slice, SliceSearch
from ris_lightning.episodes import Episodes
from ris_lightning.estimators.diagnostics import EpisodeWeights
from ris_lightning.models.behavior.base import BehaviorFit
from ris_lightning.models.behavior.counts import CountFit
from ris_lightning.models.variables import Variables
from ris_lightning.thresholds import (
    BEYOND_CHANCE,
    LARGE_SHARE,
    MIN_SAMPLE,
    MOST_SHARE,
    NEGLIGIBLE_SHIFT,
    NOTICEABLE_SHARE,
    ROUNDING,
)

LARGEST_LOG_RATIO = 50
REMEDY = "Let the target do as the behavior policy does there, or log those actions."


def reachable_steps(episodes: Episodes, log_ratios: Array, early: Array | None) -> Array | None:
    """(N,) the early steps that follow no action which the target rules out; None for all."""
    ruled_out = log_ratios == -np.inf
    ruled_out[episodes.offsets[1:] - 1] = False
    if not ruled_out.any():
        return early
    before = ruled_out.cumsum() - ruled_out
    reachable = before == np.repeat(before[episodes.offsets[:-1]], episodes.lengths)
    return reachable if early is None else reachable & early


def step_ratios(log_ratios: Array) -> Array:
    """(N,) capped, so that their squares cannot overflow."""
    return np.exp(log_ratios.clip(max=LARGEST_LOG_RATIO))


def mean_beyond_chance(total: float, variance: float, steps: float) -> float:
    """Of the shortfalls, or else 0."""
    is_sure = abs(total) > max(ROUNDING * steps, BEYOND_CHANCE * math.sqrt(variance))
    return total / steps if is_sure else 0.0


class OverlapSummary(ABC):
    """What the check reads, whether of a log that is held whole or of its batches' sums."""

    weights: EpisodeWeights
    steps: float  # that matter

    @property
    @abstractmethod
    def by_counts(self) -> bool: ...

    @property
    @abstractmethod
    def episode_length(self) -> float:
        """In steps that matter, on average."""

    @property
    @abstractmethod
    def mean_shortfall(self) -> float:
        """The target's probability, at each step, on actions that the log lacks; 0 if by chance.

        It is negative if the target agrees with the log more often than the fit allows.
        """

    @abstractmethod
    def hole(self) -> Slice | None: ...

    @abstractmethod
    def rare_share(self) -> float:
        """The target's probability, at each step, on actions that their context seldom has."""

    def touched(self, step_share: float) -> float:
        """The chance that an episode of mean length meets what this share of the steps do."""
        return 1 - (1 - min(max(step_share, 0), 1)) ** self.episode_length

    @property
    def lacks_actions(self) -> bool:
        return self.touched(self.mean_shortfall) > NOTICEABLE_SHARE

    @property
    def harmless_share(self) -> float:
        """A large log has a small standard error, which a small hole can exceed."""
        ess = max(self.weights.diagnostics.ess, 1)
        return min(NOTICEABLE_SHARE, NEGLIGIBLE_SHIFT / math.sqrt(ess))

    @property
    def agrees_too_often(self) -> bool:
        return -self.mean_shortfall > self.harmless_share


class Overlap(OverlapSummary):
    """The step ratios at the steps that matter: those that count, and that the target can reach.

    log_ratios    (N,) of the two policies alone
    judged_steps  how many of an episode's first steps count, given the discount
    """

    def __init__(
        self,
        log_ratios: Array,
        weights: EpisodeWeights,
        fit: BehaviorFit | None,
        variables: Variables,
        judged_steps: int,
    ) -> None:
        self.log_ratios = log_ratios
        self.weights = weights
        self.fit = fit
        self.variables = variables
        episodes = variables.episodes
        self.early = None  # (N,) marks the steps that count, unless all do
        if judged_steps < episodes.lengths.max():
            self.early = episodes.times < judged_steps
        self.relevant = self._reachable()
        self.cases = cases = variables.units.step_weights
        self.steps = cases.total if self.relevant is None else cases.sum(self.relevant)

    def _reachable(self) -> Array | None:
        reachable = reachable_steps(self.variables.episodes, self.log_ratios, self.early)
        if reachable is self.early or not isinstance(self.fit, CountFit):
            return reachable
        contexts = self.fit.contexts  # its ratios average exactly 1 only over whole contexts
        return (np.bincount(contexts, reachable) > 0)[contexts]

    def shortfalls(self, among: Array | None) -> Array:
        """(N,) 1 less each ratio, or 0 at a step that is not among these."""
        shortfalls = 1 - step_ratios(self.log_ratios)
        return shortfalls if among is None else shortfalls * among

    @cached_property
    def mean_shortfall(self) -> float:
        if self.weights.collapsed and not self.by_counts:
            return 0.0
        shortfalls = self.shortfalls(self.relevant)
        total = float(self.cases.sum(shortfalls))
        if abs(mean := total / self.steps) <= ROUNDING:
            return 0.0
        if isinstance(self.fit, CountFit):  # only a target that looks further varies in a cell
            noise = self.cases.within_groups(self.fit.cells, shortfalls)
        else:
            noise = shortfalls - mean * (1 if self.relevant is None else self.relevant)
        variance = self.cases.times(noise) @ noise * self.variables.units.design_effect(noise[None])
        return mean_beyond_chance(total, variance, self.steps)

    @property
    def by_counts(self) -> bool:
        return isinstance(self.fit, CountFit)

    @property
    def episode_length(self) -> float:
        steps = self.steps if self.early is None else min(self.steps, self.cases.sum(self.early))
        return float(steps / self.variables.units.weights.total)

    def hole(self) -> Slice | None:
        """All early steps can show one, which stands if it is as deep where the target goes."""
        by_counts = self.by_counts
        if self.weights.diagnostics.ess == 0 or (by_counts and self.mean_shortfall <= 0):
            return None
        if not by_counts and self.relevant is not self.early:
            assert self.relevant is not None
            hole = self._worst_among(self.early)
            if hole is None:
                return None
            reached = hole.inside(self.variables.episodes) & self.relevant
            steps = self.cases.sum(reached)
            shortfall = self.cases.sum(self.shortfalls(reached))
            if steps and shortfall / steps > MOST_SHARE * hole.shortfall / hole.steps:
                return hole._replace(steps=steps, shortfall=shortfall)
        return self._worst_among(self.relevant)

    def _worst_among(self, steps: Array | None) -> Slice | None:
        return SliceSearch(self.variables, self.shortfalls(steps), steps).worst()

    def rare_share(self) -> float:
        if not isinstance(self.fit, CountFit):
            return 0.0
        rare = self.fit.rare_steps(MIN_SAMPLE)
        if self.relevant is not None:
            rare &= self.relevant
        return min(float(self.cases.at(rare).sum(np.exp(self.log_ratios[rare]))) / self.steps, 1)


def check_overlap(overlap: OverlapSummary) -> Finding:
    missing = overlap.mean_shortfall
    hole = overlap.hole()
    where = f" The gap is clearest where {hole.where}." if hole else ""
    if overlap.lacks_actions and overlap.by_counts:
        touched = overlap.touched(missing)
        return failed(
            UNRELIABLE if touched > LARGE_SHARE else CAUTION,
            f"The counts are sparse: {missing:.1%} of the target's probability at each step is on "
            f"actions that the log lacks in that state, which touches about {touched:.0%} of its "
            f"episodes.{where} Log more, merge states, or shorten the history.",
        )
    if overlap.lacks_actions:
        return failed(
            UNRELIABLE if missing > LARGE_SHARE else CAUTION,
            f"The mean step ratio is {1 - missing:.3f}, not 1: the target takes actions that the "
            f"log lacks, or the probabilities are wrong.{where} {REMEDY}",
        )
    if hole and overlap.touched(hole.shortfall / overlap.steps) > overlap.harmless_share:
        return failed(
            UNRELIABLE if hole.shortfall / overlap.steps > LARGE_SHARE else CAUTION,
            f"There is a hole in the overlap where {hole.where}: in those "
            f"{hole.steps / overlap.steps:.1%} of the steps, the log lacks about "
            f"{hole.shortfall / hole.steps:.0%} of what the target would do. {REMEDY}",
        )
    if overlap.agrees_too_often:
        return failed(
            CAUTION,
            f"The mean step ratio is {1 - missing:.3f}, not 1: the target agrees with the "
            "log more often than the behavior probabilities allow. Add what both see with --obs. "
            "If the target copies the logged action in some rows, add a column that marks them.",
        )
    if overlap.touched(share := overlap.rare_share()) > LARGE_SHARE:
        return failed(
            CAUTION,
            f"The counts are sparse: {share:.1%} of the target's probability at each step is on "
            f"actions logged under {MIN_SAMPLE} times in that state. Log more, or merge states.",
        )
    return passed("The log holds the target's actions in every slice tried.")
