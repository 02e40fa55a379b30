"""Sampling weights, and rows that stand for several episodes."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from ris_lightning import compare, evaluate, fit_behavior, read_log
from ris_lightning.case_weights import CaseWeights
from ris_lightning.units import Units


def clicks(seed=0, rows=20_000, steps=1):
    """Over one step, always showing banner 1 is worth 0.2."""
    rng = np.random.default_rng(seed)
    state = rng.integers(3, size=rows * steps)
    action = 1 * (rng.random(len(state)) < 0.3 + 0.2 * state)
    reward = 1 * (rng.random(len(state)) < 0.05 + 0.1 * state + 0.05 * action)
    episode = np.arange(len(state)) // steps
    return pl.DataFrame({"episode": episode, "state": state, "action": action, "reward": reward})


def counted(table):
    """Identical episodes once each."""
    parts = [name for name in table.columns if name != "episode"]
    whole = table.group_by("episode", maintain_order=True).agg(parts)
    distinct = whole.group_by(parts, maintain_order=True).agg(pl.first("episode"), n=pl.len())
    return distinct.explode(parts)


def downsampled(table, seed=0):
    """One in five of the episodes without a click is kept."""
    weights = np.where(table["reward"] > 0, 1, 5)
    kept = np.random.default_rng(seed).random(len(table)) < 1 / weights
    return table.with_columns(w=weights).filter(kept)


def numbers(estimate):
    return estimate.value, estimate.low, estimate.high


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from([1, 2]), st.sampled_from(["counts", "linear"]))
def test_a_counted_log_gives_the_answer_of_its_expanded_one(seed, steps, fit):
    table = clicks(seed, 12_000, steps)
    logs = read_log(table), read_log(counted(table), count="n")
    whole, short = (evaluate(log, target_always=1, fit=fit, gamma=0.9) for log in logs)
    assert len(logs[1]) <= 12**steps
    for name in ("is", "wis", "pdis", "wpdis"):
        found = numbers(short.estimates["ris"][name])
        assert found == pytest.approx(numbers(whole.estimates["ris"][name]))
    assert vars(short.diagnostics["ris"]) == pytest.approx(
        vars(whole.diagnostics["ris"]), nan_ok=True
    )
    assert numbers(short.lift) == pytest.approx(numbers(whole.lift), abs=1e-3)
    for part in ("episodes", "steps", "verdict", "decision"):
        assert getattr(short, part) == getattr(whole, part)
    assert short.logged_return == pytest.approx(whole.logged_return)
    assert short.actions["0"] == pytest.approx(whole.actions["0"])
    assert short.returns["cvar"] == pytest.approx(whole.returns["cvar"])
    if steps > 1:
        modelled = (numbers(report.estimates["model"]["mis"]) for report in (short, whole))
        assert next(modelled) == pytest.approx(next(modelled))


@pytest.mark.parametrize("keywords", [{}, {"resamples": 400}, {"fit": LogisticRegression()}])
def test_counts_reach_the_folds_and_the_halves(keywords):
    table = clicks().rename({"state": "obs_x"})
    logs = read_log(table), read_log(counted(table), count="n")
    whole, short = (evaluate(log, target_always=1, **keywords) for log in logs)
    width = whole.recommended.high - whole.recommended.low
    assert numbers(short.recommended) == pytest.approx(numbers(whole.recommended), abs=width / 10)
    assert short.verdict == whole.verdict == "ok"
    assert short.estimates["model"]["dm"].value == pytest.approx(0.2, abs=0.01)


def test_counts_go_with_losses_segments_metrics_and_comparisons():
    rng = np.random.default_rng(0)
    table = clicks().with_columns(cost=rng.integers(1, 3, 20_000), u=rng.random(20_000))
    seen = pl.col("u") > 0.2 * pl.col("state")
    table = table.with_columns(reward=pl.when(seen).then("reward")).drop("u")
    flags = {"blank_rewards": "missing", "by": "state", "metric": ["cost", "reward/cost"]}
    logs = read_log(table, **flags), read_log(counted(table), count="n", **flags)
    whole, short = (compare(log, target_always=[0, 1]) for log in logs)
    assert numbers(short.best.lift) == pytest.approx(numbers(whole.best.lift))
    whole, short = (each.targets[each.ranking[0]] for each in (whole, short))
    assert short.method["lost"] == whole.method["lost"] > 3000
    assert short.logged_return == pytest.approx(whole.logged_return)
    assert short.segments["2"].episodes == whole.segments["2"].episodes
    assert numbers(short.segments["2"]) == pytest.approx(numbers(whole.segments["2"]))
    for name in flags["metric"]:
        assert numbers(short.metrics[name]) == pytest.approx(numbers(whole.metrics[name]))


@pytest.mark.parametrize("column", ["state", "obs_x"])
def test_a_trillion_episodes_are_never_expanded(column):
    table = counted(clicks()).with_columns(pl.col("n").cast(pl.Int64) * 50_000_000)
    report = evaluate(read_log(table.rename({"state": column}), count="n"), target_always=1)
    exact = evaluate(read_log(clicks()), target_always=1).recommended.value
    assert report.episodes == 10**12 and report.recommended.high - report.recommended.low < 1e-5
    assert report.recommended.value == pytest.approx(exact, abs=1e-5)


@given(st.lists(st.integers(1, 50), min_size=1, max_size=8), st.integers(0, 100))
def test_each_copy_is_in_one_fold_and_one_half(counts, seed):
    counts = np.array(counts)
    units = Units(np.arange(len(counts) + 1), None, seed, CaseWeights(len(counts), counts))
    folds = units.folds(5)
    assert np.array_equal(folds.sum(axis=0), counts) and np.ptp(folds.sum(axis=1)) <= 1
    (halves,) = units.halves(2)
    assert halves.sum(axis=0) == pytest.approx(counts) and np.ptp(halves.sum(axis=1)) < 1.001
    assert (np.bincount(units.sample(20), minlength=len(counts)) <= counts).all()


@settings(max_examples=20)
@given(st.integers(0, 1000), st.floats(-30, 30))
def test_weights_of_any_scale_give_the_weighted_stratified_means(seed, log_scale):
    table = downsampled(clicks(seed, 5000), seed)
    scaled = table.with_columns(pl.col("w") * 10**log_scale)
    report = evaluate(read_log(scaled, weight="w"), target_always=1)
    state, action, reward, w = table.drop("episode").to_numpy().T
    means = np.bincount(state, w * action * reward) / np.bincount(state, w * action)
    value = np.average(means[state], weights=w)
    assert report.recommended.value == pytest.approx(value)
    assert report.logged_return == pytest.approx(np.average(reward, weights=w))
    chances = (np.bincount(state, w * action) / np.bincount(state, w))[state]
    influence = w * (action / chances * (reward - means[state]) + means[state] - value) / w.sum()
    width = report.recommended.high - report.recommended.low
    assert width == pytest.approx(2 * 1.96 * np.linalg.norm(influence), rel=0.03)


def test_the_fit_is_scikit_learns_weighted_one():
    table = downsampled(clicks()).rename({"state": "obs_x"})
    log = read_log(table, weight="w")
    theirs = LogisticRegression(C=np.inf, tol=1e-10)
    theirs.fit(log.observations, log.actions, sample_weight=table["w"])
    ours = fit_behavior(log, fit="linear").score(log).probabilities()
    assert ours == pytest.approx(theirs.predict_proba(log.observations), abs=1e-5)


@pytest.mark.parametrize("has_doses", [False, True])
def test_weights_that_follow_the_action_and_the_reward_add_no_term(has_doses):
    rng = np.random.default_rng(0)
    x = rng.normal(size=20_000)
    action = rng.normal(x / 2) if has_doses else 1 * (rng.random(len(x)) < expit(x))
    reward = rng.normal(x + action)
    w = 1 + 4 * expit(action * x**2 - reward)
    plan = np.exp(-((action - 0.3) ** 2) / 2) / np.sqrt(2 * np.pi) if has_doses else action
    table = pl.DataFrame(
        {"obs_x": x, "action": action, "reward": reward, "w": w, "target_prob": plan}
    )
    report = evaluate(read_log(table.filter(rng.random(len(x)) < 1 / w), one_step=True, weight="w"))
    assert (report.verdict, report.method["terms"]) == ("ok", [])
    assert report.recommended.low < (0.3 if has_doses else 1) < report.recommended.high


@pytest.mark.slow
@pytest.mark.parametrize("role", ["weight", "count"])
def test_a_network_is_trained_with_them(role):
    table = clicks()
    exact = evaluate(read_log(table), target_always=1).recommended.value
    short = downsampled(table) if role == "weight" else counted(table).rename({"n": "w"})
    report = evaluate(read_log(short, **{role: "w"}), target_always=1, fit="mlp")
    assert report.estimates["ris"]["is"].value == pytest.approx(exact, abs=0.012)


def test_a_pipeline_gets_the_weights_at_its_last_step():
    log = read_log(downsampled(clicks()).rename({"state": "obs_x"}), weight="w")
    models = (make_pipeline(StandardScaler(), own) for own in (LogisticRegression(), Ridge()))
    report = evaluate(log, target_always=1, fit=next(models), q_fit=next(models))
    assert report.estimates["model"]["dm"].value == pytest.approx(0.2, abs=0.015)
    with pytest.raises(ValueError, match=r"KNeighborsClassifier takes no sample_weight.*--weight"):
        evaluate(log, target_always=1, fit=KNeighborsClassifier())


def test_a_small_stratum_of_large_weights_is_no_heavy_tail():
    table = clicks(rows=2000).with_columns(w=np.r_[[10] * 100, np.ones(1900)])
    noise = np.random.default_rng(0).normal(size=2000)
    log = read_log(table.with_columns(obs_x=noise), weight="w")
    assert evaluate(log, target_always=1).verdict == "ok"


def test_a_few_huge_weights_are_named():
    table = clicks(rows=2000).with_columns(w=np.r_[[1e6] * 8, np.ones(1992)])
    report = evaluate(read_log(table, weight="w"), target_always=1)
    assert report.verdict == "unreliable" and "sampling weights" in " ".join(report.warnings)


def totals(table):
    return table.group_by("state", "action").agg(pl.mean("reward"), n=pl.len())


def test_rates_get_the_noise_of_their_events():
    table = clicks()
    report = evaluate(read_log(totals(table), one_step=True, count="n"), target_always=1)
    expected = evaluate(read_log(table), target_always=1).recommended
    assert numbers(report.recommended) == pytest.approx(numbers(expected))
    assert report.verdict == "ok"


def test_other_means_are_right_but_get_a_caution():
    table = clicks().with_columns(pl.col("reward") * 30)
    report = evaluate(read_log(totals(table), one_step=True, count="n"), target_always=1)
    expected = evaluate(read_log(table), target_always=1).recommended
    assert report.recommended.value == pytest.approx(expected.value)
    assert report.verdict == "caution" and "noise within a row" in report.warnings[0]


def daily_totals():
    """Each of 160 rows has 50 to 400 views, of which 2% are clicked."""
    rng = np.random.default_rng(0)
    views = rng.integers(50, 400, 160)
    cells = {"state": np.arange(160) % 4, "action": np.arange(160) // 4 % 2, "n": views}
    return pl.DataFrame(cells), rng.binomial(views, 0.02), views


@pytest.mark.parametrize(
    ("written", "verdict"),
    [
        (lambda clicks, views: clicks / views, "ok"),
        (lambda clicks, views: (clicks / views).round(4), "ok"),
        (lambda clicks, views: (clicks / views).round(3), "ok"),
        (lambda clicks, views: (clicks / views).astype(np.float32), "ok"),
        (lambda clicks, views: (clicks / views).round(2), "ok"),
        (lambda clicks, views: 100 * clicks / views, "caution"),
        (lambda clicks, views: 5 * clicks / views, "caution"),
        (lambda clicks, views: np.pi * clicks / views, "caution"),
        (lambda clicks, views: clicks, "caution"),
    ],
)
@pytest.mark.parametrize("has_ids", [False, True])
def test_a_report_of_totals_is_ok_only_with_its_true_noise(written, verdict, has_ids):
    table, clicks, views = daily_totals()
    table = table.with_columns(reward=written(clicks, views))
    table = table.with_row_index("episode") if has_ids else table
    report = evaluate(read_log(table, one_step=not has_ids, count="n"), target_always=1)
    assert report.verdict == verdict
    if verdict == "ok":
        assert report.logged_return == pytest.approx(clicks.sum() / views.sum(), abs=1e-3)
        width = report.recommended.high - report.recommended.low
        assert width == pytest.approx(3.92 * np.sqrt(0.02 * 0.98 * 2 / views.sum()), rel=0.1)


def test_rates_with_too_few_digits_for_their_counts_may_be_percentages():
    table = {"action": [0, 1, 0, 1], "state": [0, 0, 1, 1], "reward": [0.4, 0.44, 0.5, 0.53]}
    log = read_log(table | {"n": [20_000] * 4}, one_step=True, count="n")
    report = evaluate(log, target_always=1)
    assert report.verdict == "caution" and "percentage" in report.warnings[0]


def test_a_metric_of_means_gets_that_caution_alone():
    table, clicks, views = daily_totals()
    table = table.with_columns(reward=clicks / views, sales=clicks // 2 / views)
    report = evaluate(read_log(table, one_step=True, count="n", metric="sales"), target_always=1)
    assert (report.verdict, report.metrics["sales"].verdict) == ("ok", "caution")


def test_a_table_of_prices_with_row_numbers_is_no_report_of_totals():
    table = counted(clicks().with_columns(reward=pl.col("reward") * 0.2 + 0.6))
    report = evaluate(read_log(table, one_step=True, count="n"), target_always=1)
    assert report.verdict == "ok" and report.recommended.high - report.recommended.low < 0.004


@pytest.mark.parametrize("role", ["weight", "count"])
def test_an_episode_of_0_is_left_out_unread(role):
    table = {"state": [0, 0, 9], "action": [0, 1, 7], "reward": [1.0, 0.0, None], "w": [2, 3, 0]}
    log = read_log(pl.DataFrame(table), one_step=True, **{role: "w"})
    assert (len(log), log.action_labels) == (2, ("0", "1"))
    assert evaluate(log, target_always=1).logged_return == pytest.approx(0.4)


@pytest.mark.parametrize("role", ["weight", "count"])
@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1, 1, -2, -2], "row 3, column 'w': -2 is negative"),
        ([1, 1, 2, None], "row 4, column 'w': the cell is empty"),
        ([1, 1, 2, 3], "row 4, column 'w': 3 is not the"),
        ([1, 1, np.inf, np.inf], "row 3, column 'w': inf is not a finite"),
        ([0, 0, 0, 0], "every episode has a count or a weight of 0"),
    ],
)
def test_bad_ones_are_refused_by_row(role, values, message):
    table = clicks(rows=2, steps=2).with_columns(w=pl.Series(values, dtype=pl.Float64))
    with pytest.raises(ValueError, match=message):
        read_log(table, **{role: "w"})


def test_a_count_is_whole():
    with pytest.raises(ValueError, match=r"row 2.*1.5 is not a whole number.*--weight"):
        read_log(clicks(rows=2).with_columns(w=np.array([1, 1.5])), count="w")


@pytest.mark.parametrize(
    ("name", "flag", "verdict"),
    [
        ("Sample Weight", "--weight", "caution"),
        ("WTMEC2YR", "--weight", "caution"),
        ("weight", "--weight", "ok"),  # as likely to be a body's
        ("impressions", "--count", "caution"),
        ("birth_weight", None, "ok"),
    ],
)
def test_an_unused_column_that_looks_like_one_gets_a_notice(name, flag, verdict):
    table = clicks(rows=2000).with_columns(pl.Series(name, np.arange(2000) % 7 + 1))
    report = evaluate(read_log(table), target_always=1)
    notes = [note for note in report.method["notes"] if name in note]
    assert [f"pass {flag} {name}" in note for note in notes] == [True] * bool(flag)
    assert report.verdict == verdict


BANNERS = "--state segment --action banner --target-action new"
SURVEY = "--state rural --action enrolled --reward score --target-action everyone"


@pytest.mark.parametrize(
    ("name", "flags", "value", "logged", "episodes"),
    [
        (
            "downsampled",
            f"{BANNERS} --reward click --weight sample_weight",
            0.037668,
            0.043315,
            3590,
        ),
        ("survey", f"{SURVEY} --weight survey_weight", 8.653314, 9.572975, 2500),
        ("counted", f"{BANNERS} --reward click --count count", 0.149009, 0.11509, 200_000),
        ("totals", f"{BANNERS} --reward ctr --count impressions", 0.149009, 0.11509, 200_000),
    ],
)
def test_the_reference_logs(ris, shared, name, flags, value, logged, episodes):
    log = shared / f"cases/logs/row-weights/{name}.csv"
    report = ris("evaluate", log, "--one-step", "--json", *flags.split()).json()
    found = report["recommended"]["value"], report["logged_return"]
    assert found == pytest.approx((value, logged), abs=1e-6)
    assert (report["episodes"], report["verdict"]) == (episodes, "ok")
    assert report["decision"] == ("better" if value > logged else "worse")
