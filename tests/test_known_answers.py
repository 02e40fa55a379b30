"""Reference values and public data, through the command line."""

import json
from dataclasses import replace
from pathlib import Path

import pytest

from ris_lightning import read_log
from ris_lightning.envs.finite import singlepath
from ris_lightning.estimators.reg import reg_log_ratios
from ris_lightning.logs.writing import write_log
from ris_lightning.models.behavior.counts import trajectory_codes
from studies.sepsis import sepsis_tasks
from support import estimates, values


@pytest.fixture
def expected(shared):
    return json.loads((shared / "cases/expected.json").read_text())


@pytest.mark.parametrize("name", ["ragged.csv", "singlepath.csv"])
def test_every_estimator_at_every_history(ris, shared, expected, name):
    case = expected[name]
    for history, answers in case["ris"].items():
        flags = "--gamma", case["gamma"], "--history", history, "--resamples", 0, "--json"
        report = ris("evaluate", shared / "cases" / name, *flags).json()
        assert values(report, "ois") == pytest.approx(case["ois"], rel=1e-9)
        assert values(report, "ris") == pytest.approx(answers, rel=1e-9)


def test_reg(shared, expected):
    log, mdp = read_log(shared / "cases/singlepath.csv"), singlepath()
    ratios = reg_log_ratios(log, trajectory_codes(log), mdp.start, mdp.transition)
    found = estimates(log, log.target_logp - ratios)["is"]
    assert found == pytest.approx(expected["singlepath.csv"]["reg"], rel=1e-12)


def test_quitting_smoking_adds_the_published_3_44_kg(ris, shared):
    found = [
        ris("evaluate", shared / "data/nhefs.csv", "--target-prob", column, "--json").json()
        for column in ("if_all_quit", "if_none_quit")
    ]
    quit, carry_on = (values(report, "ris")["wis"] for report in found)
    assert (quit, carry_on) == pytest.approx((5.220514, 1.779978), abs=1e-6)
    assert round(quit - carry_on, 2) == 3.44
    quit, carry_on = (report["recommended"]["value"] for report in found)
    assert quit - carry_on == pytest.approx(3.44, abs=0.15)  # a third of its standard error


def test_the_open_bandit_dataset(ris, shared):
    columns = "--state position --action item_id --reward click --target-prob uniform"
    report = ris(
        "evaluate", shared / "data/obd_men.csv", "--one-step", *columns.split(),
        "--behavior-prob", "propensity_score", "--fit", "counts", "--json",
    ).json()  # fmt: skip
    assert values(report, "ois")["is"] == pytest.approx(0.00300863, abs=5e-9)
    assert values(report, "ris")["is"] == pytest.approx(0.00374127, abs=5e-9)


def test_rllibs_own_file(ris, shared):
    path = shared / "data/rllib_cartpole.json"
    assert sorted(read_log(path).lengths) == [20, 26, 56]
    report = ris("evaluate", path, "--target-prob", "action_prob", "--json").json()
    assert values(report, "ois")["is"] == pytest.approx(34)
    assert report["verdict"] == "unreliable"


@pytest.mark.slow
def test_icu_sepsis_has_its_exact_values_and_its_sparse_counts_are_named(ris, shared):
    tasks = sepsis_tasks.__wrapped__(shared / "data/icu_sepsis.npz")
    mix = tasks["mix"]
    assert mix.simulator.exact_value(mix.behavior, 500, 1) == pytest.approx(0.781845, abs=1e-6)
    assert mix.truth().value == pytest.approx(0.789524, abs=1e-6)
    assert tasks["optimal"].truth().value == pytest.approx(0.875142, abs=1e-6)
    write_log(replace(mix.collect(1000, seed=0), behavior_logp=None), Path("log.csv"))
    report = ris("evaluate", "log.csv", "--json").json()
    assert report["verdict"] != "ok"
    assert "counts are sparse" in " ".join(report["warnings"])
