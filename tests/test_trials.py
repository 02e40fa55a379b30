"""The trial runner, and `reproduce` and `sweep` on top of it."""

import json
import os
import signal
import subprocess
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from ris_lightning.arrays import derive_seed
from ris_lightning.envs.tasks import make_task
from ris_lightning.experiments.runner import Plan, run_trials
from ris_lightning.experiments.tables import paired_ratio, read_table, squared_errors
from support import RIS, estimates, wait_until

COLUMNS = ["weights", "estimator", "episodes", "trial", "estimate", "truth"]


def fails_on(bad_seed, seed):
    if seed == bad_seed:
        raise ArithmeticError("no good")
    return {"seed": seed}


def test_a_trial_that_fails_is_counted_and_tried_again(capsys):
    plan = Plan(Path("out"), trials=3, workers=1)
    results = run_trials(partial(fails_on, derive_seed(0, 1)), plan, {}, "")
    assert (list(results.finished), list(results.failed)) == ([0, 2], [1])
    assert "1 of 3 trials failed; trial 1 with: ArithmeticError: no good" in capsys.readouterr().err
    assert list(json.loads(Path("out/failures.json").read_text())["failures"]) == ["1"]
    again = run_trials(partial(fails_on, derive_seed(0, 0)), plan, {}, "")
    assert (list(again.finished), again.failed) == ([0, 1, 2], {})
    assert not Path("out/failures.json").exists()


def test_a_local_worker_that_dies_loses_no_trial(tmp_path):
    def dies_once(seed):
        if seed == derive_seed(0, 2) and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return {"seed": seed}

    results = run_trials(dies_once, Plan(Path("out"), trials=5, workers=2), {}, "")
    assert (tmp_path / "died").exists()
    assert results.finished == {n: {"seed": derive_seed(0, n)} for n in range(5)}


def test_an_estimate_that_is_not_a_number_is_an_infinite_error():
    trials = pl.DataFrame({"trial": [0, 1], "estimate": [3.0, np.nan], "truth": [1.0, 1.0]})
    assert squared_errors(trials).tolist() == [4, np.inf]


def test_ratios_are_paired():
    errors = np.random.default_rng(0).exponential(size=30)
    assert paired_ratio(errors / 2, errors) == pytest.approx((0.5, 0.5, 0.5))


@pytest.mark.parametrize(
    "command",
    ["reproduce bandit", "sweep --env singlepath --hidden-layers 0 --trainer.max_steps 25"],
)
def test_one_trial_has_no_interval(ris, command):
    ris(*command.split(), "--trials", 1, "--out", "out").succeeded()
    summary = read_table(Path("out/summary.csv"))
    assert summary["mse"].is_finite().all()
    assert np.isnan(summary["mse_low", "mse_high", "ratio_low", "ratio_high"].to_numpy()).all()


@pytest.mark.slow
def test_reproduce_all(ris):
    ris("reproduce", "all", "--trials", 2, "--sizes", "10,30", "--workers", 1).succeeded()
    expected = {
        "gridworld": {"ois", "ris", "independent", "extra"},
        "gridworld-on-policy": {"ois", "ris", "independent", "extra"},
        "singlepath": {"ois", "ris", "ris3", "ris4", "reg"},
        "lds": {"ois", "ris", "independent", "extra"},
        "bandit": {"ois", "ris"},
    }
    tables = {name: read_table(Path(f"runs/reproduce/{name}/trials.csv")) for name in expected}
    for name, trials in tables.items():
        assert trials.columns == COLUMNS
        assert set(trials["weights"]) == expected[name]
        assert Path(f"runs/reproduce/{name}/{name}.png").is_file()
    assert Path("runs/reproduce/bandit/stretched_rewards.png").is_file()
    assert set(tables["gridworld"]["estimator"]) == {"is", "wis", "pdis", "wpdis", "dr", "wdr"}

    batch = make_task("singlepath").collect(30, derive_seed(0, 1))
    row = tables["singlepath"].filter(weights="ois", estimator="is", episodes=30, trial=1)
    assert row["estimate"].item() == pytest.approx(estimates(batch)["is"])
    on_policy = tables["gridworld-on-policy"].filter(weights="ois", episodes=30, trial=0)
    assert np.ptp(on_policy["estimate"][:4].to_numpy()) < 1e-9


def test_results_do_not_depend_on_the_workers_and_other_settings_are_refused(ris):
    command = "reproduce", "singlepath", "--trials", 6, "--sizes", "20,50"
    for workers in (1, 2):
        ris(*command, "--workers", workers, "--out", workers).succeeded()
    assert Path("1/trials.csv").read_text() == Path("2/trials.csv").read_text()
    ris(*command, "--seed", 1, "--out", 1).refused("seed was 0 and is now 1")


@pytest.mark.slow
def test_a_rerun_after_sigkill_repeats_no_finished_trial(ris):
    command = "reproduce singlepath --trials 40 --sizes 5000 --workers 1 --out out".split()  # noqa: SIM905
    process = subprocess.Popen([*RIS, *command])
    wait_until(Path("out/trials/000002.json").exists, process)
    process.kill()
    process.wait()
    saved = {path: path.stat().st_mtime_ns for path in Path("out/trials").glob("0*.json")}
    assert 3 <= len(saved) < 40
    assert f"{len(saved)} of 40 trials are already" in ris(*command).succeeded().err
    assert saved == {path: path.stat().st_mtime_ns for path in saved}
    assert read_table(Path("out/trials.csv"))["trial"].n_unique() == 40


@pytest.mark.slow
def test_a_sweep_trial_is_the_same_as_a_training_run(ris):
    overrides = "--env singlepath --trainer.max_steps 50 --model.hidden_units 8 --data.episodes 60"
    overrides += " --model.history 1"
    flags = "--hidden-layers", "0,2", "--trials", 2, "--workers", 1, "--out", "sweep"
    assert "2 trials finished and 0 failed" in ris("sweep", *overrides.split(), *flags).out
    trials = read_table(Path("sweep/trials.csv"))
    assert trials.columns[:6] == COLUMNS
    assert trials.filter("recommended")["trial"].to_list() == [0, 1]

    traces = []
    for trial in range(2):
        alone = "--model.hidden_layers", 2, "--seed_everything", derive_seed(0, trial)
        ris("train", *overrides.split(), *alone, "--out", trial).succeeded()
        traces.append(read_table(Path(f"{trial}/trace.csv"))["ris/mse"].to_numpy())
    report = json.loads(Path("1/report.json").read_text())
    for row in trials.filter(weights="ris", trial=1).iter_rows(named=True):
        closed_form = report["estimates"]["ris"][row["estimator"]]
        assert row["estimate"] == pytest.approx(closed_form["value"])
    stop = report["stopping_rules"]["val_nll"]
    row = trials.filter(weights="ris_val_nll", estimator="is", hidden_layers=2, trial=1)
    assert row["estimate"].item() == pytest.approx(stop["estimates"]["is"]["value"])
    averaged = read_table(Path("sweep/trace.csv")).filter(hidden_layers=2)["ris/mse"].to_numpy()
    assert averaged == pytest.approx(np.mean(traces, axis=0))

    for name in ("architectures.png", "trace_0_layers.png", "trace_2_layers.png"):
        assert Path("sweep", name).is_file()
    events = EventAccumulator("sweep/tensorboard/2_layers").Reload()
    assert [event.value for event in events.Scalars("ris/mse")] == pytest.approx(averaged, rel=1e-6)
    assert events.PluginTagToContent("hparams")
    ris("sweep", *overrides.split(), *flags, "--model.l2", 1).refused("model.l2 was 0.02")
