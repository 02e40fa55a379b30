"""A log's order must not reach its answer, unless the policy drifted."""

from dataclasses import replace

import numpy as np
import pytest

from ris_lightning import evaluate, read_log
from small_worlds import bandit, chain, covers, logged


@pytest.mark.parametrize("context", [{}, {"state": "group"}, {"obs": "age"}])
@pytest.mark.parametrize("period", [2, 5, 10])
def test_an_ab_test_bucketed_by_id(period, context):
    rng = np.random.default_rng(0)
    treated = 1 * (np.arange(5000) % period == 0)
    table = {"group": rng.integers(3, size=5000), "age": rng.normal(size=5000), "action": treated}
    table |= {"reward": treated + rng.normal(size=5000), "all": np.ones(5000, int)}
    report = evaluate(read_log(table, one_step=True, target_action="all", **context))
    expected = table["reward"][treated == 1].mean()
    assert report.verdict == "ok"
    for name in ("wis", "dr", "wdr"):
        assert report.estimates["ris"][name].value == pytest.approx(expected, abs=0.015)


def test_a_staged_rollout_is_drift_and_not_a_sorted_log():
    rng = np.random.default_rng(0)
    late = np.arange(10_000) >= 5000
    action = 1 * (rng.random(10_000) < np.where(late, 0.96, 0.04))
    table = {
        "action": action,
        "reward": late + rng.normal(size=10_000),
        "target_prob": 1.0 * action,
    }
    report = evaluate(read_log(table, one_step=True))
    assert report.method["terms"] == ["row order"] and covers(report.recommended, 0.5, 0.05)


def test_a_chance_lean_in_the_row_order_needs_more_evidence_than_a_lean_by_step():
    # The second half of the rows treats more often, by four standard errors.
    rng = np.random.default_rng(0)
    action = np.r_[rng.permutation(2000) < 1000 - 67, rng.permutation(2000) < 1000 + 67] * 1
    table = {"action": action, "reward": rng.normal(size=4000), "target_prob": np.full(4000, 0.5)}
    by_row = evaluate(read_log(table, one_step=True))
    by_step = evaluate(table | {"episode": np.arange(4000) % 2000})
    assert by_step.method["terms"] and not by_row.method["terms"]


def test_a_sorted_log_does_not_make_its_model_unsteady():
    world = chain()
    log, target = logged(world, 2000)
    order = np.argsort(log.returns())
    report = evaluate(replace(log.select(order), origin=None), target)
    assert (report.method["terms"], report.model["verdict"]) == ([], "caution")


def test_the_seed_decides_the_folds():
    table, _ = bandit()
    log = read_log(table, one_step=True, obs="age,state")
    target = np.tile([0.2, 0.8], (3000, 1))
    first, again, other = (evaluate(log, target, seed=seed).recommended for seed in (1, 1, 2))
    assert first == again and 0 < abs(first.value - other.value) < (first.high - first.low) / 10
