"""Outcomes where less is better."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ris_lightning import compare, evaluate, read_log


def costs(seed, rows=600):
    rng = np.random.default_rng(seed)
    action = rng.integers(3, size=rows)
    cost = rng.normal(rng.normal(0, 0.2, 3)[action])
    return pl.DataFrame({"action": action, "state": rng.integers(2, size=rows), "reward": cost})


@pytest.mark.slow
@given(st.integers(0, 1000))
def test_minimizing_a_cost_is_maximizing_its_negative(seed):
    log = read_log(costs(seed), one_step=True)
    lowest = compare(log, target_always=range(3), minimize=True)
    highest = compare(replace(log, rewards=-log.rewards), target_always=range(3))
    assert (lowest.ranking, lowest.could_be_best) == (highest.ranking, highest.could_be_best)
    assert lowest.best.decision == highest.best.decision
    for name, report in lowest.targets.items():
        mirror = highest.targets[name]
        assert report.decision == mirror.decision
        assert report.lift.low == pytest.approx(-mirror.lift.high)
        gammas = [each.sensitivity["gamma"] or 0 for each in (report, mirror)]
        assert gammas[0] == pytest.approx(gammas[1], rel=1e-2)
        worst = {level: -mean for level, mean in mirror.returns["cvar"].items()}
        assert worst and report.returns["cvar"] == pytest.approx(worst)


def test_values_and_quantiles_keep_their_sign():
    log = read_log(costs(0), one_step=True)
    usual, turned = (evaluate(log, target_always=1, minimize=each) for each in (False, True))
    assert (usual.estimates, usual.lift) == (turned.estimates, turned.lift)
    assert usual.returns["quantiles"] == turned.returns["quantiles"]
    with pytest.raises(ValueError, match="True or False"):
        evaluate(log, target_always=1, minimize="no")


def test_the_policy_with_fewer_deaths_is_best(ris, shared):
    flags = "--one-step --state severity --action treated --outcome died --minimize --json"
    targets = "--target-action", "treat_none", "--target-action", "treat_all"
    path = shared / "cases/logs/lower-is-better/log.csv"
    found = ris("compare", path, *flags.split(), *targets).json()
    assert found["ranking"] == ["treat_all", "treat_none"] and found["best"]["decision"] == "better"
    values = [found["targets"][name]["recommended"]["value"] for name in found["ranking"]]
    assert values == pytest.approx([0.100086, 0.188761], abs=2e-6)


def test_training_minimizes_too(ris):
    table = costs(0).with_columns(plan=1, reward=pl.col("reward") - 2 * (pl.col("action") == 1))
    table.write_csv("log.csv")
    flags = "--one-step --target-action plan --trainer.max_steps 5 --minimize"
    assert "target is better" in ris("train", "log.csv", *flags.split()).succeeded().out
