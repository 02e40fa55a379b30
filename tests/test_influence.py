"""Intervals without refits: each episode's influence, against leaving that episode out."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from scipy.special import expit

from ris_lightning import Episodes
from ris_lightning.estimators.contributions import linearise
from ris_lightning.estimators.importance import Outcomes, sums_of
from ris_lightning.estimators.uncertain import Sampling, Uncertain
from ris_lightning.models.behavior.choice import plain_model
from ris_lightning.units import Units
from support import ragged_logs, random_log


def numerical_influence(log, gamma, refit, nudge=1e-5):
    """The derivative of each estimate with respect to how often each episode counts."""
    outcomes, slopes = Outcomes(log, gamma), []
    for step in nudge * np.eye(len(log)):
        ends = [
            sums_of(
                outcomes, log.target_logp - refit(np.repeat(counts, log.lengths)), counts[None]
            ).estimates()
            for counts in (1 + step, 1 - step)
        ]
        slopes.append({name: (ends[0][name] - ends[1][name])[0] / (2 * nudge) for name in ends[0]})
    return {name: np.array([slope[name] for slope in slopes]) for name in slopes[0]}


@given(ragged_logs)
def test_influence_is_the_derivative_with_fixed_weights(log):
    found = linearise(Outcomes(log, 0.9), log.target_logp - log.behavior_logp)
    for name, expected in numerical_influence(log, 0.9, lambda _: log.behavior_logp).items():
        assert found[name].influence == pytest.approx(expected, rel=1e-4, abs=1e-5)


def test_influence_is_the_derivative_through_a_fit_by_counts():
    log = random_log([1, 2, 3, 4] * 10)
    fit = plain_model("counts", log).solve(log)
    found = linearise(Outcomes(log), log.target_logp - fit.log_prob(), fit.explained)
    for name, expected in numerical_influence(log, 1, fit.log_prob).items():
        assert found[name].influence == pytest.approx(expected, abs=1e-6)


def test_influence_is_the_derivative_through_a_logistic_fit():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 2))
    log = Episodes(
        offsets=np.arange(61), observations=x, rewards=x[:, 0] + rng.normal(size=60),
        actions=(rng.random(60) < expit(x[:, 0])).astype(int), target_logp=np.log([0.5] * 60),
    )  # fmt: skip
    fit = plain_model("linear", log).solve(log)
    found = linearise(Outcomes(log), log.target_logp - fit.log_prob(), fit.explained)
    expected = numerical_influence(log, 1, fit.log_prob, nudge=0.1)
    assert found["wis"].influence == pytest.approx(expected["wis"], abs=2e-3)


def independent(count, *bounds):
    return Sampling(Units(np.arange(count + 1)), *bounds)


def mean_of(values):
    return Uncertain(values.mean(), (values - values.mean()) / len(values), len(values))


def test_an_interval_leans_towards_the_skew_and_keeps_its_bounds():
    clicks = mean_of(1.0 * (np.arange(1000) < 3))
    low, high = independent(1000, (0, 1)).interval(clicks)
    assert low == 0 and high - 0.003 > 1.5 * 1.96 * independent(1000).standard_error(clicks)


def test_copies_in_a_cluster_count_once():
    values = np.random.default_rng(0).normal(size=40)
    copied = Sampling(Units(np.arange(201), np.arange(200) // 5)).standard_error(
        mean_of(np.repeat(values, 5))
    )
    assert copied == pytest.approx(values.std(ddof=1) / 40**0.5)


def test_what_two_estimates_share_cancels_in_their_difference():
    first = mean_of(np.random.default_rng(0).normal(size=40))
    difference = replace(first, value=first.value + 1) - first
    assert independent(40).interval(difference) == pytest.approx((1, 1))
