"""Faults that are too slight or too local for a sample to show, and that all rows do show."""

import numpy as np
import polars as pl
import pytest
from scipy.special import expit

from large_logs import SIZES, assert_within, visits
from ris_lightning import evaluate, read_log
from small_worlds import check
from studies.batched import in_batches

SMALL_SAMPLE = SIZES._replace(sample=1000)


def shops(rows=60_000, count=600, seed=0):
    rng = np.random.default_rng(seed)
    shop = rng.integers(count, size=rows)
    action = rng.integers(2, size=rows)
    table = {"shop": np.char.add("s", shop.astype(str)), "action": action}
    table |= {"reward": rng.normal(2 + action), "user": rng.integers(9000, size=rows)}
    return table | {"half": shop % 2, "rule": np.where(shop % 3 == 0, action, 1)}


@pytest.mark.parametrize("columns", [{}, {"cluster": "user"}, {"by": "half"}])
def test_copying_in_states_of_which_a_batch_has_few_rows(columns):
    log = read_log(shops(), one_step=True, state="shop", target_action="rule", **columns)
    whole = evaluate(log, fit="counts")
    found = in_batches(log, SMALL_SAMPLE._replace(batch=3000), fit="counts")
    assert check(found, "copying") == check(whole, "copying")
    assert "at some values of shop, which is 34%" in check(found, "copying")["text"]
    assert found.estimates["ris"]["is"].value == pytest.approx(whole.estimates["ris"]["is"].value)
    for name, expected in (whole.segments or {}).items():
        assert found.segments[name].value == pytest.approx(expected.value)


@pytest.mark.parametrize(
    "kept", [pl.col("step") == 4, (pl.col("step") == 4) & (pl.col("state") == "new"), True]
)
def test_copying_at_a_step_that_few_episodes_reach(kept):
    table = visits(8000).with_columns(rule=pl.when(kept).then("action").otherwise(1))
    log = read_log(table.drop("target_prob", "user"), target_action="rule")
    whole = evaluate(log, fit="counts")
    found = in_batches(log, SIZES._replace(sample=300, batch=1000), fit="counts")
    assert check(found, "copying") == check(whole, "copying")
    assert "copies the logged action" in check(found, "copying")["text"]
    assert found.estimates["ris"]["is"].value == pytest.approx(whole.estimates["ris"]["is"].value)


def test_a_few_clusters_that_agree_by_chance_are_no_copying_however_many_batches_they_span():
    rng = np.random.default_rng(0)
    user = rng.integers(300, size=60_000)
    action, rule = rng.integers(2, size=(2, 300))[:, user]
    table = {"state": user // 3, "user": user, "action": action, "rule": rule}
    table["reward"] = rng.normal(action)
    log = read_log(table, one_step=True, cluster="user", target_action="rule")
    found = in_batches(log, SMALL_SAMPLE._replace(batch=2000), fit="counts")
    assert "does not copy" in check(found, "copying")["text"]


def test_copying_in_a_range_of_a_feature():
    rng = np.random.default_rng(0)
    x = rng.normal(size=40_000)
    action = 1 * (rng.random(len(x)) < expit(x / 2))
    table = {"obs_0": x, "action": action, "reward": rng.normal(x + action)}
    log = read_log(
        table | {"rule": np.where(x > 0.5, action, 1)}, one_step=True, target_action="rule"
    )
    found = in_batches(log, SIZES)
    assert "where obs_0 is 0." in check(found, "copying")["text"]
    assert_within(0.5, found.lift, evaluate(log).lift)
