"""evaluate(): its policies, its report, and above all its verdict."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from ris_lightning import Episodes, evaluate
from ris_lightning.case_weights import CaseWeights
from ris_lightning.checks.weights import check_tail
from ris_lightning.envs.tasks import make_task
from ris_lightning.estimators.diagnostics import Diagnostics, EpisodeWeights
from ris_lightning.logs.writing import write_log
from support import random_log


@pytest.fixture(scope="module")
def log():
    return make_task("singlepath").collect(400, seed=0)


def gaussian_log(shift, steps=1, count=2000, spread=1.0):
    """The behavior policy is N(0, 1), and the target N(shift, spread)."""
    actions = np.random.default_rng(0).normal(size=(count * steps, 1))
    return Episodes(
        offsets=np.arange(count + 1) * steps, actions=actions, rewards=actions[:, 0],
        target_logp=stats.norm.logpdf(actions[:, 0], shift, spread),
        behavior_logp=stats.norm.logpdf(actions[:, 0]),
    )  # fmt: skip


def said(report):
    return " ".join(report.warnings)


def test_a_healthy_log_is_ok():
    report = evaluate(gaussian_log(0.3))
    assert (report.verdict, report.warnings) == ("ok", [])
    assert report.recommended.low < 0.3 < report.recommended.high
    assert all(e.low < e.value < e.high for by in report.estimates.values() for e in by.values())


def test_a_target_may_be_a_column_a_table_or_a_function(log):
    rows = "".join(f"{state},0,0.4\n{state},1,0.6\n" for state in range(5))
    Path("target.csv").write_text(f"state,action,prob\n{rows}")
    expected = evaluate(log, resamples=0).estimates["ris"]["is"].value
    targets = (
        "target.csv",
        lambda states: np.tile([0.4, 0.6], (len(states), 1)),
        lambda states, actions: np.where(actions == 0, 0.4, 0.6),
    )
    for target in targets:
        report = evaluate(replace(log, target_logp=None), target, resamples=0)
        assert report.estimates["ris"]["is"].value == pytest.approx(expected)


def test_a_function_that_returns_logarithms_is_told_so(log):
    with pytest.raises(ValueError, match="not their logarithms"):
        evaluate(log, lambda states, actions: np.full(len(actions), -0.7))


def test_a_target_given_as_a_policy_adds_the_model_based_estimates(log):
    report = evaluate(log, make_task("singlepath").target)
    assert report.recommended.estimator == "wdr"
    assert report.estimates["model"]["dm"].value == pytest.approx(2)


def test_a_fit_with_no_state_says_what_it_assumes():
    assert "no state" in said(evaluate(replace(gaussian_log(0.3), behavior_logp=None)))


def test_collapsed_weights_are_unreliable():
    report = evaluate(gaussian_log(1, steps=50, count=200))
    assert report.verdict == "unreliable"
    assert "collapsed" in report.warnings[0]


def test_a_heavy_tail_is_named():
    report = evaluate(gaussian_log(0, spread=4, count=5000))
    assert report.verdict != "ok"
    assert "heavy tail" in said(report)


@pytest.mark.parametrize(("k", "expected"), [(0.9, "caution"), (1.6, "unreliable")])
def test_a_tail_that_surely_has_no_mean_is_unreliable(k, expected):
    log_weights = -k * np.log((np.arange(10_000) + 0.5) / 10_000)
    weights = EpisodeWeights(log_weights, Diagnostics(100, k, 0, 1), CaseWeights(10_000))
    assert check_tail(weights).verdict == expected


def test_a_target_that_leans_on_seldom_logged_actions_is_named():
    # Each of 50 states has the target's action 4 times in 20.
    actions = (np.arange(1000) % 20 < 4).astype(int)
    log = {"episode": np.arange(1000), "state": np.arange(1000) // 20, "action": actions}
    report = evaluate({**log, "reward": np.arange(1000) % 7, "target_prob": actions})
    assert report.verdicts["ris"] == "caution"
    assert "sparse: 100.0% of the target's probability" in said(report)
    assert report.recommended.low < report.estimates["ris"]["wis"].low


def test_weights_that_are_all_zero_are_said_to_be(log):
    report = evaluate(replace(log, target_logp=np.full(log.steps, -np.inf)))
    assert report.verdict == "unreliable"
    assert "Every weight is 0" in report.warnings[0]
    assert report.to_dict()["recommended"]["value"] is None
    assert "Verdict: unreliable" in str(report)


@pytest.mark.parametrize("logged", [True, False])
def test_target_actions_that_the_log_lacks_are_named(log, logged):
    behavior = log.behavior_logp if logged else None
    report = evaluate(replace(log, target_logp=log.behavior_logp - 0.2, behavior_logp=behavior))
    assert report.verdict != "ok"
    assert "the log lacks" in said(report)


def test_clipped_actions_are_named():
    log = gaussian_log(0.1)
    report = evaluate(replace(log, actions=log.actions.clip(-1, 1)))
    assert report.verdict == "unreliable"
    assert "as if clipped" in report.warnings[0]


def test_wrong_logged_probabilities_are_named_and_not_used(log):
    report = evaluate(replace(log, behavior_logp=log.target_logp))
    assert (report.recommended.weights, report.verdicts["ois"]) == ("ris", "caution")
    assert "disagree with the fit" in said(report)


def confounded(chance):
    rng = np.random.default_rng(0)
    x = rng.normal(size=4000)
    actions = (rng.random(4000) < chance(x)).astype(int)
    return Episodes(
        offsets=np.arange(4001), actions=actions, rewards=x**2, observations=x[:, None],
        target_logp=np.full(4000, np.log(0.5)),
        behavior_logp=np.log(np.where(actions, chance(x), 1 - chance(x))),
    )  # fmt: skip


def test_ois_is_recommended_when_the_behavior_policy_saw_more_than_the_log_shows():
    report = evaluate(replace(confounded(expit), observations=None))
    assert report.recommended.weights == "ois"
    assert "saw or did something that the fit cannot" in said(report)


def test_a_linear_fit_to_a_curved_policy_is_not_ok():
    curved = confounded(lambda x: 0.15 + 0.7 * expit(3 * x**2 - 3))
    report = evaluate(replace(curved, behavior_logp=None), fit="linear", resamples=0)
    assert report.verdict == "caution"
    assert (
        "The fit misses how the actions depend on" in report.warnings[0]
        and "obs_0" in report.warnings[0]
    )


@pytest.mark.slow
def test_an_mlp_fits_the_curved_policy_and_says_that_its_interval_is_cheaper():
    curved = replace(confounded(lambda x: 0.15 + 0.7 * expit(3 * x**2 - 3)), behavior_logp=None)
    # The target always takes action 1, and the reward does not depend on it: the truth is E[x²].
    curved = replace(curved, target_logp=np.where(curved.actions, 0, -np.inf))
    network, line = (evaluate(curved, fit=name, resamples=40) for name in ("mlp", "linear"))
    assert network.estimates["ris"]["wis"].value == pytest.approx(1, abs=0.1)
    assert line.estimates["ris"]["wis"].value > 1.4
    assert "none of which refits" in " ".join(str(network).split())


@pytest.mark.parametrize("lengths", [[1], [4], [2, 3]])
def test_a_tiny_log_is_unreliable(lengths):
    assert evaluate(random_log(lengths)).verdict == "unreliable"


def test_settings_may_be_numpy_numbers(log):
    settings = {"history": 1, "gamma": 0.5, "resamples": 10, "seed": 2}
    from_numpy = {name: np.array(value)[()] for name, value in settings.items()}
    assert evaluate(log, **from_numpy).to_json() == evaluate(log, **settings).to_json()


def test_the_report_on_the_command_line(ris, log):
    write_log(log, Path("log.csv"))
    report = ris("evaluate", "log.csv", "--json", "--out", "result").json()
    assert report == evaluate(log).to_dict() == json.loads(Path("result/report.json").read_text())
    assert Path("result/report.png").read_bytes().startswith(b"\x89PNG")
    text = ris("evaluate", "log.csv").succeeded().out
    assert "Behavior fit: counts" in text and "Verdict: ok." in text


@pytest.mark.parametrize("log_prob", [-np.inf, 300.0])
def test_the_figure_copes_with_weights_of_zero_and_infinity(ris, log_prob):
    extreme = gaussian_log(0, steps=5, count=50)
    write_log(replace(extreme, target_logp=extreme.target_logp + log_prob), Path("log.csv"))
    assert ris("evaluate", "log.csv", "--json", "--out", "result").json()["verdict"] == "unreliable"
    assert Path("result/report.png").exists()


@pytest.mark.slow
def test_evaluating_a_plain_log_loads_no_heavy_library(log):
    write_log(log, Path("log.csv"))
    program = (
        "import sys; from ris_lightning.cli.main import main; main(['evaluate', 'log.csv']); "
        "print({'torch', 'lightning', 'gymnasium', 'pybullet', 'matplotlib'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "Verdict: ok" in done.stdout and done.stdout.endswith("set()\n")
