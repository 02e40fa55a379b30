"""The importance-sampling estimators on a log, for any weights. `sums.py` has their equations."""

from functools import reduce
from operator import add

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.case_weights import CaseWeights
from ris_lightning.episodes import Episodes
from ris_lightning.estimators.blocks import split_into_blocks
from ris_lightning.estimators.sums import Sums
from ris_lightning.estimators.weights import scaled_weights


class Outcomes:
    """What the episodes earned, laid out once for any number of weightings."""

    def __init__(
        self, episodes: Episodes, gamma: float = 1.0, case_weights: CaseWeights | None = None
    ) -> None:
        self.episodes = episodes
        self.gamma = gamma
        self.case_weights = case_weights or CaseWeights.of(episodes)
        self.blocks = split_into_blocks(episodes.offsets)
        self.first_values = None if episodes.v is None else episodes.v[episodes.offsets[:-1]]
        self.returns = np.empty(len(episodes))
        self.terms: list[list[Array]] = []  # for each block: r and, with a Q function, δ
        discounts = gamma ** np.arange(self.blocks[-1].width, dtype=np.float64)
        for block in self.blocks:
            rewards = block.of(episodes.rewards)
            self.returns[block.episodes] = rewards @ discounts[: block.width]
            self.terms.append([rewards])
            if episodes.q is not None and episodes.v is not None:
                residuals = rewards - block.of(episodes.q)
                residuals[:, :-1] += gamma * block.of(episodes.v)[:, 1:]
                self.terms[-1].append(residuals)


def sums_of(
    outcomes: Outcomes,
    log_ratios: Array,
    counts: Array | None = None,
    factors: list[Array] | None = None,
) -> Sums:
    """The sums of a log, or of each of its resamples.

    log_ratios  (N,) log ρ_it
    counts      (rows, m) the weight of each episode in each resample; by default, its case weight
    factors     for each block, (width, rows, episodes) multiples of the weights. They then take
                the place of the counts in every weighted sum
    """
    if counts is None:
        counts = outcomes.case_weights.values[None]
    blocks = (
        _block_sums(outcomes, place, log_ratios, counts, factors[place] if factors else None)
        for place in range(len(outcomes.blocks))
    )
    return reduce(add, blocks)


def _block_sums(
    outcomes: Outcomes, place: int, log_ratios: Array, counts: Array, factors: Array | None
) -> Sums:
    block = outcomes.blocks[place]
    counts = counts[:, block.episodes]
    weights, shift = scaled_weights(block, log_ratios)
    parts = [weights, *(weights * term for term in outcomes.terms[place])]
    if factors is None:
        last_factors = counts
        totals = np.array([counts @ values for values in parts])
    else:
        last_factors = factors[-1]
        totals = (factors @ np.ascontiguousarray(np.transpose(parts))).T
    first_values = np.zeros(len(counts))
    if outcomes.first_values is not None:
        first_values = counts @ outcomes.first_values[block.episodes]
    returns = last_factors @ (weights[:, -1] * outcomes.returns[block.episodes])
    episodes = counts.sum(axis=1)
    return Sums(outcomes.gamma, shift, episodes, totals[0], totals[1:], returns, first_values)


def estimate(outcomes: Outcomes, log_ratios: Array) -> dict[str, float]:
    """Each estimator on the episodes as they are."""
    estimates = sums_of(outcomes, log_ratios).estimates()
    return {name: float(values[0]) for name, values in estimates.items()}
