"""Different labels stay different, and a feature or an action is read as what it is."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ris_lightning import evaluate, read_log
from support import notes


def one_step(**columns):
    return read_log({"action": 0, "reward": 1, **columns}, one_step=True)


@pytest.mark.parametrize(
    "labels",
    [
        ["1", "1,000", "2"],
        ["1", "999", "1.000"],
        ["1,000", "2,000", "1"],
        ["250", "250.0", "250.00", "V58"],
        ["1.0", "1.00", "1.1", "1.10"],
        ["1", "01", "1e0"],
        [2**60, 2**60 + 1, 0.5],
    ],
)
def test_labels_are_not_merged_as_numbers(labels):
    log = read_log({"id": labels, "reward": 1}, episode="id", state="id", action="id",
                   cluster="id", action_type="discrete")  # fmt: skip
    assert len(log) == len(set(log.origin.clusters)) == len(labels)
    assert set(log.state_labels) == set(log.action_labels) == set(map(str, labels))


@given(st.sets(st.integers(0, 9).map(lambda n: n * 1000) | st.integers(0, 3000), min_size=2))
def test_ids_with_thousands_marks_are_as_many_as_without(ids):
    for mark in ",. ":
        spelled = [f"{n:,}".replace(",", mark) for n in ids]
        assert len(one_step(state=spelled).state_labels) == len(ids)


@pytest.mark.parametrize(
    "labels", [["0", "1", "1.0"], ["0.000", "1", "1.000"], ["False", "1", "TRUE"]]
)
def test_two_spellings_of_one_value_are_merged_and_named(labels):
    log = one_step(action=labels)
    assert log.action_labels == ("0", "1")
    assert f"'1' (row 2) and {labels[2]!r} (row 3) are one value" in notes(log)


@pytest.mark.parametrize("labels", [["1000", "1,000"], ["0.5", "0.50"], ["yes", "1"], ["7", "007"]])
def test_labels_that_may_be_one_value_are_named(labels):
    assert "look alike" in notes(one_step(state=labels))


@pytest.mark.parametrize(
    "ids", [["1.23457E+17", "1.23458E+17"], [1e17, 2e17], np.array([2e7, 3e7], np.float32)]
)
def test_ids_that_lost_their_last_digits_are_doubtful(ids):
    log = read_log({"episode": ids, "action": 0, "reward": 1})
    assert [note.doubtful for note in log.origin.notes if "rounded" in note.text] == [True]


def test_a_top_coded_count_is_read_as_labels():
    log = one_step(obs_visits=["0", "1", "5+", "1", "NA"])
    names = [feature.name for feature in log.origin.features]
    assert names == ["obs_visits=0", "obs_visits=1", "obs_visits=5+", "obs_visits missing"]


def test_bounds_and_words_among_many_numbers_get_dummies():
    log = one_step(obs_age=[*map(str, range(20, 61)), ">89", "90+", "refused", "refused"])
    assert log.observations[:, 0].tolist() == [*range(20, 61), 89, 90, 41, 41]
    assert log.observations[-5:, 1:].tolist() == [[0, 0, 0], [0, 1, 0], [1, 0, 0], *[[0, 0, 1]] * 2]
    assert "4 cell(s) are text" in notes(log)


def test_a_masked_cell_is_blank():
    log = one_step(obs_x=np.ma.masked_equal([1, -999, 3], -999))
    assert log.observations.tolist() == [[1, 0], [2, 1], [3, 0]]


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%y", "%b %d, %Y"])
def test_a_date_in_text_is_the_feature_that_a_typed_date_is(form):
    days = pl.Series([*range(19_000, 20_200), None]).cast(pl.Date)
    found = one_step(obs_day=days.dt.strftime(form))
    assert np.array_equal(found.observations, one_step(obs_day=days).observations)


def test_a_time_with_a_zone_is_a_feature():
    utc = pd.Series(pd.date_range("2031-03-01", periods=1200, freq="h", unit="us"))
    local = utc.dt.tz_localize("UTC").dt.tz_convert("Europe/Paris")
    for column in (local, local.astype(str), pl.from_pandas(local)):
        found = one_step(obs_time=column)
        assert np.array_equal(found.observations, one_step(obs_time=utc).observations)


def test_dates_that_could_mean_two_things_are_labels_if_few_and_else_refused():
    dates = [f"{d}/{m}/{y}" for y in range(2020, 2030) for m in range(1, 13) for d in range(1, 13)]
    assert one_step(obs_day=dates[:30]).observations.shape == (30, 30)
    with pytest.raises(ValueError, match="as day-month-year or as month-day-year"):
        one_step(obs_day=dates)


def test_an_action_may_be_an_objects_key():
    actions = [{"a": 1.0}, {"b": 1.0}, {"b": 1.0, "a": 1.0}, {"b": 2}]
    rows = [{"action": a, "best": {"b": 1.0}, "reward": n} for n, a in enumerate(actions)]
    Path("log.jsonl").write_text("\n".join(map(json.dumps, rows)))
    log = read_log("log.jsonl", one_step=True, target_action="best")
    assert [log.action_labels[code] for code in log.actions] == ["a", "b", "a+b", "b=2"]
    assert evaluate(log).estimates["ris"]["wis"].value == 1


def test_a_blank_in_an_actions_usual_fields_is_still_a_fault():
    with pytest.raises(ValueError, match=r"'action\.y': the cell is empty"):
        one_step(action=[{"x": 1, "y": 1}, {"x": 1}])
    with pytest.raises(ValueError, match=r"'action\.[ab]'"):
        one_step(action=[{"a": 1}, {"b": 1}, {"a": "n/a"}])


def test_ids_whose_popularity_has_a_hump_are_not_amounts():
    rng = np.random.default_rng(0)
    items = rng.normal(40, 15, 4000).clip(0, 79).astype(int)
    clicks = rng.random(4000) < rng.beta(2, 6, 80)[items]
    assert one_step(action=items, reward=clicks).discrete
    assert not one_step(action=items, reward=rng.normal(items / 40)).discrete
    noise = {"itemId": items, "reward": rng.random(4000)}
    assert read_log(noise, one_step=True, action="itemId").discrete


def test_one_column_of_probabilities_is_for_the_longest_label_that_ends_its_name():
    def read(actions):
        table = {"action": actions, "reward": 1, "p_no_coupon": 0.9}
        return read_log(table, one_step=True, target_probs="p_no_coupon")

    assert np.exp(read(["coupon", "no_coupon"]).target_logp) == pytest.approx([0.1, 0.9])
    with pytest.raises(ValueError, match="Say which action 'p_no_coupon'"):
        read(["coupon", "nothing"])


@pytest.mark.parametrize("label", ["arm_{}", "{} mg"])
def test_columns_of_probabilities_are_matched_to_labels_that_share_a_word(label):
    labels = [label.format(number) for number in range(12)]
    chances = np.arange(1, 13) / 78
    table = pd.DataFrame({"action": labels, "reward": 1})
    table[[f"p_{own}" for own in labels]] = chances
    log = read_log(table, one_step=True, target_probs=table.columns[2:])
    assert np.exp(log.target_logp) == pytest.approx(chances)


def test_counted_rows_have_the_type_of_action_that_their_copies_would():
    def are_labels(actions, rewards):
        table = pl.DataFrame({"action": actions, "reward": rewards})
        counted = table.group_by(pl.all(), maintain_order=True).len("n")
        found = read_log(counted, one_step=True, count="n").discrete
        assert found == read_log(table, one_step=True).discrete
        return found

    rng = np.random.default_rng(0)
    assert are_labels([0.5, 0.5, 1.5, 1.5, 2.5] * 20, [0, 1, 0, 1, 0] * 20)
    doses = rng.normal(40, 20, 9000).round()
    doses = doses[(doses >= 0) & (doses < 80)].astype(int)
    assert not are_labels(doses, rng.integers(2, size=len(doses)))
    assert are_labels(doses, rng.random(len(doses)) < rng.beta(2, 6, 80)[doses])
