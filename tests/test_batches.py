"""A log in batches has the answer that it has whole."""

import asyncio
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from distributed import LocalCluster
from scipy.special import expit
from scipy.stats import norm

from large_logs import OFFERS, SIZES, assert_within, batched, error_of, offers, visits, write_days
from ris_lightning import compare, evaluate, read_log
from studies.batched import in_batches

ROUNDING = 5e-3  # standard errors. A skewness is taken from groups of episodes, and not from each


@pytest.mark.slow
@pytest.mark.parametrize(
    ("columns", "settings"),
    [
        ({}, {}),
        ({"weight": "w"}, {"gamma": 0.8}),
        ({"cluster": "user"}, {"history": 1}),
        ({"one_step": True, "cluster": "user", "weight": "w"}, {"minimize": True}),
    ],
)
def test_counts_give_the_same_answer_up_to_rounding(columns, settings):
    folder = write_days(visits())
    columns = columns | {"by": "region", "metric": ["cost", "reward/cost"]}
    whole = evaluate(read_log(folder, **columns), fit="counts", **settings)
    found = batched(folder, columns, fit="counts", **settings)
    assert (found.episodes, found.steps) == (whole.episodes, whole.steps)
    assert (found.verdict, found.decision) == (whole.verdict, whole.decision)
    assert found.logged_return == pytest.approx(whole.logged_return, 1e-12)
    assert vars(found.diagnostics["ris"]) == pytest.approx(
        vars(whole.diagnostics["ris"]), nan_ok=True
    )
    assert found.actions["1"] == pytest.approx(whole.actions["1"])
    for name, expected in whole.estimates["ris"].items():
        assert found.estimates["ris"][name].value == pytest.approx(expected.value, 1e-10)
        assert_within(ROUNDING, found.estimates["ris"][name], expected)
    assert_within(ROUNDING, found.lift, whole.lift)
    assert_within(ROUNDING, found.relative_lift, whole.relative_lift)
    for name, expected in whole.metrics.items():
        errors = 0.05 if "/" in name else ROUNDING  # two columns' covariance is from groups too
        assert_within(errors, found.metrics[name], expected)
        assert_within(errors, found.metrics[name].lift, expected.lift)
    assert list(found.segments) == list(whole.segments)
    for name, expected in whole.segments.items():
        assert found.segments[name].episodes == expected.episodes
        if "model of counts" not in "".join(expected.warnings):  # which each batch solves alone
            assert found.segments[name].value == pytest.approx(expected.value, 1e-10)
    assert_within(0.3, found.segments["north"].lift, whole.segments["north"].lift)


def test_a_named_linear_fit_reaches_the_whole_logs_optimum():
    folder = write_days(offers())
    whole = evaluate(read_log(folder, **OFFERS), fit="linear")
    found = batched(folder, OFFERS, fit="linear")
    for name in ("is", "wis"):
        assert_within(0.03, found.estimates["ris"][name], whole.estimates["ris"][name])
    assert_within(0.3, found.recommended, whole.recommended)


def test_a_normal_fit_does_too():
    rng = np.random.default_rng(0)
    x = rng.normal(size=40_000)
    dose = rng.normal(x / 2, 1)
    table = {"obs_0": x, "action": dose, "reward": rng.normal(x + dose)}
    log = read_log(table | {"target_prob": norm.pdf(dose, 0.3 + x / 2, 0.8)}, one_step=True)
    whole = evaluate(log, fit="linear")
    assert_within(0.03, in_batches(log, SIZES, fit="linear").recommended, whole.recommended)
    default = in_batches(log, SIZES).recommended
    assert abs(default.value - 0.3) < 3 * error_of(default)


def test_a_dose_far_from_what_the_samples_fit_extrapolates_to_keeps_a_fair_weight():
    rng = np.random.default_rng(0)
    x = rng.normal(size=40_000)
    x[[11_111, 22_222, 33_333]] = 300
    usual = x.clip(max=4) / 2
    dose = rng.normal(usual, 1)
    table = {"obs_0": x, "action": dose, "reward": rng.normal(dose)}
    log = read_log(table | {"target_prob": norm.pdf(dose, 0.3 + usual, 0.8)}, one_step=True)
    found = in_batches(log, SIZES._replace(sample=1000), q_fit="none")
    assert found.diagnostics["ris"].ess > 30_000
    assert abs(found.recommended.value - 0.3) < 3 * error_of(found.recommended) < 0.05


@pytest.mark.slow
def test_a_drift_that_the_sample_cannot_see_is_fitted_on_all_rows():
    table = offers(100_000, drift=0.3).with_columns(pl.col("reward") + 2 * pl.col("day"))
    found = batched(write_days(table), OFFERS, sizes=SIZES._replace(sample=600))
    assert "row order" not in found.method["terms"]
    assert abs(found.recommended.value - 4.15) < 2.5 * error_of(found.recommended)
    named = batched("log", OFFERS, sizes=SIZES._replace(sample=600), fit="linear", q_fit="none")
    assert named.recommended.low > 4.15 and named.verdict == "caution"
    assert "only the whole log shows" in " ".join(named.warnings)


def test_counts_are_split_by_a_drift_that_only_all_rows_show():
    rng = np.random.default_rng(0)
    time = np.linspace(0, 1, 300_000)
    action = 1 * (rng.random(len(time)) < 0.48 + 0.04 * time)
    table = {"action": action, "reward": rng.normal(4 * time), "target_prob": 1.0 * action}
    log = read_log(table, one_step=True)
    found = in_batches(log, SIZES._replace(sample=500, batch=100_000))
    assert found.method["terms"] == ["row order"]
    assert abs(found.lift.value) < 3 * error_of(found.lift)
    assert (
        in_batches(log, SIZES._replace(sample=500, batch=100_000), fit="counts").verdict
        == "caution"
    )


@pytest.mark.slow
def test_trees_on_many_rows_find_a_corner_that_the_sample_missed():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(3, 150_000))
    corner = (x > 0.9).all(axis=0)
    action = 1 * (rng.random(len(corner)) < expit(2.5 * corner))
    table = {f"obs_{place}": own for place, own in enumerate(x)}
    table |= {"action": action, "reward": rng.normal(6 * corner, 0.5), "target_prob": 1.0 * action}
    log = read_log(table, one_step=True)
    sizes = SIZES._replace(sample=500, batch=50_000)
    assert in_batches(log, sizes, q_fit="none").lift.low > 0
    lift = in_batches(log, sizes).lift
    assert lift.low < 0 < lift.high


@pytest.mark.slow
def test_a_hole_that_the_sample_is_too_small_for_is_found():
    table = offers(100_000)
    table = table.with_columns(action=pl.col("action") * (pl.col("obs_2") < 2.1))
    found = batched(write_days(table), OFFERS, sizes=SIZES._replace(sample=500))
    assert found.verdict != "ok" and "obs_2 >" in " ".join(found.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("spacing", [1, 2**22])  # as in ids that start with a timestamp
def test_users_who_seldom_meet_in_the_sample_are_suspected_of_being_clusters(spacing):
    rng = np.random.default_rng(0)
    user = rng.integers(15_000, size=60_000)
    table = offers(60_000).with_columns(user=user * spacing)
    table = table.with_columns(pl.col("reward") + rng.normal(0, 2, 15_000)[user])
    folder = write_days(table)
    found = batched(folder, OFFERS, sizes=SIZES._replace(sample=500))
    assert found.verdict == "caution" and "--cluster user" in found.warnings[0]
    named = evaluate(read_log(folder, **OFFERS, cluster="user"))
    assert error_of(found.recommended) == pytest.approx(error_of(named.recommended), 0.1)


@pytest.mark.slow
def test_cuts_are_made_up_for():
    rng = np.random.default_rng(0)
    table = visits(15_000).with_columns(done=pl.col("step") == pl.col("step").max().over("episode"))
    is_cut = rng.random(len(table)) < np.where(table["reward"] > 1, 0.3, 0.02)
    table = table.with_columns(cut=is_cut).filter(
        pl.col("cut").cum_sum().over("episode") == pl.col("cut").cast(int)
    )
    folder = write_days(table.drop("cut", "user"))
    whole = evaluate(read_log(folder))
    found = batched(folder, {})
    assert found.method["lost"] == whole.method["lost"] > 1000
    assert_within(0.7, found.recommended, whole.recommended)
    assert_within(0.7, found.lift, whole.lift)


@pytest.mark.slow
def test_rewards_that_nobody_saw_are_made_up_for():
    table = offers()
    chances = expit(table["obs_0"].to_numpy() - table["action"].to_numpy())
    unseen = np.random.default_rng(1).random(len(table)) < 0.6 * chances
    folder = write_days(table.with_columns(table["reward"].set(pl.Series(unseen), None)))
    columns = OFFERS | {"blank_rewards": "missing"}
    whole = evaluate(read_log(folder, **columns))
    found = batched(folder, columns)
    assert found.method["lost"] == unseen.sum()
    assert_within(0.7, found.recommended, whole.recommended)
    assert_within(0.7, found.lift, whole.lift)


@pytest.mark.slow
def test_the_model_of_counts_uses_every_row_of_a_long_horizon():
    rng = np.random.default_rng(0)
    episodes, steps = 3000, 60
    state, action = np.zeros((2, episodes, steps), dtype=int)
    for step in range(steps):
        action[:, step] = rng.random(episodes) < 0.5
        if step:
            state[:, step] = rng.random(episodes) < 0.2 + 0.6 * action[:, step - 1]
    table = {"episode": np.repeat(np.arange(episodes), steps), "state": state.ravel()}
    table |= {"action": action.ravel(), "reward": rng.normal(state.ravel())}
    log = read_log(table | {"p": np.full(episodes * steps, 0.9)}, target_probs={1: "p"})
    whole = evaluate(log)
    found = in_batches(log, SIZES._replace(sample=12_000, batch=60_000))
    assert found.recommended.estimator == whole.recommended.estimator == "mis"
    assert_within(0.2, found.recommended, whole.recommended)


@pytest.mark.slow
def test_compare_ranks_as_it_does_whole_and_lists_a_target_that_fails_late():
    table = offers().with_columns(plan=(pl.col("obs_2") > -2).cast(int))
    log = read_log(table, **OFFERS)
    last = table["obs_1"][-1]

    def brittle(inputs):
        return np.where(inputs[:, 1:2] == last, -1.0, np.full((len(inputs), 2), 0.5))

    targets = {"brittle": brittle, "plan": None, "array": np.tile([0.3, 0.7], (len(table), 1))}
    whole = compare(log, targets, target_always=[1])
    found = compare(log, targets, target_always=[1], max_memory="1MB")
    assert all(report.method["batches"] for report in found.targets.values())
    assert found.failed.keys() == whole.failed.keys() == {"brittle"}
    assert (found.ranking, found.could_be_best) == (whole.ranking, whole.could_be_best)
    for pair in zip(found.differences, whole.differences, strict=True):
        assert_within(1, *pair)


def test_a_target_that_the_logs_q_suits_only_in_the_sample_spoils_no_other():
    table = offers(20_000).with_columns(q=pl.col("obs_0"), v=pl.col("obs_0"))
    nearly = np.ones(len(table), dtype=int)
    nearly[-1] = 0
    targets = {"plan": None, "nearly": nearly}
    found = compare(read_log(table, **OFFERS), targets, fit="linear", max_memory="1MB")
    assert found.ranking == ["plan"] and "for another policy" in found.failed["nearly"]


def test_the_logger_as_the_target_has_no_lift():
    table = offers()
    chances = expit(0.6 * table["obs_0"].to_numpy() - 0.3 * table["obs_1"].to_numpy())
    log = read_log(table.with_columns(p=chances), one_step=True, target_probs={1: "p"})
    assert in_batches(log, SIZES).decision == "unclear"
    known = in_batches(replace(log, behavior_logp=log.target_logp), SIZES)
    assert known.decision == "unclear" and abs(known.lift.value) < 1e-3


def test_the_report_says_which_checks_saw_only_the_sample():
    found = batched(write_days(offers()), OFFERS)
    checked = found.method["batches"]["sample_checks"]
    texts = {check["name"]: check["text"] for check in found.checks}
    assert "leakage" in checked and not {"overlap", "tail", "sample"} & set(checked)
    assert all("In the sample: " in texts[name] for name in checked)
    assert "Checks that saw only it: leakage" in " ".join(str(found).split())
    assert "Checks that saw only it" in found.to_html()


@pytest.mark.slow
def test_a_fit_too_large_to_refit_is_not_taken_on_trust():
    rng = np.random.default_rng(0)
    x = rng.normal(size=150_000)
    is_featured = rng.random(len(x)) < expit(0.2 * x)
    item = rng.integers(105, size=len(x)) + 105 * is_featured
    table = {"obs_0": x, "item_id": item, "reward": rng.normal(x), "target_prob": is_featured / 105}
    log = read_log(table, one_step=True, action="item_id")
    found = in_batches(log, SIZES._replace(sample=10_000, batch=50_000), q_fit="none")
    (check,) = (own for own in found.checks if own["name"] == "sample")
    assert "rough guess" in check["text"] and found.verdict == "caution"
    assert found.recommended.low < 0 < found.recommended.high


def test_the_lift_is_as_uncertain_as_it_is_whole_where_users_share_their_actions():
    rng = np.random.default_rng(0)
    user = rng.integers(200, size=20_000)
    x = rng.normal(size=len(user))
    chances = expit(x / 2)
    action = 1 * (rng.random(200)[user] < chances)
    plan = expit(x / 2 + 0.4)
    table = {"obs_0": x, "user": user, "action": action, "reward": rng.normal(x + action)}
    table["target_prob"] = np.where(action, plan, 1 - plan)
    log = read_log(table, one_step=True, cluster="user")
    assert_within(0.5, in_batches(log, SIZES).lift, evaluate(log).lift)


def test_a_scheduler_can_be_used_where_a_loop_is_running_as_in_a_notebook():
    log = read_log(offers(300), **OFFERS)

    async def cell(address):
        return evaluate(log, fit="linear", q_fit="none", scheduler=address)

    private = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, processes=False, **private) as cluster:
        assert asyncio.run(cell(cluster.scheduler_address)).episodes == 300
