"""Segments, further metrics, the relative lift and the shares of the actions."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import softmax

from ris_lightning import compare, evaluate, read_log
from ris_lightning.arrays import draw_categories
from ris_lightning.envs.tasks import make_task
from ris_lightning.logs.batches.base import Sizes
from ris_lightning.logs.layout import Layout
from ris_lightning.logs.unread import UnreadLog
from studies.batched import in_batches


def shop(seed=0, rows=3000, steps=1):
    """A coupon helps new customers, hurts old ones, and does nothing for the rest."""
    rng = np.random.default_rng(seed)
    group = np.repeat(rng.integers(3, size=rows // steps), steps)
    action = 1 * (rng.random(rows) < 0.3 + 0.15 * group)
    clicks = rng.poisson(1 + action)
    return pl.DataFrame(
        {
            "episode": np.arange(rows) // steps,
            "state": np.array(["new", "old", "rest"])[group],
            "action": action,
            "reward": rng.normal(5 + np.array([1, -1, 0])[group] * action),
            "clicks": clicks,
            "revenue": rng.gamma(clicks * (3 - action) + 1e-9),
        }
    )


@pytest.mark.parametrize("minimize", [False, True])
def test_each_segment_is_the_log_of_its_own_episodes(minimize):
    table = shop()
    report = evaluate(read_log(table, by="state"), target_always=1, minimize=minimize)
    decisions = [segment.decision for segment in report.segments.values()]
    assert decisions == [*["better", "worse"][:: -1 if minimize else 1], "unclear"]
    for label, segment in report.segments.items():
        own = table.filter(state=label)
        treated = own.filter(action=1)["reward"].mean()
        assert (segment.episodes, segment.value) == (len(own), pytest.approx(treated))
        assert segment.lift.value == pytest.approx(treated - own["reward"].mean())


def test_a_segments_decision_allows_for_the_others():
    rows = 20 * 400
    action = np.arange(rows) % 2
    group = np.arange(rows) // 400
    noise = np.tile([1, 1, -1, -1], rows // 4)
    effect = np.select([group == 0, group == 1], [0.24, 0.4])  # 2.4 and 4 standard errors
    table = {"group": np.char.add("g", group.astype(str)), "action": action}
    table["reward"] = noise + effect * action
    found = evaluate(read_log(table, one_step=True, by="group"), target_always=1).segments
    assert found["g0"].lift.low > 0
    assert (found["g0"].decision, found["g1"].decision) == ("unclear", "better")


def test_no_segment_uses_values_that_only_the_whole_log_can_disprove():
    rng = np.random.default_rng(0)
    x = rng.normal(size=4000)
    action = rng.integers(2, size=4000)
    effect = 0.5 + 3 * x * np.abs(x)
    table = {"obs_x": x, "action": action, "reward": rng.normal(action * effect, 0.3)}
    table |= {"target_prob": 0.2 + 0.6 * action, "part": np.arange(4000) % 8}
    of_the_logger = {"q": action * effect, "v": effect / 2}
    found, expected = (
        evaluate(read_log(own, one_step=True, by="part"), fit="linear").segments
        for own in (table | of_the_logger, table)
    )
    for label, segment in found.items():
        assert segment.lift == expected[label].lift
        assert segment.verdict == "caution" and "do not suit" in " ".join(segment.warnings)


def test_a_slight_fault_of_the_whole_log_does_not_hide_a_graver_one_of_a_segment():
    rng = np.random.default_rng(0)
    reward = rng.normal(size=2000)
    is_exact = np.arange(2000) % 2 == 0
    table = {"action": rng.integers(2, size=2000), "reward": reward}
    table["obs_x"] = reward + rng.normal(0, 0.3, 2000) * ~is_exact
    table["part"] = np.where(is_exact, "exact", "noisy")
    log = read_log(table, one_step=True, by="part")
    report = evaluate(log, target_always=1, fit="linear", q_fit="none")
    assert report.verdict == "ok" and "all but a copy" in report.warnings[0]
    assert [each.verdict for each in report.segments.values()] == ["caution", "ok"]


@pytest.mark.parametrize("steps", [1, 3])
def test_a_metric_is_the_log_with_that_reward_and_the_answer_stays(steps):
    table = shop(steps=steps).drop("revenue")
    log = read_log(table, metric="clicks", by="state")
    report = evaluate(log, target_always=1, gamma=0.9, return_range=(-50, 50))
    plain = evaluate(table.drop("clicks"), target_always=1, gamma=0.9)
    assert (report.recommended, report.lift) == (plain.recommended, plain.lift)
    alone = evaluate(read_log(table.drop("reward"), reward="clicks"), target_always=1, gamma=0.9)
    metric = report.metrics["clicks"]
    assert (metric.value, metric.lift) == (alone.recommended.value, alone.lift)
    together = compare(log, target_always=[0, 1], gamma=0.9, return_range=(-50, 50))
    own = together.targets["always 1"]
    assert (own.segments, own.metrics) == (report.segments, report.metrics)


def test_a_ratio_has_the_textbook_interval():
    table = shop(rows=30_000).filter(state="new")
    found = evaluate(read_log(table, metric="revenue/clicks"), target_always=1).metrics
    ratio = found["revenue/clicks"]
    revenue, clicks = table.filter(action=1).select("revenue", "clicks").to_numpy().T
    expected = revenue.sum() / clicks.sum()
    error = np.std(revenue - expected * clicks) / clicks.mean() / np.sqrt(len(clicks))
    assert ratio.value == pytest.approx(expected)
    assert ratio.high - ratio.low == pytest.approx(2 * 1.96 * error, rel=0.03)
    assert ratio.lift.value == pytest.approx(
        expected - table["revenue"].sum() / table["clicks"].sum()
    )


def test_a_ratio_over_about_zero_is_unreliable():
    table = shop().with_columns(noise=np.random.default_rng(1).normal(size=3000), none=0)
    report = evaluate(read_log(table, metric=["clicks/noise", "clicks/none"]), target_always=1)
    assert [each.verdict for each in report.metrics.values()] == ["unreliable"] * 2
    assert report.verdict != "unreliable"


def test_they_work_with_missing_outcomes_and_clusters():
    table = shop().with_columns(user=pl.col("episode") // 5)
    lost = (pl.col("episode") % 3 == 0) & (pl.col("state") == "new")
    table = table.with_columns(
        pl.when(~lost).then(name).name.keep() for name in ("reward", "clicks")
    )
    flags = {"by": "state", "metric": "clicks", "cluster": "user", "blank_rewards": "missing"}
    report = evaluate(read_log(table.drop("revenue"), **flags), target_always=1)
    assert report.segments["new"].low < 6 < report.segments["new"].high
    assert report.metrics["clicks"].low < 2 < report.metrics["clicks"].high


def test_a_metric_beside_an_outcome_counts_once():
    table = shop(steps=3).with_columns(pl.col("reward", "clicks").first().over("episode"))
    log = read_log(table, outcome="reward", metric="clicks,action")
    totals = {name: own.sum() for name, own in log.origin.metrics.columns.items()}
    assert totals == {"clicks": table["clicks"].sum() / 3, "action": table["action"].sum()}


def test_numbers_are_cut_and_blanks_are_a_segment():
    age = np.where(np.arange(3000) < 2800, np.arange(3000) % 40 + 20, np.nan)
    report = evaluate(read_log(shop().with_columns(age=age), by="age"), target_always=1)
    sizes = {label: segment.episodes for label, segment in report.segments.items()}
    quarters = ["20 to 29", "30 to 39", "40 to 49", "50 to 59"]
    assert sizes == dict.fromkeys(quarters, 700) | {"(blank)": 200}


@pytest.mark.slow
@settings(max_examples=20)
@given(st.integers(0, 1000), st.sampled_from([1, 2]), st.booleans())
def test_a_tiny_segment_is_never_ok_and_spoils_no_other(seed, steps, has_features):
    rng = np.random.default_rng(seed)
    table = shop(seed, 300, steps).select("episode", "state", "reward")
    rare = pl.col("episode") < int(rng.integers(1, 9))
    table = table.with_columns(rare=rare, action=rng.integers(3, size=300))
    table = table.with_columns(obs_x=rng.normal(size=300)) if has_features else table
    found = evaluate(read_log(table, by="rare"), np.full((300, 3), 1 / 3), q_fit=None).segments
    usual, tiny = sorted(found.values(), key=lambda segment: -segment.episodes)
    assert (tiny.verdict, tiny.decision) == ("unreliable", "unclear") and tiny.warnings
    assert usual.verdict != "unreliable"


@pytest.mark.parametrize(
    ("flags", "phrase"),
    [
        ("--by action", "known before"),
        ("--by clicks --metric clicks", "known before"),
        ("--metric gappy --blank-rewards zero", "the metric is blank"),
        ("--by name", "limit is 50"),
        ("--metric clicks/", "COLUMN or A/B"),
        ("--metric click", "no column 'click'"),
        ("--metric state", "not a number"),
        ("--metric gappy", "line 2, column 'gappy': the metric is blank"),
    ],
)
def test_refusals(ris, flags, phrase):
    table = shop().with_columns(
        name="c" + pl.col("episode").cast(str), gappy=pl.col("clicks").shift()
    )
    table.write_csv("log.csv")
    ris("evaluate", "log.csv", "--target-always", 1, *flags.split()).refused(phrase)


@given(st.integers(0, 1000), st.sampled_from([-10, -5, 0]))
def test_the_relative_lift_agrees_with_the_lift(seed, shift):
    log = read_log(shop(seed, 300).select("episode", "state", "action", "reward"))
    rewards = log.rewards + (-log.rewards.mean() if shift == -5 else shift)
    report = evaluate(replace(log, rewards=rewards), target_always=1)
    found, lift = report.relative_lift, report.lift
    if shift == -5:
        assert np.isnan(found.value)
        return
    assert found.value == pytest.approx(lift.value / abs(rewards.mean()))
    assert (found.low > 0, found.high < 0) == (lift.low > 0, lift.high < 0)
    assert found.high - found.low == pytest.approx(
        (lift.high - lift.low) / abs(rewards.mean()), 0.1
    )


@pytest.mark.parametrize("whole", [True, False])
def test_the_shares_of_the_actions_are_those_of_running_each_policy(whole):
    task = make_task("singlepath")
    log = task.collect(20_000, 0)
    found = evaluate(log, task.target if whole else None, resamples=0).actions
    run = replace(task, behavior=task.target).collect(20_000, 1)
    for policy, episodes in (("logged", log), ("target", run)):
        expected = np.bincount(episodes.actions) / episodes.steps
        assert [each[policy] for each in found.values()] == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("rewards", [[1, 2, 10, 3, 20], [None, None, 10, None, 20]])
def test_a_metric_on_a_final_observation_counts_as_a_reward_does(rewards):
    table = {"episode": list("aaabb"), "action": [0, 1, None, 0, None]}
    log = read_log(pl.DataFrame(table | {"reward": rewards, "copy": rewards}), metric="copy")
    assert log.origin.metrics.columns["copy"].tolist() == log.rewards.tolist()


def test_a_censored_episode_needs_no_final_metric():
    table = {"episode": list("aab"), "action": [0] * 3, "reward": [1] * 3, "left": [0, 0, 1]}
    log = read_log(pl.DataFrame(table | {"bill": [None, 7, None]}), metric="bill", censored="left")
    assert log.origin.metrics.columns["bill"].tolist() == [0, 7, 0]


def test_large_numbers_keep_their_quarters_apart():
    log = read_log(shop().with_columns(day=20240101 + pl.col("episode") % 28), by="day")
    assert log.origin.segments.labels[::3] == ("20240101 to 20240107", "20240122 to 20240128")


@pytest.mark.parametrize(("actions", "batched"), [(2, False), (3, False), (3, True)])
def test_segments_keep_to_logged_probabilities_that_only_the_whole_log_shows_to_be_needed(
    actions, batched
):
    rng = np.random.default_rng(0)
    hidden = rng.normal(size=8000)
    chances = softmax(0.15 * hidden[:, None] * (np.arange(actions) == 1), axis=1)
    action = draw_categories(chances, rng.random(8000))
    table = pl.DataFrame(
        {
            "x": rng.normal(size=8000),
            "group": np.arange(8000) // 800,
            "action": action,
            "reward": rng.normal((action == 1) + 3 * hidden),
            "behavior_prob": chances[np.arange(8000), action],
            "plan": 1,
        }
    )
    log = read_log(table, one_step=True, obs="x", by="group", target_action="plan")
    report = in_batches(log, Sizes(2000, 4000, 4000)) if batched else evaluate(log)
    assert {segment.verdict for segment in report.segments.values()} == {"ok"}
    # A segment that took the weights of its own fit would be too high.
    mean = np.mean([segment.value for segment in report.segments.values()])
    assert mean == pytest.approx(report.recommended.value, abs=0.02)


@pytest.mark.parametrize("kind", [pl.String, pl.Categorical])
@pytest.mark.parametrize(
    ("cells", "labels"),
    [
        (["1", "2", "NA"], ["1", "2", "(blank)"]),
        (["1", "null", " n/a", None], ["1", "(blank)", "(blank)", "(blank)"]),
        (["0,5", "1,5", "NA"], ["0,5", "1,5", "(blank)"]),
        (["EU", "NA", None], ["EU", "NA", "(blank)"]),
    ],
)
def test_a_word_for_a_missing_number_is_a_blank_segment(cells, labels, kind):
    table = shop(rows=120).with_columns(site=pl.Series(cells * (120 // len(cells)), dtype=kind))
    segments = read_log(table, by="site").origin.segments
    assert [segments.labels[code] for code in segments.codes[: len(cells)]] == labels


@pytest.mark.parametrize(("values", "sizes"), [(3, [1010] * 2), (101, [750] * 4)])
def test_missing_numbers_make_the_same_segment_in_batches(values, sizes):
    codes = np.arange(3030) % values
    table = shop(rows=len(codes)).with_columns(site=np.where(codes, codes.astype(str), "NA"))
    table.write_csv("log.csv")
    log = UnreadLog("log.csv", Layout(by="site"))
    whole = evaluate(read_log("log.csv", by="site"), target_always=1, resamples=0)
    batched = in_batches(log, Sizes(1000, 500, 1000), lambda states: np.ones(len(states), int))
    for report in (whole, batched):
        assert report.segments["(blank)"].episodes == 3030 // values
        assert len(report.segments) == len(sizes) + 1
    assert [own.episodes for name, own in whole.segments.items() if name != "(blank)"] == sizes


def test_segments_avoid_a_fit_that_only_the_whole_log_shows_to_miss_a_column():
    rng = np.random.default_rng(0)
    cause = rng.normal(size=8000)
    chance = 1 / (1 + np.exp(-0.1 * cause))
    action = 1 * (rng.random(8000) < chance)
    # With so many features, the fit's likelihood cannot show that it is the worse.
    table = {f"obs_{place}": rng.normal(size=8000) for place in range(40)}
    table |= {"cause": cause, "action": action, "reward": rng.normal(action + 3 * cause)}
    table |= {"behavior_prob": np.where(action, chance, 1 - chance)}
    log = read_log(table | {"group": np.arange(8000) // 1000}, one_step=True, by="group")
    report = evaluate(log, target_always=1, fit="linear", q_fit="none")
    assert report.verdicts == {"ris": "caution", "ois": "ok"}
    mean = np.mean([segment.value for segment in report.segments.values()])
    assert mean == pytest.approx(report.recommended.value, abs=0.02)
