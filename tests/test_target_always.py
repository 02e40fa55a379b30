"""The target that takes one action everywhere."""

import numpy as np
import polars as pl
import pytest

from ris_lightning import compare, evaluate, read_log


def trial(steps=1):
    rng = np.random.default_rng(0)
    rows = 300 * steps
    treated = rng.integers(2, size=rows)
    columns = {"episode": np.arange(rows) // steps, "state": rng.integers(3, size=rows)}
    return pl.DataFrame(columns | {"action": treated, "reward": rng.normal(treated)})


@pytest.mark.parametrize("steps", [1, 3])
@pytest.mark.parametrize("spelling", [1, "1", True, 1.0, np.int64(1)])
def test_it_is_a_column_of_that_action(steps, spelling):
    as_column = evaluate(read_log(trial(steps).with_columns(all=1), target_action="all"))
    assert evaluate(trial(steps), target_always=spelling).estimates == as_column.estimates


def test_an_action_of_several_columns():
    table = trial().with_columns(dose=pl.col("state") % 2)
    log = read_log(table, action="action,dose", obs=[])
    expected = table.filter(action=1, dose=0)["reward"].mean()
    for spelling in ((1, 0), "1|0"):
        assert evaluate(log, target_always=spelling).recommended.value == pytest.approx(expected)


def test_several_are_compared_beside_other_targets(ris):
    trial().with_columns(rule=pl.col("state") % 2).write_csv("log.csv")
    flags = "--target-always 0 --target-action rule --target-always 1 --json"
    assert ris("compare", "log.csv", *flags.split()).json()["ranking"] == [
        "always 1",
        "rule",
        "always 0",
    ]
    assert compare(trial(), target_always=[0, 1]).ranking == ["always 1", "always 0"]
    assert compare(trial(), target_always=0).ranking == ["always 0"]


@pytest.mark.parametrize(
    ("words", "phrase"),
    [
        ("evaluate --target-always yes", "the log's are '0', '1'"),
        ("evaluate --target-always 1 --target-action state", "not both"),
        ("evaluate --target-always x --action-type continuous", "not a number"),
        ("compare --target-always 1 --target-always 1", "given twice"),
    ],
)
def test_refusals(ris, words, phrase):
    trial().write_csv("log.csv")
    command, *flags = words.split()
    ris(command, "log.csv", *flags).refused(phrase)
