"""A user's policy gets the columns with the names, order and types that the table had."""

import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pandas.testing import assert_frame_equal
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder

from ris_lightning import load_policy, read_log
from ris_lightning.policies.acting import Moment, actor_of

ROWS = 240
READ = ["plan", "my age", "member", "visits", "ward", "size"]
OBS = ["visits", "ward", "member", "my age", "size"]  # in another order, and without the plan


def customers():
    """Three steps an episode, in a shuffled table."""
    rng = np.random.default_rng(0)
    day = pd.Timestamp("2024-03-01") + pd.to_timedelta(rng.integers(60, size=ROWS), "D")
    moment = day + pd.to_timedelta(rng.integers(24, size=ROWS), "h")
    age = np.where(rng.random(ROWS) < 0.1, np.nan, rng.normal(size=ROWS))
    plans = rng.choice(["low", "mid", "top"], ROWS)
    frame = pd.DataFrame({
        "episode": np.arange(ROWS) // 3, "week": np.arange(ROWS) % 3 + 1,
        "plan": pd.Categorical(plans, ["top", "none", "mid", "low"]),
        "my age": age, "member": rng.random(ROWS) < 0.5,
        "visits": rng.integers(9, size=ROWS).astype(np.int16),
        "ward": pd.Categorical(rng.choice(["b", "a", "c"], ROWS), ["c", "b", "a"], ordered=True),
        "size": pd.Categorical(rng.choice([10, 20, 30], ROWS), [30, 10, 20]),
        "day": day, "seen": moment.tz_localize("Asia/Tokyo"),
        "action": rng.integers(2, size=ROWS), "reward": rng.normal(size=ROWS),
    })  # fmt: skip
    return frame.sample(frac=1, random_state=0)


def best(frame):
    score = frame["my age"].fillna(2) + frame["member"] + (frame["plan"] == "mid")
    return 1 * (score - (frame["ward"] == "a") + (frame["size"] == 20) > 0.8)


def in_steps(frame):
    return frame.sort_values(["episode", "week"]).reset_index(drop=True)


def log_of(frame, kind="pandas", **parts):
    source = frame
    if kind == "csv":
        frame.to_csv(source := "log.csv", index=False)
    elif kind != "pandas":
        pytest.importorskip("pyarrow")
        frame.to_parquet(source := "log.parquet", index=False)
        source = pl.read_parquet(source) if kind == "polars" else source
    return read_log(source, step="week", **({"obs": OBS} | parts))


def chances(log, policy):
    """Of action 1, at each step."""
    return load_policy(policy).score(log).probabilities()[:, 1]


def frame_given(log, names):
    frames = []

    def predict(frame):
        frames.append(frame)
        return np.zeros(len(frame), dtype=int)

    chances(log, SimpleNamespace(feature_names_in_=names, predict=predict))
    return frames[-1]


@pytest.mark.parametrize("part", ["obs", "unused"])
def test_a_model_gets_the_frame_that_the_log_was_read_from(part):
    frame = customers().assign(
        count=lambda f: f["visits"].astype("Int32").where(f["member"]),
        agreed=lambda f: (f["visits"] > 3).astype("boolean").where(f["member"]),
        band=lambda f: pd.cut(f["my age"], [-9, 0, 9]),
        code=lambda f: ("0" + f["visits"].astype(str)).where(f["member"]),
        share=lambda f: f["reward"].astype(np.float32),
        large=lambda f: f["episode"] + 2**60,
        date=lambda f: f["day"].dt.date,
    )
    names = list(frame.columns.drop(["action", "reward"]))[::-1]
    log = log_of(frame, obs=names[:-2] if part == "obs" else "member")
    expected = in_steps(frame)[names]
    assert_frame_equal(frame_given(log, names), expected)
    selected = expected.iloc[[15, 16, 17, 0, 1, 2]].reset_index(drop=True)
    assert_frame_equal(frame_given(log.select(np.array([5, 0])), names), selected)


def test_a_parquet_file_keeps_its_categories_and_time_zones():
    names = ["seen", "ward", "plan", "day", "visits", "member", "my age"]
    found = frame_given(log_of(customers(), "parquet", obs=names[1:]), names)
    assert_frame_equal(found, in_steps(pd.read_parquet("log.parquet"))[names])


@pytest.mark.parametrize("kind", ["pandas", "polars", "parquet", "csv"])
def test_a_function_gets_arrays_of_the_tables_types_in_its_order(kind):
    frame = in_steps(customers())
    given = {}
    chances(log_of(frame, kind), lambda *, columns: given.update(columns) or 0 * columns["step"])
    assert list(given) == [*frame.columns[:-2], "step"]
    assert "".join(array.dtype.kind for array in given.values()) == "iiOfbiOiMOi"
    assert np.array_equal(given["my age"], frame["my age"], equal_nan=True)
    assert (given["day"] == frame["day"].to_numpy()).all()
    assert [moment.hour for moment in given["seen"]] == list(frame["seen"].dt.hour)


@pytest.mark.parametrize(
    "late",
    [
        lambda day: day >= np.datetime64("2024-04-01"),
        lambda day: pd.to_datetime(day).month == 4,
        lambda day: [cell.startswith("2024-04") for cell in day],
        lambda day: [cell in {f"2024-04-{d:02}" for d in range(1, 31)} for cell in day],
        lambda day: [getattr(cell, "month", 0) == 4 for cell in day.tolist()],
    ],
)
def test_a_text_files_dates_come_in_the_form_that_the_policy_understands(late):
    log = log_of(customers(), "csv")
    scores = load_policy(lambda *, columns: np.array(late(columns["day"]), int)).score(log)
    assert list(scores.probabilities()[:, 1]) == list(in_steps(customers())["day"].dt.month == 4)
    assert scores.doubt is None


@pytest.mark.parametrize("code", ["03", 3])
def test_each_column_of_a_text_file_gets_the_type_that_the_policy_compares_it_with(code):
    def rule(*, columns):
        return (columns["code"] == code) | np.array([day[5:7] == "04" for day in columns["day"]])

    frame = in_steps(customers()).assign(code=lambda f: "0" + f["visits"].astype(str))
    scores = load_policy(rule).score(log_of(frame, "csv", obs="code"))
    expected = (frame["visits"] == 3) | (frame["day"].dt.month == 4)
    assert list(scores.probabilities()[:, 1]) == list(expected) and scores.doubt is None


def test_truth_values_and_dates_outlast_json_and_lists():
    frame = in_steps(customers())[["episode", "week", "member", "day", "action", "reward"]]
    frame.astype({"day": str}).to_json("log.jsonl", orient="records", lines=True)
    for source in ("log.jsonl", frame.to_dict("list")):
        found = frame_given(read_log(source, step="week", obs="member"), ["day", "member"])
        assert_frame_equal(found, frame[["day", "member"]])


def test_a_policy_that_reads_both_forms_of_a_date_differently_is_doubted():
    def rule(*, columns):
        later = columns["day"] > np.sort(columns["day"])[ROWS // 2]
        return later if columns["day"].dtype == object else ~later

    policy = load_policy(rule)
    assert "if it gets 'day' as text" in policy.score(log_of(customers(), "csv")).doubt


def test_a_policy_that_draws_its_actions_is_not_doubted_for_that():
    rng = np.random.default_rng(0)
    policy = load_policy(lambda *, columns: rng.integers(2, size=len(columns["day"])))
    assert policy.score(log_of(in_steps(customers()), "csv")).doubt is None


def test_functions_written_for_float_features_keep_their_answers(capsys):
    frame = customers().assign(adult=lambda f: f["my age"] > 0)
    log = log_of(frame, obs="member,adult,visits")
    frame = in_steps(frame)
    both = chances(log, lambda *, columns: columns["member"] + columns["adult"] >= 2)
    assert list(both) == list(frame["member"] & frame["adult"])
    many = chances(log, lambda *, columns: columns["visits"] * 10_000 > 45_000)
    assert list(many) == list(frame["visits"] > 4)
    masked = chances(
        log, lambda *, columns: np.add(0, 1, out=np.zeros(ROWS, int), where=columns["member"])
    )
    assert list(masked) == list(frame["member"])
    assert "as floats" not in capsys.readouterr().err
    assert list(chances(log, lambda *, columns: -columns["member"] < 0)) == list(frame["member"])
    assert "as floats" in capsys.readouterr().err


def test_a_function_that_needs_dates_as_numbers_or_without_zones_gets_them():
    frame = in_steps(customers())
    april = pd.Timestamp("2024-04-01")
    by_day = chances(
        log_of(frame, obs="day"), lambda *, columns: columns["day"] >= april.value / 1e3
    )
    assert list(by_day) == list(frame["day"] >= april)
    log = log_of(frame, "parquet", obs="seen")
    in_utc = chances(log, lambda *, columns: pd.to_datetime(columns["seen"]) >= april)
    assert list(in_utc) == list(frame["seen"] >= april.tz_localize("UTC"))


def test_numeric_features_are_held_once_and_follow_the_observations():
    log = log_of(customers().fillna({"my age": 0}), "csv", obs="my age,visits,member")
    assert not {"my age", "visits", "member"} & {*log.origin.columns, *log.origin.typed}
    moved = replace(log, observations=log.observations + np.array([0, 0.5, 0]))
    assert list(frame_given(moved, ["visits"])["visits"]) == list(moved.observations[:, 1])
    with pytest.raises(ValueError, match="reads the column 'visits'"):
        frame_given(replace(log, observations=log.observations[:, :1]), ["visits"])


def pipeline():
    encode = make_column_transformer(
        (OneHotEncoder(), make_column_selector(dtype_include=["category", "bool"])),
        (FunctionTransformer(lambda f: f["day"].dt.day_of_week.to_frame()), ["day"]),
        (FunctionTransformer(lambda f: f["seen"].dt.hour.to_frame()), ["seen"]),
        (FunctionTransformer(lambda f: f.fillna(2)), ["my age"]),
    )
    return make_pipeline(encode, LogisticRegression(max_iter=500))


def fitted(name, frame):
    """A model, and its own probability of action 1 in each row."""
    inputs = frame[[*READ, "day", "seen"] if name == "pipeline" else READ]
    library, _, form = name.partition(" ")
    if library == "pipeline":
        model = pipeline()
    elif library == "trees":
        model = HistGradientBoostingClassifier(max_iter=5)
    elif library == "lightgbm":
        model = pytest.importorskip(library).LGBMClassifier(
            n_estimators=9, verbose=-1, min_data_per_group=5, min_child_samples=5
        )
    elif library == "xgboost":
        model = pytest.importorskip(library).XGBClassifier(n_estimators=9, enable_categorical=True)
    else:
        model = pytest.importorskip(library).CatBoostClassifier(
            iterations=9, verbose=0, cat_features=("plan", "ward", "size")
        )
    if form == "pipeline":
        model = make_pipeline("passthrough", model)
    elif form == "search":
        model = GridSearchCV(model, {"depth": [3]}, cv=2)
    expected = model.fit(inputs, best(frame)).predict_proba(inputs)[:, 1]
    if form == "booster":
        model = model.booster_ if library == "lightgbm" else model.get_booster()
    return model, expected


@pytest.mark.parametrize(
    "name",
    [
        "pipeline", "trees", "lightgbm", "lightgbm booster", "lightgbm pipeline", "xgboost",
        "xgboost booster", "catboost", "catboost search",
    ],
)  # fmt: skip
def test_a_fitted_model_gives_its_own_answers_from_every_source(name):
    model, expected = fitted(name, in_steps(customers()))
    for kind in ("pandas", "csv", "parquet", "polars"):
        assert chances(log_of(customers(), kind), model) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("kind", ["pandas", "csv"])
@pytest.mark.parametrize("name", ["trees", "lightgbm booster", "xgboost booster", "catboost"])
def test_a_fitted_model_acts_in_simulated_situations(name, kind):
    model, expected = fitted(name, in_steps(customers()))
    log = log_of(customers(), kind, state="plan").select(slice(10, None))
    policy = load_policy(model)
    actor = actor_of(policy, log, policy.score(log), False)
    nudged = log.observations + 0.2 * np.array([f.name == "visits" for f in log.origin.features])
    found = actor.answers(Moment(nudged, log.states, 1, np.zeros(log.steps, dtype=int)))
    assert found[:, 1] == pytest.approx(expected[30:], abs=1e-6)


def test_a_function_of_dates_and_the_step_column_acts_in_simulated_situations():
    def rule(*, columns):
        return (pd.DatetimeIndex(columns["day"]).day_of_week < 3) & (columns["week"] == 2)

    log = log_of(customers(), obs="day")
    policy = load_policy(rule)
    actor = actor_of(policy, log, policy.score(log))
    found = actor.answers(Moment(log.observations + 1, None, 1, np.zeros(ROWS, dtype=int)))
    assert list(found[:, 1]) == list(in_steps(customers())["day"].dt.day_of_week < 3)


class Booster:
    """Like LightGBM's: it reads by position, and gives one probability a row."""

    def feature_name(self):
        return ["my_age", "visits"]

    def predict(self, frame):
        return np.where(frame.iloc[:, 0].isna(), 0.9, frame.iloc[:, 1] / 10)


def test_a_booster_gets_its_own_order_and_gives_the_second_actions_probability():
    frame = in_steps(customers())
    expected = Booster().predict(frame[["my age", "visits"]])
    assert chances(log_of(frame), Booster()) == pytest.approx(expected)
    worded = frame.assign(action=np.array(["wait", "treat"])[frame["action"]])
    with pytest.raises(ValueError, match="does not say of which action"):
        chances(log_of(worded), Booster())
    regression = LinearRegression().fit(frame[["visits"]], frame["action"])
    with pytest.raises(ValueError, match="predicts amounts"):
        chances(log_of(frame), regression)


def test_a_model_without_names_gets_blanks_as_blanks(capsys):
    frame = in_steps(customers())
    inputs = frame[["visits", "my age"]].to_numpy()
    model = HistGradientBoostingClassifier(max_iter=5).fit(inputs, best(frame))
    found = chances(log_of(frame, obs="visits,my age"), model)
    assert found == pytest.approx(model.predict_proba(inputs)[:, 1])
    assert "in the order of obs: 'visits', 'my age'" in capsys.readouterr().err


def test_a_model_without_names_gets_a_frame_only_if_it_picks_by_name():
    log = log_of(customers())
    found = chances(log, SimpleNamespace(predict=lambda frame: frame["plan"] == "mid"))
    assert list(found) == list(in_steps(customers())["plan"] == "mid")
    with pytest.raises(ValueError, match="cannot predict"):
        chances(log, SimpleNamespace(predict=lambda frame: frame.iloc[:, 0] > 1))


def test_a_model_made_for_polars_works_with_or_without_pandas(monkeypatch):
    frame = pl.DataFrame({"x": [1, None, 3], "action": [0, 1, 0], "reward": [1, 2, 3]})
    blank = pl.col("x").is_null()
    model = SimpleNamespace(feature_names_in_=["x"], predict=lambda f: f.select(blank)["x"])
    assert list(chances(read_log(frame, one_step=True, obs="x"), model)) == [0, 1, 0]
    monkeypatch.setitem(sys.modules, "pandas", None)
    assert list(chances(read_log(frame, one_step=True, obs="x"), model)) == [0, 1, 0]


def test_a_returned_frame_is_read_by_its_headers():
    found = chances(log_of(customers()), lambda x: pd.DataFrame({1: [0.8] * len(x), 0: 0.2}))
    assert found == pytest.approx(0.8)


def log_with_prices(cells, delimiter=";"):
    rows = [("state", "action", "reward", "price")]
    rows += [(row % 2, row // 2 % 2, row, f'"{cell}"') for row, cell in enumerate(cells)]
    Path("log.csv").write_text("\n".join(delimiter.join(map(str, row)) for row in rows), "utf-8")
    return read_log("log.csv", one_step=True)


@pytest.mark.parametrize(
    ("delimiter", "cells", "numbers"),
    [
        (";", ["0,5", "10,25", "", "2"], [0.5, 10.25, np.nan, 2]),
        (";", ["1.250", "2.000,5", "NA", "-3,5"], [1250, 2000.5, np.nan, -3.5]),
        (";", ["1,250", "2,500", "3,125", "1,000"], [1.25, 2.5, 3.125, 1]),
        (",", ["0,5", "10,25", "3,0", "2"], [0.5, 10.25, 3, 2]),
        (",", ["$1,200.50", "$3.00", "($2.00)", "50%"], [1200.5, 3, -2, 0.5]),
    ],
)
def test_numbers_with_marks_are_numbers_outside_the_features_too(delimiter, cells, numbers):
    log = log_with_prices(cells, delimiter)
    found = chances(log, lambda *, columns: columns["price"] > 2.2)
    assert list(found) == [number > 2.2 for number in numbers]
    np.testing.assert_array_equal(frame_given(log, ["price"])["price"], numbers)
    np.testing.assert_array_equal(log.origin.column("price"), numbers)


def test_a_function_that_takes_decimal_commas_as_text_still_gets_text():
    log = log_with_prices(["0,5", "10,25", "3,0", "0,5"])
    assert list(chances(log, lambda *, columns: columns["price"] == "0,5")) == [1, 0, 0, 1]

    def parses(*, columns):
        return np.array([float(cell.replace(",", ".")) > 1 for cell in columns["price"]])

    assert list(chances(log, parses)) == [0, 1, 1, 0]


@pytest.mark.parametrize("cells", [["1,250", "2,500", "3,125", "1,000"], ["0,5", "1,5", "a", "2"]])
def test_a_spare_column_that_is_not_surely_numbers_stays_text(cells):
    assert list(frame_given(log_with_prices(cells, ","), ["price"])["price"]) == cells
