"""A column with value labels keeps its codes, and is matched and reported by its labels."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata

from ris_lightning import evaluate, read_log
from ris_lightning.errors import InputError
from ris_lightning.logs.cells import joint_labels
from ris_lightning.logs.sources import open_table
from ris_lightning.logs.value_labels import in_codes_of
from statistical_logs import ARMS, LOG, features
from support import notes

labelling = pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])


@labelling
def test_a_labelled_reward_stays_its_number(write):
    write(LOG, "log", variable_value_labels={"reward": {0: "1 year", 1: "0"}})
    assert read_log("log").rewards.tolist() == LOG.reward.tolist()


@labelling
@pytest.mark.parametrize("labelled", [["action"], ["action", "rule"]])
def test_a_labelled_action_matches_a_target_of_codes(write, labelled):
    write(LOG, "log", variable_value_labels=dict.fromkeys(labelled, ARMS))
    log = read_log("log", target_action="rule")
    assert np.exp(log.target_logp).tolist() == (LOG.action == LOG.rule).tolist()
    assert "The codes of 'action' are '0 (placebo)', '1 (drug)'." in notes(log)


@pytest.mark.slow
@labelling
def test_a_labelled_action_and_a_segment_go_by_their_labels(write):
    write(LOG, "log", variable_value_labels=dict.fromkeys(("action", "rule"), ARMS))
    log = read_log("log", by="rule")
    by_label, by_code = (evaluate(log, target_always=own) for own in ("drug", 1))
    assert by_label.to_json() == by_code.to_json()
    assert set(by_label.actions) == set(by_label.segments) == {"placebo", "drug"}
    assert by_label.actions["drug"]["logged"] == pytest.approx(LOG.action.mean())


@labelling
@pytest.mark.parametrize(
    ("labels", "levels"),
    [
        ({1: "a", 2: "b", 3: "c", 9: "unused"}, ["a", "b", "c"]),
        ({1: "a", 2: "other", 3: "other"}, ["a", "2 (other)", "3 (other)"]),
        ({1: "never", 3: "always"}, [None]),
        ({1: "1", 2: "2", 3: "3 or more"}, [None]),
    ],
)
def test_a_feature_is_a_category_only_if_each_value_is_named(write, labels, levels):
    write(LOG, "log", variable_value_labels={"obs_0": labels})
    log = read_log("log")
    assert features(log) == levels
    expected = LOG[["obs_0"]] if levels == [None] else np.eye(3)[LOG.obs_0 - 1]
    assert np.array_equal(log.observations, expected)


@labelling
@pytest.mark.parametrize(
    ("rule", "labels", "expected"),
    [
        ([0, 1], {}, ["0", "1"]),
        ([0, 1], {0: "placebo", 1: "Drug, 5 mg"}, ["0", "1"]),
        (["drug", "surgery"], {}, ["1", "surgery"]),
        ([1, 2], {1: "placebo", 2: "drug"}, ["0", "1"]),
        ([1, 2], {1: "surgery", 2: "drug"}, ["1 (surgery)", "1"]),
    ],
)
def test_a_column_takes_the_codes_of_another(write, rule, labels, expected):
    frame = pd.DataFrame({"action": [0, 1], "rule": rule})
    write(frame, "log", variable_value_labels={"action": ARMS, "rule": labels})
    table = open_table("log", [])
    codes, names = joint_labels(table, [in_codes_of(table, table.cells(1), table.cells(0))])
    assert [names[code] for code in codes] == expected


def test_a_factor_gives_its_levels_and_never_their_positions():
    factors = {
        "action": pd.Categorical(LOG.action.map(ARMS), list(ARMS.values())),
        "reward": pd.Categorical(LOG.reward.astype(str), ["1", "0"]),
        "obs_0": pd.Categorical(["10", "20", None, "30", "10", "20"]),
    }
    rdata.write_rds("log", LOG.assign(**factors))
    log = read_log("log")
    assert [log.action_labels[code] for code in log.actions] == list(factors["action"])
    assert log.rewards.tolist() == LOG.reward.tolist()
    assert features(log) == ["10", "20", "30", None]
    assert "1 cell(s) of 'obs_0' are marked as missing, and are read as blank: 'NA'" in notes(log)


def test_files_that_code_a_column_differently_are_not_mixed():
    pyreadstat.write_dta(LOG, "a.dta", variable_value_labels={"obs_0": {1: "x", 2: "y", 3: "z"}})
    later = LOG.assign(episode=LOG.episode + 3)
    pyreadstat.write_dta(later, "b.dta", variable_value_labels={"obs_0": {1: "x"}})
    assert features(read_log("*.dta")) == ["x", "y", "z"]
    pyreadstat.write_dta(later, "b.dta", variable_value_labels={"obs_0": {1: "y"}})
    with pytest.raises(InputError, match="'obs_0' has value labels that differ between the files"):
        read_log("*.dta")


@pytest.mark.parametrize("labels", [{}, {1: "placebo", 2: "drug"}])
def test_a_target_is_matched_to_the_action_by_its_labels(labels):
    frame = LOG.assign(rule=LOG.rule + 1 if labels else LOG.rule.map(ARMS))
    pyreadstat.write_dta(frame, "log", variable_value_labels={"action": ARMS, "rule": labels})
    log = read_log("log", target_action="rule")
    assert np.exp(log.target_logp).tolist() == (LOG.action == LOG.rule).tolist()
