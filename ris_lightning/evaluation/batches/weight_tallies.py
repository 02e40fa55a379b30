"""What the checks of the weights and of the fit need from a batch."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from ris_lightning.arrays import Array
from ris_lightning.case_weights import CaseWeights
from ris_lightning.checks.estimate import Events
from ris_lightning.estimators.diagnostics import Diagnostics, EpisodeWeights, pareto_k, tail_size
from ris_lightning.models.refits.design_effect import DesignEffects
from ris_lightning.tallies import Extremes, Largest, Tally


@dataclass(frozen=True, eq=False)
class WeightTally:
    log_sums: Array  # of the weights and of their squares, with any sampling weights
    positive: int
    largest: Largest  # of the importance weights' own logarithms

    @classmethod
    def of(cls, logs: Array, cases: CaseWeights, episodes: int) -> "WeightTally":
        """The whole log has so many episodes."""
        is_positive = logs > -np.inf
        weighted = cases.log_sampling(logs)[is_positive]
        log_sums = (
            logsumexp([weighted, 2 * weighted], axis=1) if len(weighted) else np.full(2, -np.inf)
        )
        return cls(log_sums, len(weighted), Largest.of(logs[is_positive], tail_size(episodes) + 1))

    def __add__(self, other: "WeightTally") -> "WeightTally":
        log_sums = np.logaddexp(self.log_sums, other.log_sums)
        return WeightTally(log_sums, self.positive + other.positive, self.largest + other.largest)

    def weights(self, episodes: int, total: float, mean_step_ratio: float) -> EpisodeWeights:
        """The tail is exact. Two counted rows stand for the other weights, and for those of 0."""
        tail = self.largest.values
        logs = np.r_[tail, tail.min(initial=np.inf), -np.inf]
        counts = np.r_[
            np.ones(len(tail), np.int64), self.positive - len(tail), episodes - self.positive
        ]
        logs = logs[counts > 0]
        copies = CaseWeights(len(logs), counts[counts > 0])
        diagnostics = Diagnostics(0.0, math.nan, -math.inf, mean_step_ratio)
        if self.positive:
            log_sum, log_squares = self.log_sums.tolist()
            k = pareto_k(np.exp(logs - logs.max()), copies)
            ess = math.exp(2 * log_sum - log_squares)
            diagnostics = Diagnostics(ess, k, log_sum - math.log(total), mean_step_ratio)
        return EpisodeWeights(logs, diagnostics, copies)


@dataclass(frozen=True, eq=False)
class EventTally(Tally):
    """Of the episodes that have any weight."""

    returns: Extremes
    weighted_powers: Array  # the second and the fourth, of weight × (return − their usual mean)
    plain_powers: Array  # from 0 to 4, of the same deviations

    @classmethod
    def of(cls, returns: Array, weights: Array, usual: float) -> "EventTally":
        deviations = returns[weights > 0] - usual
        squares = np.square(weights[weights > 0] * deviations)
        plain = deviations**2
        powers = len(plain), deviations.sum(), plain.sum(), plain @ deviations, plain @ plain
        weighted = np.array([squares.sum(), squares @ squares])
        return cls(Extremes.of(returns[weights > 0]), weighted, np.array(powers))

    def events(self) -> Events:
        count, *sums = self.plain_powers
        mean, second, third, fourth = (own / count for own in sums)
        variance = second - mean**2
        fourth += -4 * mean * third + 6 * mean**2 * second - 3 * mean**4
        squares, fourths = self.weighted_powers.tolist()
        is_constant = self.returns.least == self.returns.most
        return Events(
            int(count),
            is_constant,
            squares * squares / (fourths or 1),
            count * variance**2 / (fourth or 1),
        )


@dataclass(frozen=True, eq=False)
class GainTally(Tally):
    """A fit's log-likelihood, less that of some given probabilities."""

    total: float
    design_effects: DesignEffects

    @classmethod
    def of(cls, gains: Array, cases: CaseWeights, clusters: Array | None) -> "GainTally":
        """Both are (N,). `clusters` has small codes, each of which holds whole clusters."""
        effects = DesignEffects.without_clusters(cases.values)
        if clusters is not None:
            effects = DesignEffects.with_clusters(cases.values, clusters, gains)
        return cls(float(cases.sum(gains)), effects)

    @property
    def evidence(self) -> float:
        """The total, less what clusters take away."""
        if not math.isfinite(self.total):
            return self.total
        return self.total / self.design_effects.of_clusters
