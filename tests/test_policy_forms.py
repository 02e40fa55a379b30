"""One policy gives one report, in whatever form a user has it."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from scipy.stats import norm
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.svm import LinearSVC

from ris_lightning import evaluate, load_policy, read_log
from ris_lightning.envs.tasks import make_task
from ris_lightning.features import Features
from ris_lightning.policies.scoring import score
from support import ROOT, assert_same_numbers, values

OFFERS = ROOT / "docs/examples/offers.csv"
OFFER_FLAGS = "--episode customer --step week --state segment --action offer --reward profit"
STATES = np.array(["low", "mid", "high"])


def visits(labels, seed=0, count=120):
    """Three steps an episode, in a shuffled table."""
    rng, steps = np.random.default_rng(seed), 3 * count
    actions = rng.integers(len(labels), size=steps)
    frame = pd.DataFrame({
        "episode": np.arange(steps) // 3, "step": np.arange(steps) % 3,
        "ward": STATES[rng.integers(3, size=steps)], "dose": np.array(labels)[actions],
        "reward": actions + rng.normal(size=steps),
    })  # fmt: skip
    return frame.sample(frac=1, random_state=seed)


def read(frame, **columns):
    return read_log(frame, state="ward", action="dose", **columns)


def report(log, target=None, **options):
    return evaluate(log, target, resamples=4, **options).to_dict()


class Lookup:
    """The least that a classifier has."""

    def __init__(self, table):
        self.table, self.classes_ = table.iloc[:, ::-1], table.columns[::-1]

    def predict_proba(self, inputs):
        return self.table.loc[inputs[:, 0]].to_numpy()


LABELS = st.sampled_from([(0, 1), (1, 2, 5), ("none", "coupon"), ("b", "a10", "a2"), (-1, 0, 1)])


@pytest.mark.slow
@settings(max_examples=10)
@given(LABELS, st.integers(0, 1000))
def test_one_policy_gives_one_report_in_every_form_and_row_order(labels, seed):
    rng, frame = np.random.default_rng(seed), visits(labels, seed)
    table = pd.DataFrame(rng.dirichlet([4] * len(labels), 3), STATES, sorted(labels))
    long = table.stack().rename_axis(["ward", "dose"]).rename("chance").reset_index()
    rows = table.loc[frame["ward"]].to_numpy()
    named = {f"p_{label}": rows[:, place] for place, label in enumerate(table.columns)}
    pairs = {label: f"p_{label}" for label in table.columns[1:]}
    expected = report(read(frame.sort_values(["episode", "step"])), long)
    assert expected["method"]["q_fit"] == "counts" and "wdr" in expected["estimates"]["ris"]
    targets = [
        long,
        long.set_axis(["state", "action", "prob"], axis=1),
        table.rename_axis("ward"),
        rows,
        pd.DataFrame(rows, columns=table.columns).iloc[:, ::-1],
        Lookup(table),
        lambda wards: table.loc[wards].to_numpy(),
        lambda *, columns: table.loc[columns["ward"]].to_numpy(),
    ]
    for target in targets:
        assert_same_numbers(report(read(frame), target), expected)
    logs = [
        read(frame.assign(**named), target_probs="p_*"),
        read(frame.assign(**{name: named[name] for name in pairs.values()}), target_probs=pairs),
        read(frame.assign(p=rows.tolist()), target_probs="p"),
        read(frame.assign(p=[str(row) for row in rows.tolist()]), target_probs="p"),
    ]
    for log in logs:
        assert_same_numbers(report(log), expected)


@pytest.mark.slow
@settings(max_examples=10)
@given(LABELS, st.integers(0, 1000))
def test_one_rule_gives_one_report_in_every_form(labels, seed):
    rng, frame = np.random.default_rng(seed), visits(labels, seed)
    table = pd.DataFrame(rng.dirichlet([1] * len(labels), 3), STATES, sorted(labels))
    rule = table.idxmax(axis=1)
    chosen = rule[frame["ward"]].to_numpy()
    expected = report(read(frame.assign(rule=chosen), target_action="rule"))

    class Rule:
        def predict(self, inputs):
            return rule[inputs[:, 0]].to_numpy()

    targets = Rule(), lambda wards: rule[wards], {"ward": STATES, "dose": rule.to_numpy()}
    for target in (*targets, chosen.astype(str)):
        assert_same_numbers(report(read(frame), target), expected)
    likeliest = report(read(frame), Lookup(table), target_deterministic=True)
    assert likeliest["method"]["target_mode"] == "deterministic"
    assert_same_numbers(likeliest["estimates"], expected["estimates"])


def patients(count=1500):
    rng = np.random.default_rng(0)
    age, ward = rng.normal(size=count), STATES[rng.integers(3, size=count)]
    treated = rng.random(count) < expit(0.5 * age)
    return pd.DataFrame({
        "episode": rng.permutation(count), "age": age, "ward": ward,
        "dose": np.where(treated, "treat", "wait"),
        "reward": treated * age + rng.normal(size=count),
    })  # fmt: skip


def wis(log, target):
    return evaluate(log, target, fit="linear", q_fit="none").estimates["ris"]["wis"].value


@pytest.mark.parametrize("model", [LogisticRegression(), LinearSVC()])
def test_a_pipeline_gets_its_columns_by_name(model):
    frame = patients()
    encode = make_column_transformer((OneHotEncoder(), ["ward"]), remainder="passthrough")
    inputs = frame[["ward", "age"]]
    best = np.where(frame["age"] + (frame["ward"] == "low") > 0.5, "treat", "wait")
    pipeline = make_pipeline(encode, model).fit(inputs, best)
    answers = getattr(pipeline, "predict_proba", pipeline.predict)(inputs)
    frame.to_csv("log.csv", index=False)
    for source in (frame, "log.csv"):
        log = read(source, obs="age")
        assert wis(log, pipeline) == pytest.approx(wis(log, answers))
    with pytest.raises(ValueError, match="reads the column 'age'"):
        wis(read(frame.drop(columns="age")), pipeline)


def test_a_function_that_ignores_its_inputs_is_never_ok_on_a_reordered_table():
    frame = patients()
    rows = np.c_[expit(frame["age"]), expit(-frame["age"])]
    log = read(frame, obs="age")
    closed = evaluate(log, lambda _: rows, q_fit="none")
    assert closed.verdict == "unreliable" and "table's own order" in closed.warnings[0]
    honest = evaluate(log, lambda age: np.c_[expit(age), expit(-age)], q_fit="none")
    assert honest.verdict == "ok"
    assert_same_numbers(honest.to_dict(), evaluate(log, rows, q_fit="none").to_dict())
    in_order = read(frame.assign(episode=range(len(frame))), obs="age")
    assert evaluate(in_order, lambda _: rows, q_fit="none").verdict == "ok"


def test_a_function_first_gets_the_released_arrays():
    frame, calls = visits((3, 7)), []
    evaluate(read(frame), lambda wards, doses: calls.append((wards, doses)) or 0.5 + 0 * doses)
    ordered = frame.sort_values(["episode", "step"])
    assert [part.tolist() for part in calls[0]] == [list(ordered["ward"]), list(ordered["dose"])]


@pytest.mark.parametrize(
    ("target", "phrase"),
    [
        (lambda wards: np.full(len(wards), 0.3), "0.3, which is not an action"),
        (lambda wards: np.full(len(wards), "Treat"), "Spell them the same way"),
        (lambda wards: np.full((len(wards), 4), 0.25), "without naming their actions"),
        (np.arange(360) % 2, "could hold the policy's actions"),
        ({"place": ["low"], "dose": ["treat"]}, "needs a column 'state'"),
        (lambda a, b, c: a, "A policy function takes"),
    ],
)
def test_a_policy_that_cannot_be_matched_to_the_log(target, phrase):
    with pytest.raises(ValueError, match=phrase):
        evaluate(read(visits(("treat", "wait"))), target)


def test_behavior_probabilities_in_columns_give_ois():
    frame = visits((0, 1)).assign(old=0.5, rule=1)
    log = read(frame, target_action="rule", behavior_probs="1=old")
    assert np.exp(log.behavior_logp) == pytest.approx(0.5)
    with pytest.raises(ValueError, match="gives probability 0"):
        read(frame, behavior_probs="1=rule")
    with pytest.raises(ValueError, match=r"sum to 1\.5"):
        read(frame, target_probs="0=old,1=rule")


def two_wards(column, count=600):
    rng = np.random.default_rng(1)
    state, action = rng.integers(2, size=(2, count))
    log = {"state": state, "action": action, "reward": action + rng.normal(size=count)}
    return read_log({**log, "target_prob": column(state, action, rng)}, one_step=True)


@pytest.mark.parametrize(
    ("column", "flag"),
    [
        (lambda s, a, rng: s, "--target-action"),
        (lambda s, a, rng: 1 + 0 * s, "--target-action"),
        (lambda s, a, rng: 0.1 + 0.8 * s, "--target-probs 1="),
        (lambda s, a, rng: 0.15 + 0.15 * s, "--target-probs 1="),
        (lambda s, a, rng: 0.7 + 0.2 * a, "--target-probs 1="),
    ],
)
def test_a_column_that_cannot_be_the_logged_actions_probability_is_refused(column, flag):
    with pytest.raises(ValueError, match=flag):
        evaluate(two_wards(column))


def test_a_column_that_only_looks_wrong_is_warned_of():
    frame = patients().assign(p=lambda f: expit(2 * f["age"]))
    found = evaluate(read(frame, obs="age", target_prob="p"))
    assert found.verdict != "ok" and "--target-probs" in found.warnings[0]


@pytest.mark.slow
@given(st.integers(0, 10_000), st.integers(2, 4), st.sampled_from([0.05, 1, 1000]), st.data())
def test_a_correct_column_is_never_refused_or_doubted(seed, actions, evenness, data):
    """The target may look at the step, at a feature, or at something that the log lacks."""
    rng, steps = np.random.default_rng(seed), data.draw(st.sampled_from([12, 90, 900]))
    state, action, x = (
        rng.integers(3, size=steps),
        rng.integers(actions, size=steps),
        rng.random(steps),
    )
    sights = 0 * state, np.arange(steps) % 3, rng.integers(3, size=steps), (3 * x).astype(int)
    table = rng.dirichlet([evenness] * actions, (3, 3))
    log = {"episode": np.arange(steps) // 3, "state": state, "action": action, "reward": x}
    log |= {"target_prob": table[state, data.draw(st.sampled_from(sights)), action]}
    found = evaluate({**log, "obs_0": x} if data.draw(st.booleans()) else log, resamples=0)
    assert "target column" not in " ".join(found.warnings)


def test_a_deterministic_continuous_target_has_no_weights():
    task = make_task("lds")
    log = task.collect(5, 0)
    scores = score(log, task.target, deterministic=True).target
    assert np.isneginf(scores.log_prob).all()
    assert scores.actions == pytest.approx(task.target.normal(log.observations)[0])
    with pytest.raises(ValueError, match="behavior policy is deterministic"):
        evaluate(log, task.target, task.target.deterministic())


def test_train_takes_the_same_forms(ris):
    visits((0, 1)).assign(p=0.7).to_csv("log.csv", index=False)
    flags = [
        "log.csv",
        "--state",
        "ward",
        "--action",
        "dose",
        "--target-probs",
        "1=p",
        "--target-deterministic",
    ]
    ris("train", *flags, "--trainer.max_steps", 25, "--out", "run").succeeded()
    trained = json.loads(Path("run/report.json").read_text())
    assert (
        trained["estimates"]["ris"] == ris("evaluate", *flags, "--json").json()["estimates"]["ris"]
    )


def test_saved_features_apply_to_another_log():
    frame = patients().assign(weight=lambda f: 70 + f["reward"])
    log = read(frame, obs="age,weight")
    learnt = Features.learn(log)
    features = Features.from_dict(json.loads(json.dumps(learnt.to_dict())))
    assert features == learnt
    other = read(frame[frame["ward"] == "mid"], obs="weight,age")
    in_mid = log.states == log.state_labels.index("mid")
    assert features.apply(other) == pytest.approx(learnt.apply(log)[in_mid])


def test_a_wide_table_acts_in_an_environment(ris):
    Path("wide.csv").write_text("state,0,1\n" + "".join(f"{s},0.25,0.75\n" for s in range(5)))
    ris("collect", "--env", "singlepath", "--target", "wide.csv").succeeded()
    log = read_log("singlepath.csv")
    assert np.exp(log.target_logp) == pytest.approx(0.25 + 0.5 * log.actions)
    assert load_policy("wide.csv").log_prob(log) == pytest.approx(log.target_logp)


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("recommended-action/log.csv --one-step --target-action recommended", 3.987351),
        ("recommended-action/labels.csv --one-step --target-action recommended", 3.987351),
        (
            "recommended-action/log.csv --one-step --target {}/recommended-action/policy.csv",
            3.987351,
        ),
        ("prob-of-treating/log.csv --one-step --target-probs 1=p_treat", 3.787348),
        ("prob-per-action/columns.csv --target-probs target_prob_*", 6.759295),
        ("prob-per-action/list_in_cell.csv --target-probs probs", 6.759295),
        (f"{OFFERS} {OFFER_FLAGS} --target {{}}/../policies/plan_own_names.csv", 71.599412),
        (f"{OFFERS} {OFFER_FLAGS} --target {{}}/../policies/plan_wide.csv", 71.599412),
        (f"{OFFERS} {OFFER_FLAGS} --target {{}}/../policies/plan_rule.csv", 80.600510),
        (f"{OFFERS} {OFFER_FLAGS} --target {{}}/../policies/plan_never.csv", 45.876436),
    ],
)
def test_the_reference_cases(ris, shared, command, expected):
    folder = shared / "cases/logs"
    path, *flags = command.format(folder).split()
    found = ris("evaluate", folder / path, *flags, "--fit", "counts", "--json").json()
    assert values(found, "ris")["wpdis"] == pytest.approx(expected, abs=1e-6)
    assert "wdr" in found["estimates"]["ris"]


@pytest.mark.parametrize(
    ("case", "column", "flag"),
    [
        ("recommended-action/log.csv", "recommended", "--target-action"),
        ("recommended-action/labels.csv", "recommended", "--target-action"),
        ("prob-of-treating/log.csv", "p_treat", "--target-probs 1="),
    ],
)
def test_the_reference_mistakes_are_refused(ris, shared, case, column, flag):
    ris("evaluate", shared / "cases/logs" / case, "--one-step", "--target-prob", column).refused(
        flag
    )


@pytest.mark.parametrize("scale", [1, 1e6])
def test_the_logs_q_and_v_are_kept_only_for_its_own_target_in_any_units(scale):
    doses = np.random.default_rng(0).normal(0, scale, 50)
    table = {"obs_0": doses, "action": doses, "reward": doses, "q": doses, "v": doses}
    log = read_log(table | {"target_prob": norm.pdf(doses, 0, scale)}, one_step=True, q="q", v="v")

    def q_under(mean):
        target = load_policy(lambda _, actions: norm.pdf(actions[:, 0], mean, scale))
        return score(log, target).episodes.q

    assert q_under(0) is not None and q_under(scale) is None


def test_a_wide_table_of_states_suits_a_log_in_stages():
    rng = np.random.default_rng(0)
    table = {name: rng.integers(2, size=40) for name in ("A1", "L2", "A2", "Y")}
    log = read_log(table, stage=["A1=", "A2=L2"], outcome="Y")
    wide = pd.DataFrame({"state": log.state_labels, "0": 0.25, "1": 0.75})
    assert np.exp(load_policy(wide).log_prob(log)) == pytest.approx(0.25 + 0.5 * log.actions)
