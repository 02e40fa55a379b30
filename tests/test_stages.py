"""Tables with one row a person, and columns for each stage."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

from ris_lightning import compare, evaluate, read_log

STAGES = {"stage": ["A1=", "A2=L2"], "reward": "Y"}


def study(seed=0, rows=4000, is_binary=True):
    """A1 works through L2, which sways A2. Always treating is worth 3.4."""
    rng = np.random.default_rng(seed)
    first = rng.integers(2, size=rows)
    between = 1 * (rng.random(rows) < 0.3 + 0.4 * first)
    if not is_binary:
        between = rng.normal(0.3 + 0.4 * first, 0.5)
    second = 1 * (rng.random(rows) < expit(2 * between - 1 + first / 2))
    outcome = rng.normal(first + 2 * between + second)
    return pl.DataFrame({"A1": first, "L2": between, "A2": second, "Y": outcome})


def g_formula(table, weights=1.0):
    treated = table.with_columns(w=weights).filter(A1=1)
    seen = treated.filter(A2=1).drop_nulls("Y").group_by("L2")
    means = seen.agg(mean=(pl.col("Y") * pl.col("w")).sum() / pl.sum("w"))
    joined = treated.join(means, on="L2")
    return np.average(joined["mean"], weights=joined["w"])


def value(table, **keywords):
    report = evaluate(read_log(table, **STAGES | keywords), target_always=1)
    return report.estimates["ris"]["wis"].value


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_a_discrete_history_gives_the_g_formula(seed):
    table = study(seed, 800)
    weights = np.random.default_rng(seed).uniform(1, 4, 800)
    log = read_log(table.with_columns(w=weights), **STAGES, weight="w")
    report = evaluate(log, target_always=1, fit="counts", resamples=0)
    assert report.estimates["ris"]["wpdis"].value == pytest.approx(g_formula(table, weights))


def test_a_numeric_history_gives_each_stage_its_own_features():
    log = read_log(study(is_binary=False), **STAGES)
    assert np.ptp(log.observations[log.times == 0]) == 0
    report = evaluate(log, target_always=1)
    assert report.verdict == "ok" and report.recommended.low < 3.4 < report.recommended.high
    assert report.recommended.high - report.recommended.low < 0.3


@pytest.mark.parametrize("is_binary", [True, False])
def test_a_stage_sees_nothing_that_came_after_it(is_binary):
    table = study(is_binary=is_binary).with_columns(age=np.arange(4000) % 2)
    log = read_log(table, **STAGES, obs="age")
    assert len(np.unique(log.states[log.times == 0])) == 1 + is_binary
    seen = {}

    def target(*, columns):
        seen.update(columns)
        return np.where(columns["stage"] == 1, 1, np.nan_to_num(columns["L2"]) > 0)

    evaluate(log, target)
    first = seen["stage"] == 1
    assert np.isnan(seen["L2"][first]).all() and np.array_equal(seen["L2"][~first], table["L2"])
    assert np.isnan(seen["A1"][first]).all() and "Y" not in seen


@pytest.mark.parametrize(
    "stage", [["A1", "A2=L2"], "A1=,A2=L2", {"A1": None, "A2": "L2"}, {"a1": [], "a2": ["l*"]}]
)
def test_the_ways_to_name_stages(stage):
    table = study()
    assert value(table, stage=stage, one_step=True) == pytest.approx(g_formula(table))


@pytest.mark.slow
def test_files_and_frames_agree(tmp_path):
    table = study(is_binary=False).with_columns(
        pl.col("A1", "A2").replace_strict({0: "none", 1: "drug"})
    )
    table.write_csv(tmp_path / "log.csv")
    sources = table, tmp_path / "log.csv", pd.DataFrame(table.to_dict(as_series=False))
    found = [evaluate(read_log(own, **STAGES), target_always="drug").recommended for own in sources]
    assert [each.value for each in found] == pytest.approx([found[0].value] * 3)


def test_policies_have_a_column_for_each_stage():
    table = study().with_columns(plan1=1, plan2=1, p1="A1", p2="A2", b1=0.5)
    chance = expit(2 * table["L2"].to_numpy() - 1 + table["A1"].to_numpy() / 2)
    table = table.with_columns(b2=np.where(table["A2"], chance, 1 - chance))
    forms = [
        {"target_action": "plan1,plan2"},
        {"target_action": "plan1"},
        {"target_prob": "p1,p2"},
        {"target_probs": "1=plan*", "behavior_prob": ["b1", "b2"]},
    ]
    for form in forms:
        report = evaluate(read_log(table, **STAGES, **form))
        assert report.estimates["ris"]["wis"].value == pytest.approx(g_formula(table))
    assert report.estimates["ois"]["wis"].value == pytest.approx(3.4, abs=0.1)


def test_a_reward_for_each_stage_is_discounted_and_seen_by_later_stages():
    table = study().rename({"L2": "R1", "Y": "R2"})
    log = read_log(table, stage=["A1=", "A2="], reward="R1,R2")
    report = evaluate(log, target_always=1, gamma=0.5)
    expected = table.filter(A1=1)["R1"].mean() + g_formula(study()) / 2
    assert report.estimates["ris"]["wpdis"].value == pytest.approx(expected)


def with_dropout(table):
    """Of the untreated, a half leave before L2. Some outcomes are also lost, by L2."""
    u, v = np.random.default_rng(1).random((2, len(table)))
    left = pl.Series(u < 0.5 - 0.3 * table["A1"].to_numpy())
    lost = left | pl.Series(v < 0.4 * table["L2"].to_numpy())
    kept = pl.when(~left).then(pl.col("L2", "A2")).name.keep()
    return table.with_columns(kept, Y=pl.when(~lost).then("Y"), C1=left, C2=lost & ~left, C=lost)


@pytest.mark.parametrize(
    "keywords", [{"blank_rewards": "missing"}, {"censored": "C"}, {"censored": "C1,C2"}]
)
def test_blank_stages_are_dropout(tmp_path, keywords):
    table = with_dropout(study(rows=8000))
    named = keywords.get("censored", "").split(",")
    table.drop(n for n in ("C", "C1", "C2") if n not in named).write_csv(
        tmp_path / "log.csv", null_value="NA"
    )
    report = evaluate(read_log(tmp_path / "log.csv", **STAGES, **keywords), target_always=1)
    assert report.verdict == "ok" and report.method["lost"] == table["C"].sum()
    assert report.recommended.value == pytest.approx(g_formula(table), abs=0.01)


def test_a_measure_that_may_have_made_people_leave_gets_a_caution():
    whole = study()
    table = with_dropout(whole).select("A1", "A2", "Y", L2=whole["L2"])
    report = evaluate(read_log(table, **STAGES, blank_rewards="missing"), target_always=1)
    assert report.verdict == "caution" and "a value of 'L2'" in report.warnings[0]


def test_whoever_has_an_outcome_and_no_later_stage_has_ended():
    table = study().with_columns(A2=pl.when(pl.col("L2") == 0).then("A2"))
    log = read_log(table, **STAGES)
    assert np.array_equal(log.lengths, 2 - table["L2"]) and np.allclose(log.returns(), table["Y"])


def test_rewards_by_stage_tell_dropout_from_an_early_end():
    table = study().rename({"Y": "R2"}).with_columns(R1=pl.col("A1") * 1.0)
    stays = pl.Series(np.arange(4000) % 3 > 0)
    keywords = {"stage": STAGES["stage"], "reward": "R1,R2"}
    ended = read_log(table.with_columns(A2=pl.when(stays).then("A2")), **keywords)
    assert ended.returns() == pytest.approx((table["R1"] + table["R2"]).to_numpy())
    gone = table.with_columns(pl.when(stays).then(pl.col("L2", "A2", "R2")).name.keep())
    with pytest.raises(ValueError, match=r"row 1, column 'R2': .*stops early.*--blank-rewards"):
        read_log(gone, **keywords)
    report = evaluate(read_log(gone, **keywords, blank_rewards="missing"), target_always=1)
    assert report.verdict == "ok" and report.recommended.low < 4.4 < report.recommended.high


def test_none_is_never_taken_for_a_stage_that_was_not_reached():
    table = study().with_columns(pl.col("A2").replace_strict({0: "none", 1: "1"}))
    with pytest.raises(ValueError, match="'none' marks a missing value"):
        read_log(table, **STAGES)


def test_each_stage_may_have_value_labels_of_its_own(tmp_path):
    table = study().with_columns(plan1=pl.lit("drug"), plan2=pl.lit("augment"))
    labels = {"A1": {0: "placebo", 1: "drug"}, "A2": {0: "switch", 1: "augment"}}
    pd.DataFrame(table.to_dict(as_series=False)).to_stata(tmp_path / "log.dta", value_labels=labels)
    report = evaluate(read_log(tmp_path / "log.dta", **STAGES, target_action="plan1,plan2"))
    assert report.estimates["ris"]["wis"].value == pytest.approx(g_formula(table))


def test_a_policy_is_not_given_row_by_row():
    with pytest.raises(ValueError, match="a column for each stage"):
        evaluate(read_log(study(rows=50), **STAGES), np.ones(50, dtype=int))


def test_segments_metrics_counts_and_comparisons():
    table = study().with_columns(
        pl.col("Y").round(), site=np.arange(4000) % 2, cost=pl.col("A1") + pl.col("A2")
    )
    counted = table.group_by(pl.all(), maintain_order=True).len("n")
    log = read_log(counted, **STAGES, count="n", by="site", metric="cost")
    comparison = compare(log, target_always=[0, 1])
    report = comparison.targets["always 1"]
    assert comparison.ranking[0] == "always 1" and report.episodes == 4000
    assert report.metrics["cost"].value == pytest.approx(2)
    assert report.segments["1"].value == pytest.approx(g_formula(table.filter(site=1)), abs=0.01)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"stage": ["A1=A2", "A2=L2"]}, "'A2' cannot be known before 'A1'"),
        ({"stage": ["A1=", "A2=L2,Y"]}, "'Y' cannot be known before 'A2'"),
        ({"stage": ["A1=", "A1=L2"]}, "an action of its own"),
        ({"stage": ["A1,A2"]}, "--stage is ACTION=COLUMN"),
        ({"stage": ["A1=", "A2=L3"]}, "has no column 'L3'"),
        ({"action": "A1"}, "no use for --action"),
        ({"by": "L2"}, "before the episode's first action"),
        ({"target_prob": "L2"}, "a column for each of the 2 stages"),
        ({"censored": "A1,A2"}, "column 'A1': the person is censored here, but has later"),
    ],
)
def test_bad_stages_are_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        read_log(study(rows=50), **STAGES | keywords)


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("A1", None, "only a person's last stages"),
        ("Y", None, "this episode has no outcome"),
        ("Y", "high", "'high' is not a number"),
    ],
)
def test_a_bad_cell_is_named_by_its_own_row(column, cell, message):
    table = study(rows=50).cast(pl.String)
    table[6, column] = cell
    with pytest.raises(ValueError, match=f"row 7, column '{column}': {message}"):
        read_log(table, **STAGES)


@pytest.mark.parametrize(
    ("order", "keywords", "is_doubted"),
    [
        ("A1 L2 A2", {"state": "L2"}, True),
        ("A1 L2 A2", {}, True),
        ("L2 A1 A2", {"obs": "L2"}, True),
        ("age A1 A2", {"state": "age"}, False),
    ],
)
def test_stages_read_as_one_action_get_a_warning(order, keywords, is_doubted):
    table = study().with_columns(age=np.arange(4000) % 2).select(*order.split(), "Y")
    log = read_log(table, one_step=True, action="A1,A2", reward="Y", **keywords)
    report = evaluate(log, target_always=[1, 1])
    assert any("--stage" in note for note in report.method["notes"])
    assert any("--stage" in text for text in report.warnings[:1]) == is_doubted


def test_that_warning_does_not_depend_on_the_names():
    table = study().rename({"A1": "action_1", "A2": "action_2", "L2": "state", "Y": "reward"})
    assert "--stage" in evaluate(read_log(table, one_step=True), target_always=[1, 1]).warnings[0]


def test_the_reference_log(ris, shared):
    flags = "--one-step --stage A1= --stage A2=L2 --reward Y --target-action plan1,plan2 --json"
    log = shared / "cases/logs/wide-stages/log.csv"
    report = ris("evaluate", log, *flags.split()).json()
    assert report["estimates"]["ris"]["wpdis"]["value"] == pytest.approx(4.387515, abs=1e-6)
    assert report["recommended"]["value"] == pytest.approx(4.387515, abs=0.005)
    assert (report["verdict"], report["episodes"], report["steps"]) == ("ok", 3000, 6000)
    both = ris("compare", log, *flags.split(), "--target-always", "0").json()
    assert both["ranking"] == ["plan1,plan2", "always 0"]
