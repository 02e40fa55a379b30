"""How far a set of importance weights can be trusted."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.case_weights import CaseWeights
from ris_lightning.estimators.blocks import Block
from ris_lightning.estimators.weights import (
    LOWEST_SHIFT,
    episode_log_weights,
    hold_last,
    scaled_weights,
)
from ris_lightning.thresholds import MIN_SAMPLE

FEWEST_TAIL_WEIGHTS = 5
MOST_TAIL_WEIGHTS = 50_000  # only counts make a log large enough for more


@dataclass(frozen=True)
class Diagnostics:
    ess: float  # effective sample size of the episode weights
    pareto_k: float  # NaN where the tail is too short or too flat to fit
    log_mean_weight: float  # 0 in expectation under the true behavior policy
    mean_step_ratio: float  # 1 in expectation, likewise


class EpisodeWeights(NamedTuple):
    logs: Array  # (m,) of the importance weights, times any sampling weights
    diagnostics: Diagnostics
    cases: CaseWeights

    @classmethod
    def of(
        cls, offsets: Array, log_ratios: Array, cases: CaseWeights | None = None
    ) -> "EpisodeWeights":
        cases = cases or CaseWeights(len(offsets) - 1)
        logs = episode_log_weights(offsets, log_ratios)
        with np.errstate(over="ignore"):
            mean_step_ratio = float(cases.repeated(np.diff(offsets)).mean(np.exp(log_ratios)))
        return cls(cases.log_sampling(logs), _diagnostics(logs, cases, mean_step_ratio), cases)

    @property
    def copies(self) -> CaseWeights:
        return self.cases.unweighted

    @property
    def collapsed(self) -> bool:
        return self.diagnostics.ess < MIN_SAMPLE


def diagnose(offsets: Array, log_ratios: Array, cases: CaseWeights | None = None) -> Diagnostics:
    return EpisodeWeights.of(offsets, log_ratios, cases).diagnostics


def _diagnostics(log_weights: Array, cases: CaseWeights, mean_step_ratio: float) -> Diagnostics:
    """The tail is the importance weights' own. Sampling weights are known, and come in strata."""
    largest = float(log_weights.max())
    if largest == -math.inf:
        return Diagnostics(0.0, math.nan, -math.inf, mean_step_ratio)
    weights = np.exp(log_weights - largest)
    parts = cases.influence(weights)
    ess = float(cases.sum(weights) ** 2 / (parts @ parts))
    log_mean = largest + math.log(cases.mean(weights))
    return Diagnostics(ess, pareto_k(weights, cases), log_mean, mean_step_ratio)


def _largest(values: Array, copies: CaseWeights, size: int) -> Array:
    """So many of the copies' values, in rising order."""
    if copies.counts is None:
        return np.sort(np.partition(values, -size)[-size:])
    order = np.argsort(-values)
    taken = np.diff(copies.counts[order].cumsum().clip(max=size), prepend=0)
    return np.repeat(values[order], taken)[::-1]


def tail_size(episodes: int) -> int:
    return math.ceil(min(episodes / 5, 3 * math.sqrt(episodes), MOST_TAIL_WEIGHTS))


def pareto_k(weights: Array, copies: CaseWeights | None = None) -> float:
    """The shape of a generalised Pareto fit to the largest weights.

    This is Zhang and Stephens's (2009) posterior mean, with the tail length and the weak prior of
    Pareto-smoothed importance sampling (Vehtari et al.).
    """
    copies = copies or CaseWeights(len(weights))
    size = tail_size(copies.copies)
    if size < FEWEST_TAIL_WEIGHTS:
        return math.nan
    cutoff, *tail = _largest(weights, copies, size + 1)
    excess = np.array(tail) - cutoff
    excess = excess[excess > 1e-9 * cutoff + 1e-290]  # ties, up to rounding, are not in the tail
    count = len(excess)
    if count < FEWEST_TAIL_WEIGHTS:
        return math.nan
    points = 30 + math.isqrt(count)
    quartile = excess[int(count / 4 + 0.5) - 1]
    grid = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    grid = grid[np.abs(grid) * excess[-1] > 1e-12]  # the likelihood at 0 is only a limit
    shapes = np.log1p(-grid[:, None] * excess).mean(axis=1)
    log_likelihood = count * (np.log(-grid / shapes) - shapes - 1)
    theta = np.average(grid, weights=np.exp(log_likelihood - log_likelihood.max()))
    shape = float(np.log1p(-theta * excess).mean())
    return (count * shape + 10 * 0.5) / (count + 10)


def hill_index(weights: EpisodeWeights) -> float:
    """Hill's estimate of the same shape: how far the largest log weights exceed the next."""
    positive = weights.copies.count(weights.logs > -np.inf)
    logs = weights.logs - weights.cases.log_sampling(np.zeros(len(weights.logs)))
    top = _largest(logs, weights.copies, min(tail_size(positive) + 1, positive))
    return float(top[1:].mean() - top[0])


def pareto_k_limit(episodes: int) -> float:
    """The largest k at which this many weights give a trustworthy mean."""
    return min(1 - 1 / math.log10(max(episodes, 2)), 0.7)


def pareto_k_ceiling(episodes: int) -> float:
    """Two standard errors above 1, where a tail is so heavy that it has no mean."""
    return 1 + 2 * 2 / math.sqrt(tail_size(episodes))


def ess_by_step(blocks: list[Block], log_ratios: Array, cases: CaseWeights) -> Array:
    """(longest episode,) effective sample size of w_t."""
    total = squares = np.zeros(1)
    shift = np.array([LOWEST_SHIFT])
    for block in blocks:
        weights, own_shift = scaled_weights(block, log_ratios)
        earlier_shift = hold_last(shift, block.width)
        shift = np.maximum(earlier_shift, own_shift)
        earlier = np.exp(earlier_shift - shift)
        weights *= np.exp(own_shift - shift)
        own = cases.at(block.episodes)
        total = hold_last(total, block.width) * earlier + own.sum(weights.T)
        squares = hold_last(squares, block.width) * earlier**2
        squares += np.square(own.influence(weights.T)).sum(axis=1)
    return np.divide(total**2, squares, out=np.zeros_like(total), where=squares > 0)
