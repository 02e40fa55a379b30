"""The q and v behind an answer, whether given or fitted."""

import numpy as np
import pytest
from scipy.special import expit

from ris_lightning import compare, evaluate, read_log
from small_worlds import bandit
from support import assert_same_numbers


@pytest.mark.slow
def test_each_target_has_its_own_terms_in_a_comparison():
    table, _ = bandit()
    age = table["age"]
    table["action"] = 1 * (np.random.default_rng(1).random(3000) < expit(age**2 - 1))
    table["reward"] = table["reward"] + age**2
    log = read_log(table, one_step=True, obs="age")
    chances = {"like": expit(age**2 - 1), "unlike": expit(age)}
    targets = {name: np.c_[1 - chance, chance] for name, chance in chances.items()}
    behavior = np.full((3000, 2), 0.5)
    together = compare(log, targets, behavior).targets
    assert together["like"].method["terms"] != together["unlike"].method["terms"]
    for name, target in targets.items():
        assert_same_numbers(together[name].to_dict(), evaluate(log, target, behavior).to_dict())


def test_q_and_v_serve_their_own_target_and_no_other():
    table, means = bandit()
    table |= {"q": means[np.arange(3000), table["action"]], "v": means[:, 1]}
    log = read_log(table, one_step=True, state="state", obs="age")
    found = compare(
        log, {"all": np.tile([0.0, 1], (3000, 1)), "none": np.tile([1.0, 0], (3000, 1))}
    )
    own, other = found.targets["all"], found.targets["none"]
    assert (own.method["q_fit"], own.recommended.estimator, own.verdict) == ("columns", "wdr", "ok")
    assert (other.verdict, other.decision) == ("caution", "worse")
    assert other.recommended.value == pytest.approx(2, abs=0.15)
    assert "q and v do not suit" in other.warnings[0]


def test_a_noisy_weighting_does_not_acquit_another_targets_values():
    table, _ = bandit()
    table["behavior_prob"] = np.where(
        table["action"], 0.3 + 0.2 * table["state"], 0.7 - 0.2 * table["state"]
    )
    table |= {"q": 1.0 + table["state"] + 2 * table["action"], "v": 3.0 + table["state"]}
    del table["age"]
    report = evaluate(read_log(table, one_step=True), np.tile([0.05, 0.95], (3000, 1)))
    assert report.recommended.estimator != "wdr" and set(report.verdicts.values()) == {"caution"}


def test_a_right_linear_q_function_gets_no_warning():
    rng = np.random.default_rng(0)
    action = rng.integers(3, size=600)
    table = {"obs_x": rng.normal(size=600), "action": action, "all": 2 + 0 * action}
    table["reward"] = 2 * action + 0.3 * rng.normal(size=600)
    assert evaluate(read_log(table, one_step=True, target_action="all")).warnings == []


def test_the_q_function_is_the_same_whatever_the_behavior_fit_has():
    rng = np.random.default_rng(0)
    x = rng.normal(size=6000)
    action = 1 * (rng.random(6000) < expit(np.abs(x) - 1))
    log = read_log({"obs_x": x, "action": action, "reward": 5 * np.abs(x) * action}, one_step=True)
    grown, named = (evaluate(log, np.ones(6000, int), fit=fit) for fit in (None, "linear"))
    assert grown.method["terms"] and not named.method["terms"]
    assert grown.estimates["model"]["dm"].value == named.estimates["model"]["dm"].value
    assert grown.estimates["model"]["dm"].value == pytest.approx(5 * np.abs(x).mean(), abs=0.1)


def test_a_direct_estimate_that_is_off_gets_a_warning():
    # The reward depends on the last action, which a Q function of the state cannot see.
    action = np.random.default_rng(0).integers(2, size=(4000, 2))
    reward = np.c_[np.zeros(4000), action[:, 0]]
    table = {"episode": np.arange(8000) // 2, "action": action.ravel(), "reward": reward.ravel()}
    report = evaluate(table, np.tile([0.2, 0.8], (8000, 1)))
    assert report.verdict == "ok" and report.recommended.value == pytest.approx(0.8, abs=0.02)
    assert any(text.startswith("With the Q function alone") for text in report.warnings)
