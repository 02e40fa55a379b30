"""Faults that are too slight or too local for a sample to show, and that all rows do show."""

import pickle
import re

import cloudpickle
import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit
from scipy.stats import norm
from sklearn.linear_model import LinearRegression

from large_logs import SIZES, assert_within, error_of, visits
from ris_lightning import evaluate, read_log, workers
from ris_lightning.case_weights import CaseWeights
from ris_lightning.models.refits.within import GroupMoments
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


@pytest.mark.slow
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


def with_a_hidden_cause(rows=100_000, kind="number", seed=0, on_action=1.5, on_reward=1.5):
    """`hidden` has a say in the isles alone, which are 3% of the rows."""
    rng = np.random.default_rng(seed)
    x, hidden = rng.normal(size=(2, rows))
    in_isles = rng.random(rows) < 0.03
    if kind == "text":
        hidden = np.sign(hidden)
    action = 1 * (rng.random(rows) < expit(x / 2 + on_action * hidden * in_isles))
    return {
        "obs_0": x,
        "region": np.where(in_isles, "isles", "mainland"),
        "hidden": np.where(hidden > 0, "vip", "guest") if kind == "text" else hidden,
        "action": action,
        "reward": rng.normal(x + action + on_reward * hidden * in_isles),
        "plan": np.ones(rows, int),
    }


def unused_columns_in(table, sizes=SMALL_SAMPLE, fit=None, **columns):
    columns = {"one_step": True, "target_action": "plan"} | columns
    found = in_batches(read_log(table, **columns), sizes._replace(batch=20_000), fit=fit)
    return found, check(found, "unused_columns")["text"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["number", "text"])
@pytest.mark.parametrize("fit", [None, "counts"])
def test_a_hidden_cause_in_one_segment_lowers_that_segments_verdict(kind, fit):
    table = with_a_hidden_cause(kind=kind)
    if fit == "counts":
        table["state"] = 1 * (table.pop("obs_0") > 0)
    found, _ = unused_columns_in(table, SIZES._replace(sample=500), fit, by="region")
    isles = found.segments["isles"]
    assert isles.low > 1.2 and isles.verdict == "caution"
    assert isles.warnings[0].startswith("The unused column(s) 'hidden' predict both the action")


def test_a_slight_hidden_cause_is_found_even_if_the_target_is_the_fitted_logger():
    rng = np.random.default_rng(0)
    hidden = rng.normal(size=200_000)
    action = 1 * (rng.random(len(hidden)) < expit(hidden / 10))
    table = {"hidden": hidden, "action": action, "reward": rng.normal(action * hidden / 5)}
    table["target_prob"] = np.full(len(hidden), 0.5)
    found, text = unused_columns_in(table, target_action=None)
    assert found.verdict == "caution" and text.startswith("The unused column(s) 'hidden'")
    assert "unused_columns" not in found.method["batches"]["sample_checks"]


@pytest.mark.parametrize("beside", ["dose", "steps", "weight", "cluster", "metric"])
def test_so_is_one_beside_other_features(beside):
    rng = np.random.default_rng(0)
    x, hidden, noise = rng.normal(size=(3, 60_000))
    action = 1 * (rng.random(len(x)) < expit(x / 2 + hidden / 6))
    table = {"obs_0": x, "hidden": hidden, "action": action, "reward": x + noise + hidden / 12}
    table["target_prob"] = np.full(len(x), 0.5)
    columns = {"target_action": None}
    if beside == "dose":
        table["action"] = rng.normal(hidden / 12)
        table["target_prob"] = norm.pdf(table["action"], 0.1)
    elif beside == "steps":
        table["episode"] = np.arange(len(x)) // 3
        columns["one_step"] = False
    elif beside == "metric":
        table["cost"], table["reward"] = table["reward"], rng.normal(x)
        columns["metric"] = "cost"
    else:
        table["own"] = rng.integers(1, 5000, len(x))
        columns[beside] = "own"
    found, _ = unused_columns_in(table, SIZES._replace(sample=500), **columns)
    warnings = (found.metrics["cost"] if beside == "metric" else found).warnings
    assert "The unused column(s) 'hidden'" in [text[:29] for text in warnings]
    assert beside != "metric" or found.verdict == "ok"


def test_so_is_a_slight_cause_of_unseen_rewards_in_a_trial():
    rng = np.random.default_rng(0)
    frailty = rng.normal(size=150_000)
    action = rng.integers(2, size=len(frailty))
    is_unseen = rng.random(len(action)) < expit(frailty / 8 - 1)
    reward = np.where(is_unseen, np.nan, rng.normal(action - frailty / 12))
    table = {"frailty": frailty, "action": action, "reward": reward, "plan": 1 + 0 * action}
    found, text = unused_columns_in(table, blank_rewards="missing")
    assert found.verdict == "caution" and "'frailty' predict both who is lost" in text


@pytest.mark.slow
@pytest.mark.parametrize("effects", [{"on_action": 0}, {"on_reward": 0}])
def test_columns_that_are_no_common_cause_raise_no_alarm_in_any_segment(effects):
    table = with_a_hidden_cause(**effects)
    rng = np.random.default_rng(1)
    x, action = table["obs_0"], table["action"]
    table["score"] = x + rng.normal(size=len(x))
    table["price"] = 3 * action + rng.normal(size=len(x))
    table["chance"] = np.where(action, expit(x), expit(-x))
    table["rare"] = np.where(rng.random(len(x)) < 1e-4, "yes", "no")
    found, text = unused_columns_in(table, by="region")
    assert text == "None predicts both the action and the return."
    assert not [own for own in found.segments.values() if "unused" in "".join(own.warnings)]


def test_nor_does_a_column_that_only_tells_clusters_apart():
    rng = np.random.default_rng(0)
    user = rng.integers(150, size=60_000)
    habit, level, age = rng.normal(size=(3, 150))[:, user]
    action = 1 * (rng.random(len(user)) < expit(habit))
    table = {"user": user, "age": age, "action": action, "reward": rng.normal(level)}
    _, text = unused_columns_in(table | {"plan": 1 + 0 * user}, cluster="user")
    assert text == "None predicts both the action and the return."


@pytest.mark.parametrize(
    ("on_action", "on_reward", "spacing"), [(1, 1, 1), (1, 1, 10**6), (0, 1, 1), (1, 0, 1)]
)
def test_a_code_whose_levels_seldom_recur_in_the_sample(on_action, on_reward, spacing):
    rng = np.random.default_rng(0)
    shop = rng.integers(1500, size=60_000)
    habit = rng.normal(0, 0.6, 1500)[shop]
    action = 1 * (rng.random(len(shop)) < expit(on_action * habit))
    table = {"action": action, "reward": rng.normal(action + on_reward * habit)}
    table["shop"] = shop * spacing
    log = read_log(table | {"plan": 1 + 0 * shop}, one_step=True, obs="shop", target_action="plan")
    found = in_batches(log, SMALL_SAMPLE)
    if on_action and on_reward:
        said = re.search(r"shop by level.* by ([\d.]+) standard errors", found.warnings[0])
        bias = found.lift.value - (1 - action.mean())
        assert found.verdict == "caution"
        assert float(said[1]) == pytest.approx(bias / error_of(found.recommended), 0.4)
    else:
        assert found.verdict == "ok"


def test_both_searches_survive_the_trip_to_a_worker(monkeypatch):
    def on_a_worker(job, item):
        job, item = pickle.loads(cloudpickle.dumps((job, item)))
        return pickle.loads(pickle.dumps(job(item)))

    table = visits(6000).with_columns(
        rule=pl.when(pl.col("state") == "new").then("action").otherwise(1),
        cost=pl.col("cost") + pl.col("reward"),
    )
    log = read_log(table.drop("target_prob"), target_action="rule", cluster="user")
    local = in_batches(log, SMALL_SAMPLE)
    assert "'cost'" in local.warnings[0] and "copies" in local.warnings[1]
    monkeypatch.setattr(workers, "_quietly", on_a_worker)
    assert in_batches(log, SMALL_SAMPLE).to_json() == local.to_json()


def test_counts_are_not_split_by_what_only_tells_clusters_apart():
    rng = np.random.default_rng(0)
    user = np.sort(rng.integers(400, size=60_000))
    action = 1 * (rng.random(len(user)) < rng.random(400)[user])
    table = {"user": user, "action": action, "reward": rng.normal(action), "plan": 1 + 0 * user}
    log = read_log(table, one_step=True, cluster="user", target_action="plan")
    assert in_batches(log, SMALL_SAMPLE).method["terms"] == evaluate(log).method["terms"] == []


@pytest.mark.parametrize("cluster", ["user", None])
def test_right_probabilities_are_not_doubted_where_users_share_their_actions(cluster):
    rng = np.random.default_rng(0)
    user = rng.integers(300, size=20_000)
    action = rng.integers(2, size=300)[user]
    reward = rng.normal(action + rng.normal(size=300)[user])
    table = {"user": user, "state": user % 5, "action": action, "reward": reward}
    table |= {"behavior_prob": 0.5 + 0 * user, "target_prob": 0.3 + 0.4 * action}
    found = in_batches(read_log(table, one_step=True, cluster=cluster), SIZES)
    assert "disagree with the fit" not in " ".join(found.warnings)


@given(st.integers(0, 1000), st.integers(1, 199))
def test_the_sums_of_two_batches_give_the_least_squares_fit_of_both(seed, cut):
    rng = np.random.default_rng(seed)
    groups = rng.integers(5, size=200)
    columns = np.vstack([groups == 1, rng.normal(size=(4, 200)).cumsum(axis=0)])
    cases = CaseWeights(200, sampling=rng.lognormal(size=200))
    first, second = (
        GroupMoments.of(columns[:, rows], groups[rows], 6, cases.at(rows))
        for rows in (slice(cut), slice(cut, None))
    )
    fit, products = (first + second).fit(3, slice(3, None))
    design = np.c_[np.eye(5)[groups], columns[:3].T]
    model = LinearRegression().fit(design, columns[3:].T, cases.values)
    expected = columns[3:] - model.predict(design).T
    assert fit.residuals(columns[3:], columns[:3], groups) == pytest.approx(expected, abs=1e-6)
    assert products == pytest.approx(cases.times(expected) @ expected.T)


def test_whole_episode_weights_are_judged_where_a_discount_spares_the_others():
    rng = np.random.default_rng(0)
    step = np.arange(20_000) % 10
    action = rng.integers(2, size=len(step)) * (step < 9)  # the last step lacks an action
    table = {"episode": np.arange(len(step)) // 10, "action": action, "state": step}
    table |= {"reward": rng.normal(action), "target_prob": np.full(len(step), 0.5)}
    log = read_log(table)
    for report in (evaluate(log, gamma=0.3), in_batches(log, SIZES, gamma=0.3)):
        assert report.verdict == "ok"
        assert "With whole-episode weights: The log of the mean" in " ".join(report.warnings)
