"""The default fit tests itself against the rest of the log, and the checks say what is left."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression

from ris_lightning import evaluate, fit_behavior, read_log
from studies.commands.verdicts import as_a_user_has_it, outcomes, trial
from studies.scenarios import SCENARIOS


def log_of(name, seed=1):
    return as_a_user_has_it(SCENARIOS[name], SCENARIOS[name].log(seed))


def check(report, name):
    return next(each for each in report.checks if each["name"] == name)


def patients(logit, seed=0, size=4000):
    """Treating everyone is worth 1, whatever `logit` made of the logged treatments."""
    rng = np.random.default_rng(seed)
    age, dose, ward = rng.normal(size=(3, size))
    lean = logit(age, dose, ward)
    treated = (rng.random(size) < expit(lean)).astype(int)
    reward = treated + lean - lean.mean() + rng.normal(size=size)
    return {"age": age, "dose": dose, "ward": ward, "action": treated, "reward": reward}


def treat_all(table, **settings):
    table = {**table, "target_prob": 1.0 * table["action"]}
    return evaluate(read_log(table, one_step=True, obs="age,dose"), **settings)


def test_a_missing_term_is_added_under_the_users_names_but_never_to_a_named_fit():
    table = patients(lambda age, dose, ward: 0.6 * age * dose)
    grown, named = treat_all(table), treat_all(table, fit="linear")
    assert (grown.method["terms"], grown.verdict) == (["age*dose"], "ok")
    assert grown.recommended.low < 1 < grown.recommended.high
    assert (named.method["terms"], named.verdict) == ([], "caution")
    assert "age*dose" in named.warnings[0] and named.recommended.low > 1


def test_an_unused_cause_is_named_and_not_added():
    report = treat_all(patients(lambda age, dose, ward: 0.7 * ward))
    assert (report.verdict, report.method["terms"]) == ("caution", [])
    assert "'ward'" in check(report, "unused_columns")["text"]


def test_a_classifier_is_cross_fitted_and_checked():
    table = patients(lambda age, dose, ward: 0.8 * age * dose)
    trees = treat_all(table, fit=HistGradientBoostingClassifier(max_iter=40, max_depth=4))
    line = treat_all(table, fit=LogisticRegression())
    assert trees.method["fit"] == "HistGradientBoostingClassifier"
    assert abs(trees.recommended.value - 1) < abs(line.recommended.value - 1) / 2
    assert check(line, "fit")["verdict"] == "caution"


@pytest.mark.parametrize(
    ("name", "term"),
    [
        ("the step, by counts", "step"),
        ("the last action", "last action"),
        ("drift", "row order"),
        ("a square among 101 features", "obs_57"),
        ("a dose whose spread grows", "spread: obs_1"),
        ("a lognormal dose", "shape: logarithm"),
    ],
)
def test_each_kind_of_term_is_found(name, term):
    assert term in " ".join(evaluate(log_of(name), resamples=0).method["terms"])


@pytest.mark.parametrize("name", ["8% never treated", "a band never treated, logged"])
def test_a_hole_in_the_overlap_is_placed(name):
    report = evaluate(log_of(name))
    assert "ok" not in report.verdicts.values()
    assert "obs_1" in check(report, "overlap")["text"]


def test_a_column_that_groups_alike_episodes_is_named():
    table = SCENARIOS["60 users, not named"].log(1)
    table = {name: table[name] for name in ("user", "state", "action", "reward", "target_prob")}
    guessed = evaluate(read_log(table, one_step=True))
    named = evaluate(read_log(table, one_step=True, cluster="user"))
    assert "--cluster user" in guessed.warnings[0] and named.verdict == "ok"
    assert guessed.recommended == named.recommended


def test_episodes_that_went_on_stand_in_for_those_cut_but_not_for_those_at_a_time_limit():
    # Whole episodes earn 1 at each of two steps. Every fourth stops after the first.
    rows = [(i, t == 1) for i in range(200) for t in range(1 if i % 4 == 0 else 2)]
    table = pl.DataFrame(rows, ["episode", "done"], orient="row")
    table = table.with_columns(action=0, reward=1.0, target_prob=1.0)
    limited = table.with_columns(truncated=pl.col("episode") % 4 == 0)
    assert evaluate(table).recommended.value == pytest.approx(2)
    assert evaluate(limited).recommended.value == pytest.approx(1.75)


def test_no_clicks_still_give_an_interval_within_the_bounds():
    log = log_of("a linear policy")
    report = evaluate(replace(log, rewards=0 * log.rewards))
    assert report.verdict == "caution"
    assert 0 == report.recommended.low < report.recommended.high < 0.01


def test_a_return_range_that_the_log_breaks_is_refused():
    with pytest.raises(ValueError, match="--return-range is 0 to 1"):
        evaluate(log_of("a linear policy"), return_range=(0, 1))


@pytest.mark.parametrize("whole", [False, True])
def test_a_constant_in_the_final_reward_moves_the_answer_by_that_constant(whole):
    scenario = replace(SCENARIOS["a final score of 90 or 100"], whole_target=whole)
    log = as_a_user_has_it(scenario, scenario.log(1))
    rewards = log.rewards.copy()
    rewards[log.offsets[1:] - 1] += 1000
    plain, raised = (evaluate(each).recommended for each in (log, replace(log, rewards=rewards)))
    assert (raised.value, raised.low) == pytest.approx((plain.value + 1000, plain.low + 1000))


@pytest.mark.slow
def test_a_one_step_log_gets_an_outcome_model_without_torch():
    pl.DataFrame(patients(lambda age, dose, ward: age)).with_columns(new=1).write_csv("log.csv")
    program = (
        "import sys; from ris_lightning.cli.main import main; "
        "main('evaluate log.csv --one-step --obs age,dose --target-action new'.split()); "
        "print('torch' in sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert "wdr" in printed and printed.endswith("False\n")


@pytest.mark.slow
def test_a_quick_part_of_the_study():
    controls = "a linear policy", "three actions", "a normal dose", "a target that follows the step"
    others = "a product", "a threshold", "drift, by counts", "20% cut short", "clicks at 0.5%"
    results = [trial(controls + others, seed) for seed in range(8)]
    found = {name: outcomes(name, [each[name] for each in results]) for name in results[0]}
    ok, covered = (np.concatenate([f[key] for f in found.values()]) for key in ("ok", "covered"))
    assert covered[ok].mean() >= 0.88  # two standard errors below 95%, at this size
    assert np.mean([found[name]["ok"] for name in controls]) >= 0.85


def test_counts_tell_the_first_steps_apart_when_a_few_episodes_are_long():
    rng = np.random.default_rng(0)
    lengths = np.r_[rng.geometric(0.4, 5000), 30]
    step = np.concatenate([np.arange(length) for length in lengths])
    action = 1 * (rng.random(len(step)) < np.where(step < 2, 0.3, 0.7))
    table = {"episode": np.repeat(np.arange(len(lengths)), lengths), "action": action}
    log = read_log(table | {"reward": 1.0 * step})
    fitted = fit_behavior(log).score(log).probabilities()[:, 1]
    assert [fitted[step == at].mean() for at in range(3)] == pytest.approx(
        [0.3, 0.3, 0.7], abs=0.03
    )


def test_identical_episodes_do_not_make_a_code_of_an_amount():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1000)
    action = 1 * (rng.random(1000) < 1 / (1 + np.exp(-x)))
    table = {"obs_x": x, "action": action, "reward": rng.normal(x + action)}
    thrice = {name: np.tile(own, 3) for name, own in table.items()}
    once, again = (evaluate(read_log(t, one_step=True), target_always=1) for t in (table, thrice))
    assert not any("level" in term for term in again.method["terms"])
    assert again.recommended.value == pytest.approx(once.recommended.value, abs=0.05)
