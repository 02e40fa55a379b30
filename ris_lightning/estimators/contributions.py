"""Each episode's contribution to an estimate. Times their case weights, they add up to it.

An estimate is a sum of terms c_it, each carrying the weight w_it. Episode i contributes Σ_t c_it,
and the derivative with respect to log ρ_it is Σ_{t' ≥ t} c_it'. A normalised estimator is made
linear around the sums of the whole log, so that a contribution, centred, is an influence.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array, safe_log
from ris_lightning.episodes import Episodes, is_sequential, sums_to_go
from ris_lightning.estimators.importance import Outcomes, sums_of
from ris_lightning.estimators.sums import Sums
from ris_lightning.estimators.weights import step_log_weights

Projection = Callable[[Array], Array]  # a fit's `explained`


class Contribution(NamedTuple):
    estimator: str
    of_episodes: Array  # (m,)
    slopes: Callable[[], Array]  # (N,) the derivative in each log ρ_it, until the next is made


class Linearised(NamedTuple):
    value: float
    influence: Array  # (m,) centred. The squares sum to the variance


def linearise(
    outcomes: Outcomes, log_ratios: Array, explained: Projection | None = None
) -> dict[str, Linearised]:
    """Every estimator, with each episode's influence on it.

    If the ratios' denominator is fitted by maximum likelihood, the part that its scores explain
    cancels, and is taken out.
    """
    episodes = outcomes.episodes
    totals = sums_of(outcomes, log_ratios)
    cases = outcomes.case_weights
    influences = {}
    with np.errstate(over="ignore", invalid="ignore"):
        for name, influence, slopes in contributions(outcomes, log_ratios, totals):
            if explained is not None:
                influence -= _by_episode(episodes, explained(slopes()))
            influences[name] = cases.influence(influence - cases.mean(influence))
    if not is_sequential(episodes):
        influences |= {"is": influences["pdis"], "wis": influences["wpdis"]}
    estimates = totals.estimates()
    return {name: Linearised(float(estimates[name][0]), influences[name]) for name in estimates}


def contributions(outcomes: Outcomes, log_ratios: Array, totals: Sums) -> Iterator[Contribution]:
    """Those of any batch of a log, given the `totals` of the whole log.

    Over one step, `is` and `wis` are left out, since they equal `pdis` and `wpdis`.
    """
    episodes = outcomes.episodes
    lasts = episodes.offsets[1:] - 1
    count = float(totals.episodes[0])
    estimates = {name: values[0] for name, values in totals.estimates().items()}
    log_mass = totals.log_mass[0]
    shares = step_log_weights(outcomes.blocks, log_ratios)
    final = shares[lasts]
    shares -= _at_steps(episodes, log_mass)
    np.exp(shares, out=shares)  # w_it / Σ_j w_jt

    if len(log_mass) > 1:
        terms = np.exp(final) * outcomes.returns / count
        yield Contribution("is", terms.copy(), partial(np.repeat, terms, episodes.lengths))
        terms = np.exp(final - log_mass[-1]) * (outcomes.returns - estimates["wis"])
        total = terms + estimates["wis"] / count
        yield Contribution("wis", total, partial(np.repeat, terms, episodes.lengths))

    scale = totals.discounts * np.exp(np.where(log_mass < np.inf, log_mass, 0)) / count
    step_means = totals.step_means[:, 0]
    for (name, earned, start), means in zip(earnings(outcomes), step_means, strict=True):
        terms = earned * shares
        terms *= _at_steps(episodes, scale)
        total = _by_episode(episodes, terms) + start / count
        yield Contribution(name, total, partial(sums_to_go, episodes, terms))

        np.subtract(earned, _at_steps(episodes, means), out=terms)
        terms *= shares
        if outcomes.gamma < 1:
            terms *= _at_steps(episodes, totals.discounts)
        discounted_means = means * totals.discounts
        if episodes.lengths.min() < len(means):
            terms[lasts] -= _after_the_end(final, episodes.lengths, discounted_means, log_mass)
        total = _by_episode(episodes, terms) + (start + discounted_means.sum()) / count
        yield Contribution(f"w{name}", total, partial(sums_to_go, episodes, terms))


def _at_steps(episodes: Episodes, by_time: Array) -> Array:
    return by_time[episodes.times] if is_sequential(episodes) else by_time[:1]


def _by_episode(episodes: Episodes, values: Array) -> Array:
    return np.add.reduceat(values, episodes.offsets[:-1]) if is_sequential(episodes) else values


def earnings(outcomes: Outcomes) -> Iterator[tuple[str, Array, Array | float]]:
    """Each plain estimator, what it weights at each step, and what it adds to each episode."""
    episodes = outcomes.episodes
    yield "pdis", episodes.rewards, 0.0
    if episodes.v is not None and outcomes.first_values is not None:
        yield "dr", residuals_of(episodes, outcomes.gamma), outcomes.first_values


def residuals_of(episodes: Episodes, gamma: float) -> Array:
    """(N,) r + γ v′ − q"""
    assert episodes.v is not None
    residuals = np.roll(episodes.v, -1)
    residuals[episodes.offsets[1:] - 1] = 0
    residuals *= gamma
    residuals += episodes.rewards
    residuals -= episodes.q
    return residuals


def _after_the_end(final: Array, lengths: Array, means: Array, log_mass: Array) -> Array:
    """Σ_{t ≥ T_i} means_t w_i,last / Σ_j w_jt: a finished episode stays in the later sums."""
    total = np.zeros(len(final))
    for sign in (1, -1):
        logs = safe_log((sign * means).clip(min=0)) - log_mass
        tails = np.r_[np.logaddexp.accumulate(logs[::-1])[::-1], -np.inf]
        total += sign * np.exp(final + tails[lengths])
    return total
