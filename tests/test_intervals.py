import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from ris_lightning import evaluate, read_log
from ris_lightning.envs.tasks import make_task
from ris_lightning.estimators.uncertain import Sampling, Uncertain
from ris_lightning.units import Units
from support import random_log


def width(estimate):
    return estimate.high - estimate.low


def test_resamples_come_in_complementary_halves():
    counts = np.vstack(list(Units(np.arange(12)).halves(20, pairs_at_once=3)))
    assert counts.shape == (20, 11)
    assert (counts[::2] + counts[1::2] == 1).all()
    assert set(counts.sum(axis=1)) == {5, 6}


@pytest.mark.slow
def test_on_policy_the_interval_is_students():
    log = random_log([3] * 200)
    found = evaluate(replace(log, target_logp=log.behavior_logp), resamples=20_000)
    expected = stats.ttest_1samp(log.returns(), 0).confidence_interval()
    assert width(found.estimates["ois"]["is"]) == pytest.approx(np.ptp(expected), rel=0.03)


def test_refitting_gives_the_stratified_standard_error():
    # With one state, RIS is a stratified mean, whose variance has a closed form.
    rng = np.random.default_rng(0)
    actions = rng.integers(2, size=2000)
    rewards, target = 10.0 * actions + rng.normal(size=2000), np.array([0.2, 0.8])
    log = {"episode": np.arange(2000), "action": actions, "reward": rewards}
    found = evaluate({**log, "target_prob": target[actions]}, resamples=4000).estimates["ris"]["is"]
    error = math.hypot(*(target[a] * stats.sem(rewards[actions == a]) for a in (0, 1)))
    assert width(found) == pytest.approx(2 * 1.96 * error, rel=0.05)


def test_refitting_narrows_the_interval_on_gridworld():
    found = evaluate(make_task("gridworld").collect(1000, seed=1)).estimates
    assert width(found["ris"]["is"]) < 0.6 * width(found["ois"]["is"])


@pytest.mark.slow
def test_the_recommended_interval_covers_the_truth_on_singlepath():
    task = make_task("singlepath")
    found = [evaluate(task.collect(300, seed), resamples=60).recommended for seed in range(150)]
    assert 0.9 <= np.mean([best.low <= 2 <= best.high for best in found]) <= 0.99


def test_there_is_no_interval_when_many_resamples_are_undefined():
    found = Uncertain(1.0, np.ones(50), 50, np.array([1.0, np.nan, 1.1, 0.9] * 10))
    assert np.isnan(Sampling(Units(np.arange(51))).interval(found)).all()


def test_a_seed_fixes_the_intervals_and_leaves_the_estimates_alone():
    log = random_log([3] * 50)
    first, again, other = (evaluate(log, seed=seed).recommended for seed in (1, 1, 2))
    assert first == again
    assert first.value == other.value and first.low != other.low


def test_only_a_fit_whose_form_we_chose_allows_for_the_terms_that_it_may_miss():
    rng = np.random.default_rng(0)
    feature = rng.normal(size=3000)
    chances = 1 / (1 + np.exp(-feature / 2))
    actions = 1 * (rng.random(3000) < chances)
    table = {"obs_0": feature, "action": actions, "reward": rng.normal(feature + actions)}
    table |= {"target_prob": np.where(actions, 0.8, 0.2)}
    table |= {"behavior_prob": np.where(actions, chances, 1 - chances)}
    log = read_log(table, one_step=True)
    ours, named = (evaluate(log, fit=fit, q_fit="none") for fit in (None, "linear"))
    for weights, factor in (("ris", 1.15), ("ois", 1)):
        first, second = (report.estimates[weights]["wis"] for report in (ours, named))
        assert first.value == pytest.approx(second.value)
        assert width(first) == pytest.approx(factor * width(second), rel=1e-4)


def test_a_difference_keeps_the_allowance_for_missed_terms():
    sampling, noise = Sampling(Units(np.arange(101))), np.tile([-0.01, 0.01], 50)
    plain, logged = Uncertain(1.0, noise, 100), Uncertain(0.0, noise / 2, 100)
    widened = replace(plain, widening=1.15)
    expected = 1.15 * np.array(sampling.margins(plain - logged))
    assert sampling.margins(widened - logged) == pytest.approx(expected)
    assert sampling.margins(logged - widened) == pytest.approx(expected)
