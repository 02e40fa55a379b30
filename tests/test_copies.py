"""A feature that copies the reward, and a target that copies the logged action."""

import numpy as np
import pytest

from ris_lightning import evaluate, read_log
from small_worlds import bandit, by_user, check


@pytest.mark.parametrize(
    "copy", [lambda r, _: r, lambda r, noise: 5 * r + noise, lambda r, _: np.exp(r)]
)
def test_the_reward_among_the_features_is_named(copy):
    table, _ = bandit()
    table["spend"] = copy(table["reward"], np.random.default_rng(1).normal(size=3000))
    log = read_log(
        table | {"all": 1 + 0 * table["action"]},
        one_step=True,
        obs="age,spend",
        target_action="all",
    )
    report = evaluate(log)
    assert (
        report.verdict != "ok" and "'spend' is all but a copy" in check(report, "leakage")["text"]
    )


def test_a_baseline_measure_is_no_copy_of_the_reward():
    table, _ = bandit()
    table["before"] = np.random.default_rng(1).normal(80, 15, 3000)
    table["reward"] = table["reward"] + table["before"]
    log = read_log(
        table | {"target_prob": 0.5 + 0 * table["age"]},
        one_step=True,
        obs="age,before",
        state="state",
    )
    assert evaluate(log).verdict == "ok"


@pytest.mark.parametrize("marked_by", ["state", "age", "nothing"])
def test_a_target_that_copies_the_logged_action_keeps_the_logged_policy_there(marked_by):
    table, means = bandit(size=6000)
    kept = {"state": table["state"] < 2, "age": table["age"] > 0.3, "nothing": True}[marked_by]
    table["rule"] = np.where(kept, table["action"], 1)
    log = read_log(table, one_step=True, state="state", obs="age", target_action="rule")
    report = evaluate(log)
    gain = means[np.arange(6000), table["rule"]] - means[np.arange(6000), table["action"]]
    assert report.verdict == "ok" and "copies the logged action" in report.warnings[0]
    assert report.lift.value == pytest.approx(gain.mean(), abs=0.04)


def test_copying_in_rows_that_no_column_marks_is_still_named():
    table, _ = bandit()
    table["rule"] = np.where(table.pop("age") > 0, table["action"], 1)
    report = evaluate(read_log(table, one_step=True, target_action="rule"))
    assert report.verdict != "ok" and "copies the logged action" in " ".join(report.warnings)


def test_copying_in_a_band_is_found_though_the_probabilities_are_logged():
    table, _ = bandit(size=6000)
    chance = 0.3 + 0.2 * table["state"]
    table["behavior_prob"] = np.where(table["action"], chance, 1 - chance)
    table["rule"] = np.where(np.abs(table["age"]) < 0.06, table["action"], 1)
    report = evaluate(
        read_log(table, one_step=True, state="state", obs="age", target_action="rule")
    )
    assert "copies the logged action where age is -0.0" in report.warnings[0]
    assert report.diagnostics["ois"].mean_step_ratio == pytest.approx(1, abs=0.03)


@pytest.mark.slow
def test_clusters_that_happen_to_agree_with_the_target_are_not_copied():
    for seed in range(25):
        table = by_user(seed, users=20, visits=50)
        table["all"] = 1 * (table["obs_0"] > 0)
        log = read_log(table, one_step=True, target_action="all", cluster="user")
        assert "not copy" in check(evaluate(log, resamples=0), "copying")["text"]


def test_the_reward_as_a_state_of_several_levels_is_named():
    rng = np.random.default_rng(0)
    action = rng.integers(2, size=2000)
    stars = (rng.integers(1, 5, 2000) + action).astype(float)
    table = {"state": stars, "reward": stars, "action": action, "target_prob": 0.2 + 0.6 * action}
    assert check(evaluate(read_log(table, one_step=True)), "leakage")["verdict"] == "caution"


def test_a_slow_state_that_the_reward_follows_is_no_copy_of_it():
    rng = np.random.default_rng(0)
    action = rng.integers(2, size=(300, 10))
    level = rng.normal(size=(300, 1)) + 0.1 * (action.cumsum(axis=1) - action)
    table = {"episode": np.arange(3000) // 10, "obs_level": level.ravel(), "action": action.ravel()}
    table |= {"reward": np.tanh(level).ravel(), "target_prob": np.full(3000, 0.5)}
    assert evaluate(table).warnings == []


def test_copied_steps_add_their_own_noise_to_the_interval():
    table, _ = bandit(size=4000)
    table["rule"] = np.where(table["state"] < 2, table["action"], 1)
    del table["age"]
    log = read_log(table, one_step=True, target_action="rule")
    changed = table["state"] == 2
    treated = changed & (table["action"] == 1)
    rewards = table["reward"]
    mean = rewards[treated].mean()
    parts = np.where(
        changed, mean + treated * (rewards - mean) * changed.sum() / treated.sum(), rewards
    )
    for resamples in (None, 2000):
        best = evaluate(log, resamples=resamples).recommended
        assert best.value == pytest.approx(parts.mean())
        assert best.high - best.low == pytest.approx(3.92 * parts.std() / 4000**0.5, rel=0.06)
