"""Answers that are given row by row reach the right steps, and mean the right actions."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import FixedThresholdClassifier

from ris_lightning import evaluate, load_policy, read_log
from ris_lightning.labels import looks_misspelt
from ris_lightning.policies.scoring import score


def patients(seed=0, count=400, actions=2):
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, count))
    action = (rng.random(count) < expit(x)) + rng.integers(actions - 1, size=count)
    return pd.DataFrame({
        "id": 1000 + rng.permutation(count), "x": x, "z": z, "action": action,
        "reward": action * x + rng.normal(size=count),
    })  # fmt: skip


def rule(frame):
    return 1 * (frame["x"] + frame["z"] > 0)


def log_of(source):
    return read_log(source, one_step=True, obs="x,z")


def taken(log, target, deterministic=False):
    scores = score(log, load_policy(target), deterministic=deterministic).target
    assert scores.doubt is None
    return [scores.labels[code] for code in scores.probabilities().argmax(axis=1)]


def saved(frame):
    frame.to_csv("log.csv", index=False)
    return "log.csv"


def renumbered(rows):
    return rows.reset_index(drop=True)


def shuffled(rows):
    return rows.sample(frac=1, random_state=1)


def twice(frame):
    return frame.set_axis(np.arange(len(frame)) % (len(frame) // 2))


# Each gives the log's source, and the policy's answers.
LAYOUTS = {
    "sorted answers": lambda f: (f, rule(f).sort_values()),
    "both sorted": lambda f: (f.sort_values("x"), rule(f).sort_values()),
    "log reordered afterwards": lambda f: (shuffled(f), rule(f)),
    "answers numbered afterwards": lambda f: (shuffled(f), renumbered(rule(shuffled(f)))),
    "log filtered": lambda f: (f[f["z"] > -1], rule(f)),
    "log cut": lambda f: (f[:300], rule(f)),
    "filtered, answers renumbered": lambda f: (f[::2], renumbered(rule(f[::2]))),
    "filtered, log renumbered": lambda f: (renumbered(f[::2]), rule(f[::2])),
    "same repeated labels": lambda f: (twice(f), rule(twice(f))),
    "repeated labels, answers renumbered": lambda f: (twice(f), rule(f)),
    "named index": lambda f: (f.set_index("id"), rule(f.set_index("id")).sort_index()),
    "index named after a column": lambda f: (f, rule(f.set_index("id")).sort_index()),
    "file, named index": lambda f: (saved(f), rule(f.set_index("id")).sort_index()),
    "file, sorted answers": lambda f: (saved(f), rule(f).sort_values()),
    "file of a shuffled frame": lambda f: (saved(shuffled(f)), rule(shuffled(f))),
    "file of a sample": lambda f: (saved(shuffled(f)[:300]), rule(shuffled(f)[:300])),
}


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
@pytest.mark.parametrize("as_frame", [False, True])
def test_each_step_gets_its_own_row_of_a_series_or_a_frame(layout, as_frame):
    source, answers = layout(patients())
    target = pd.DataFrame({1: answers, 0: 1 - answers}) if as_frame else answers
    log = log_of(source)
    for episodes in (log, log.select(slice(None, 20, -1))):
        expected = 1 * (episodes.observations.sum(axis=1) > 0)
        assert taken(episodes, target) == list(expected.astype(str))


@pytest.mark.parametrize(
    "layout",
    [
        lambda f: (twice(f), rule(twice(f)).sort_values()),
        lambda f: (f[::2], rule(f[1::2])),
        lambda f: (f, rule(f)[:300]),
        lambda f: (renumbered(f[1::2]), rule(f)),
    ],
)
def test_rows_that_cannot_be_matched_are_refused(layout):
    source, answers = layout(patients())
    with pytest.raises(ValueError, match="Give the policy the index of the log's frame"):
        taken(log_of(source), answers)


def test_a_match_that_stays_in_doubt_is_unreliable():
    frame = shuffled(patients())
    unrelated = pd.Series(np.random.default_rng(1).integers(2, size=len(frame)))
    for source, answers in ((frame, unrelated), (renumbered(frame), rule(frame))):
        report = evaluate(log_of(source), answers.astype(str), resamples=0, q_fit="none")
        assert report.verdict == "unreliable" and "another row's answer" in report.warnings[0]


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from([2, 3]), st.sampled_from([int, bool]))
def test_zeros_and_ones_are_actions_unless_they_mark_agreement(seed, actions, kind):
    frame = patients(seed, actions=actions)
    log = log_of(frame)
    predicted = rule(frame).to_numpy()
    assert taken(log, predicted.astype(kind)) == list(predicted.astype(str))
    agrees = predicted == frame["action"].to_numpy()
    with pytest.raises(ValueError, match="whether it agrees"):
        taken(log, agrees.astype(kind))
    assert list(np.exp(load_policy(1.0 * agrees).log_prob(log))) == list(agrees)


def test_agreement_is_noticed_among_many_features():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(1000, 60))
    actions = rng.integers(2, size=1000)
    log = read_log({"obs": features, "action": actions, "reward": actions}, one_step=True)
    predicted = 1 * (features[:, 0] > 0)
    assert taken(log, predicted) == list(predicted.astype(str))
    with pytest.raises(ValueError, match="whether it agrees"):
        taken(log, predicted == actions)


def test_a_function_that_sorts_its_answers_is_doubted():
    policy = load_policy(lambda *, columns: rule(pd.DataFrame(columns)).sort_values())
    assert "out of order" in policy.score(log_of(patients())).doubt


def test_a_blank_is_no_action():
    frame = patients()
    with pytest.raises(ValueError, match="a blank where an action is needed"):
        taken(log_of(frame), rule(frame).astype(str).where(frame["x"] > -2))


def test_a_deterministic_model_takes_the_action_that_it_predicts():
    frame = patients()
    frame["action"] = np.array(["wait", "operate"])[frame["action"]]
    inputs = frame[["x"]]
    even = DummyClassifier().fit(inputs[:2], ["wait", "operate"])
    wary = FixedThresholdClassifier(LogisticRegression(), threshold=0.8).fit(
        inputs, frame["action"]
    )
    last = SimpleNamespace(
        classes_=even.classes_,
        predict_proba=even.predict_proba,
        predict=lambda rows: ["wait"] * len(rows),
    )
    for model in (even, wary, last):
        assert taken(log_of(frame), model, deterministic=True) == list(model.predict(inputs))


def test_tied_probabilities_go_to_the_first_action_in_sorted_order(capsys):
    frame = patients().assign(half=0.5)
    frame["action"] = np.array(["wait", "operate"])[frame["action"]]
    log = read_log(frame, one_step=True, target_probs="wait=half")
    likeliest = score(log, deterministic=True).target
    assert list(np.exp(likeliest.log_prob)) == list(frame["action"] == "operate")
    assert "tie at 400 step(s)" in capsys.readouterr().err


def offers():
    actions = ["coupon", "none", "mail"] * 2
    return read_log({"state": [*"aaabbb"], "action": actions, "reward": range(6)}, one_step=True)


@pytest.mark.parametrize("slip", ["cuopon", "Coupon", "coupons", "cupon", "cou pon", "coupon."])
def test_a_misspelt_action_is_refused_though_other_rows_spell_it_right(slip):
    long = {"state": [*"abb"], "action": ["coupon", slip, "none"], "prob": [1, 0.1, 0.9]}
    wide = {"state": [*"ab"], slip: [1, 0.1], "none": [0, 0.9]}
    for table in (long, wide):
        with pytest.raises(ValueError, match=f"{slip!r}, and the log has 'coupon'"):
            taken(offers(), table)


@pytest.mark.parametrize("new", ["voucher", "email"])
def test_a_new_action_is_valued_and_named(new, capsys):
    table = {"state": [*"abb"], "action": ["coupon", new, "mail"], "prob": [1, 0.6, 0.4]}
    assert taken(offers(), table)[-1] == new
    assert f"takes {new!r}, which the log lacks" in capsys.readouterr().err


@pytest.mark.parametrize(
    "pair",
    [
        ("dose_10", "dose_20"), ("drug_a", "drug_b"), ("groupA", "groupC"), ("-1", "1"),
        ("1.5", "15"), ("A+", "A-"), ("increase", "decrease"), ("1|23", "12|3"), ("<5", ">5"),
    ],
)  # fmt: skip
def test_labels_that_are_meant_to_differ_are_no_misspellings(pair):
    assert not looks_misspelt(*pair)


def frames_in_every_form(frame):
    return frame, lambda _: frame, SimpleNamespace(predict=lambda _: frame)


def test_a_frame_of_amounts_is_matched_to_the_logs_columns_by_name():
    frame = patients().assign(steer=0.5, gas=lambda f: f["z"])
    log = read_log(frame, one_step=True, obs="x", action="steer,gas")
    answers = pd.DataFrame({"gas": 90.0, "steer": frame["x"]})
    unnamed = pd.DataFrame(answers[["steer", "gas"]].to_numpy())
    for target in (*frames_in_every_form(answers), unnamed):
        assert load_policy(target).score(log).actions == pytest.approx(unnamed.to_numpy())
    with pytest.raises(ValueError, match="names of the log's columns of actions"):
        load_policy(answers.add_prefix("density_")).score(log)


def test_headers_that_hold_the_actions_mean_the_same_in_every_form():
    frame = patients()
    answers = pd.DataFrame({"p_1": rule(frame), "p_0": 1 - rule(frame)})
    for target in frames_in_every_form(answers):
        assert taken(log_of(frame), target) == list(rule(frame).astype(str))


def test_a_model_that_names_other_actions_than_it_gives_is_refused():
    model = SimpleNamespace(classes_=[2, 0, 1], predict_proba=lambda x: np.full((len(x), 2), 0.5))
    with pytest.raises(ValueError, match="names 3 actions, but gives 2"):
        taken(log_of(patients()), model)


def test_a_table_breaks_a_tie_as_its_scores_do():
    table = load_policy({"state": [*"ab"], "none": [0.5, 1], "coupon": [0.5, 0]}).numbered()
    assert taken(offers(), table.deterministic()) == taken(offers(), table, deterministic=True)
