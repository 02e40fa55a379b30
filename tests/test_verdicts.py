"""What a verdict, a lift and a ranking must allow for."""

import numpy as np
import polars as pl
import pytest
from scipy.special import expit

from ris_lightning import compare, evaluate, read_log
from ris_lightning.checks.base import Status
from ris_lightning.checks.estimate import check_agreement
from ris_lightning.estimators.uncertain import Sampling, Uncertain
from ris_lightning.evaluation import answer
from ris_lightning.evaluation.decision import difference
from ris_lightning.units import Units
from small_worlds import bandit, chain, check, covers, logged


@pytest.mark.parametrize("role", ["state", "obs"])
def test_a_gap_counts_only_where_the_target_goes(role):
    # Once started, the drug is never stopped.
    rng = np.random.default_rng(0)
    on = np.maximum.accumulate(rng.random((1000, 4)) < 0.15, axis=1)
    table = {"episode": np.arange(4000) // 4, "action": 1 * on.ravel()}
    table["already"] = 1 * np.c_[np.zeros(1000), on[:, :-1]].ravel()
    table["reward"] = 1 + table["action"] + rng.normal(size=4000)

    log = read_log(table, **{role: "already"})
    never, sometimes = (
        evaluate(log, np.tile([1 - chance, chance], (4000, 1)), q_fit="none") for chance in (0, 0.3)
    )
    assert never.verdict == "ok" and covers(never.recommended, 4)
    assert check(sometimes, "overlap")["verdict"] != "ok"


def test_a_network_cannot_hide_that_the_logger_was_deterministic(ris):
    table, _ = bandit(size=600)
    table |= {"action": 1 * (table["age"] > 0), "plan": 1 + 0 * table["state"]}
    pl.DataFrame(table).write_csv("log.csv")
    flags = (
        "--log log.csv --one-step --obs age --target-action plan --trainer.max_steps 50 --out run"
    )
    ris("train", *flags.split()).succeeded()
    report = pl.read_json("run/report.json").row(0, named=True)
    assert (report["verdict"], report["decision"]) == ("unreliable", "unclear")
    assert set(report["verdicts"].values()) == {"unreliable"}


def test_could_be_best_shares_its_error_rate_among_the_rivals():
    # Five actions with the same noise. The first leads the second by 2.2 standard errors.
    noise = np.tile([-1.0, 1], 200)
    means = np.array([2.2 * (2 / 400) ** 0.5, 0, -1, -1, -1])
    order = np.random.default_rng(0).permutation(2000)
    table = {"action": np.arange(5).repeat(400), "reward": (means[:, None] + noise).ravel()}
    log = read_log({name: values[order] for name, values in table.items()}, one_step=True)
    targets = {str(action): np.tile(np.eye(5)[action], (2000, 1)) for action in range(5)}
    assert compare(log, targets).could_be_best == ["0", "1"]
    assert compare(log, {name: targets[name] for name in "01"}).could_be_best == ["0"]


def test_a_lift_is_resampled_in_pairs_with_the_logged_value(monkeypatch):
    seen = []
    monkeypatch.setattr(answer, "difference", lambda *a: seen.append(a) or difference(*a))
    evaluate(*logged(chain(), 200), resamples=20)
    ((estimate, logged_value, *_),) = seen
    assert len(estimate.draws) == len(logged_value.draws) == 20


@pytest.mark.slow
def test_the_logger_has_no_lift_though_its_slightest_term_cannot_be_found():
    for seed in range(5):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=4000)
        chance = expit(x + 0.02 * x**2)
        action = 1 * (rng.random(4000) < chance)
        table = {"obs_x": x, "action": action, "reward": action * x**2 + rng.normal(size=4000)}
        log = read_log(table, one_step=True)
        assert evaluate(log, np.c_[1 - chance, chance]).decision == "unclear"
    bolder = expit(x + 0.3 * x**2)
    assert evaluate(log, np.c_[1 - bolder, bolder]).decision == "better"


def test_a_whole_episode_estimate_that_strays_from_the_best_is_named():
    sampling = Sampling(Units(np.arange(101)))
    best = Uncertain(4.0, np.tile([-0.002, 0.002], 50), 100)
    assert check_agreement(2.9, 0.2, best, sampling).status is Status.FAILED
    assert check_agreement(3.5, 0.2, best, sampling).status is Status.PASSED
