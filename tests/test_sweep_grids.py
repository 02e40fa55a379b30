"""`ris sweep --grid`, on environments and logs, and sweeps that are extended."""

import json
import shutil
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data

from ris_lightning.arrays import derive_seed
from ris_lightning.experiments import sweep_trial
from ris_lightning.experiments.grid import parse_grid
from ris_lightning.experiments.runner import Plan, saved_trials
from ris_lightning.experiments.tables import read_table
from support import ROOT
from test_clone import OWN_BODY
from test_cloning import demonstrations

SMALL = ["--env", "singlepath", "--trainer.max_steps", "25", "--data.episodes", "40"]
HERE = ["--trials", "2", "--workers", "1", "--out", "sweep"]


@pytest.fixture
def fits(monkeypatch):
    """The config of each fit that is made."""
    made, usual = [], sweep_trial._fitted
    monkeypatch.setattr(sweep_trial, "_fitted", lambda d, c: made.append(c) or usual(d, c))
    return made


def hparams_of(run):
    content = EventAccumulator(str(run)).Reload().PluginTagToContent("hparams")
    return parse_session_start_info_plugin_data(content["_hparams_/session_start_info"]).hparams


def test_values_are_split_outside_brackets():
    found = parse_grid(["--optimizer.betas=[0.9,0.99], [0.5,0.9]", "a=1", "a=2,1"])
    assert found == {"optimizer.betas": ["[0.9,0.99]", "[0.5,0.9]"], "a": ["1", "2"]}


@pytest.mark.slow
def test_each_cell_is_the_training_run_with_its_settings(ris):
    grid = "--grid", "model.learning_rate=0.01,0.1", "--grid", "gamma=1,0.5"
    printed = ris("sweep", *SMALL, *grid, *HERE).succeeded().out
    assert "model.learning_rate" in printed and "gamma" in printed
    alone = "--model.learning_rate", 0.1, "--gamma", 0.5, "--seed_everything", derive_seed(0, 1)
    ris("train", *SMALL, *alone, "--out", "run").succeeded()
    report = json.loads(Path("run/report.json").read_text())
    own = read_table(Path("sweep/trials.csv")).filter(trial=1, gamma=0.5, estimator="is")
    assert set(own["truth"]) == {report["truth"]}
    for weights, rate in (("ris_val_nll", 0.1), ("ris", None)):
        row = own.filter(pl.col("model.learning_rate").eq_missing(rate), weights=weights)
        assert row["estimate"].item() == pytest.approx(report["estimates"][weights]["is"]["value"])
    summary = read_table(Path("sweep/summary.csv")).filter(estimator="is")
    assert summary.filter(weights="ois")["ratio_to_ois"].to_list() == [1, 1]
    assert summary.filter(weights="ris_val_nll")["mse"].n_unique() == 4
    shown = map(hparams_of, Path("sweep/tensorboard").iterdir())
    pairs = {
        (each["gamma"].number_value, each["model.learning_rate"].number_value) for each in shown
    }
    assert pairs == {(1, 0.01), (1, 0.1), (0.5, 0.01), (0.5, 0.1)}
    assert Path("sweep/settings.png").is_file()


@pytest.mark.slow
def test_an_extended_sweep_repeats_no_fit_and_ends_as_one_that_was_whole(ris, fits):
    start = "sweep", *SMALL, "--workers", 1
    ris(*start, "--grid", "model.l2=0,1", "--trials", 1, "--out", "sweep").succeeded()
    ris(*start, "--grid", "model.l2=1.0,50", "--trials", 2, "--out", "sweep").succeeded()
    assert len(fits) == 2 * 3
    ris(*start, "--grid", "data.episodes=20", "--out", "sweep").succeeded()
    ris(*start, "--out", "sweep").succeeded()
    assert len(fits) == 2 * 3 * 2
    ris(*start, "--trials", 1, "--out", "sweep").refused("trials was 2")
    whole = "--grid", "model.l2=0,1,50", "--grid", "data.episodes=40,20"
    ris(*start, *whole, "--trials", 2, "--out", "whole").succeeded()
    for name in ("trials", "summary", "trace"):
        tables = (read_table(Path(folder, f"{name}.csv")) for folder in ("sweep", "whole"))
        assert_frame_equal(*tables, check_row_order=False)


@pytest.mark.slow
@pytest.mark.parametrize("release", ["1", "3"])
def test_a_released_sweep_is_extended(ris, fits, release):
    shutil.copytree(ROOT / "tests/released" / release / "sweep", "sweep")
    old = read_table(Path("sweep/trials.csv"))
    more = "--hidden-layers", 1, "--grid", "model.l2=5", "--trials", 3
    ris("sweep", *SMALL, *HERE, *more).succeeded()
    assert len(fits) == 3 * 4 - 2
    new = read_table(Path("sweep/trials.csv")).filter(
        pl.col("trial") < 2,
        pl.col("hidden_layers").fill_null(0) == 0,
        pl.col("model.l2").fill_null(0) < 5,
    )
    assert_frame_equal(new.select(old.columns), old)


@pytest.mark.slow
def test_a_users_own_bodies_are_swept_on_their_demonstrations(ris, monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    Path("swept_bodies.py").write_text(OWN_BODY)
    demonstrations("amounts").write_csv("demos.csv")
    flags = "demos.csv --trainer.max_steps 60 --model.learning_rate 0.05".split()  # noqa: SIM905
    flags += ["--model.body", "swept_bodies.Body"]
    assert "RMSE" in ris("sweep", *flags, "--grid", "model.body.width=1,16", *HERE).succeeded().out
    summary = read_table(Path("sweep/summary.csv"))
    assert summary["model.body.width"].to_list() == [1, 16]
    assert summary["val_nll"][1] < summary["val_nll"][0]
    alone = "--model.body.width", 16, "--seed_everything", derive_seed(0, 1), "--out", "run"
    ris("train", *flags, *alone).succeeded()
    swept = read_table(Path("sweep/trials.csv"))["val_nll"][-1]
    assert swept == pytest.approx(json.loads(Path("run/clone.json").read_text())["nll/val"])
    demonstrations("amounts", 1).write_csv("demos.csv")
    ris("sweep", *flags, *HERE).refused("other settings")


@pytest.mark.slow
def test_a_log_with_a_target_gets_estimates_and_no_errors(ris):
    ris("collect", "--env", "singlepath", "--episodes", 60, "--out", "log.csv").succeeded()
    flags = "log.csv", "--trainer.max_steps", 25, "--grid", "optimizer=SGD,Adam"
    assert "median estimate" in ris("sweep", *flags, *HERE).succeeded().out
    summary = read_table(Path("sweep/summary.csv"))
    closed_form = ris("evaluate", "log.csv", "--json").json()["estimates"]["ris"]["is"]["value"]
    found = summary.filter(weights="ris", estimator="is")["median_estimate"].item()
    assert found == pytest.approx(closed_form) and "mse" not in summary
    assert summary.filter(weights="ris_val_nll", estimator="is")["optimizer"].to_list() == [
        "SGD",
        "Adam",
    ]


@pytest.mark.parametrize(
    ("flags", "phrase"),
    [
        ("--grid model.l2", "KEY=V1,V2"),
        ("--grid model.l2=1,,2", "KEY=V1,V2"),
        ("--grid model.l2=1,-1", "--model.l2 must be"),
        ("--grid model.width=1", "model.width"),
        ("--grid seed_everything=1,2", "cannot vary"),
        ("--optimizer AdamW --grid model.learning_rate=0.1,1", "optimizer.lr"),
        ("--trainer.devices 2", "one device"),
    ],
)
def test_a_bad_grid_is_refused_before_any_trial(ris, flags, phrase):
    ris("sweep", *SMALL, *HERE, *flags.split()).refused(phrase)
    assert not Path("sweep").exists()


@pytest.mark.parametrize(
    "grid",
    [
        {"model.body": ["marker.Body"]},
        {"model.body.class_path": ["marker.Body"]},
        {"model": ["{body: {class_path: marker.Body}}"]},
        {"model.body=marker.Body #": [""]},
        {"optimizer": ["marker.Body"]},
        {"trainer.callbacks+": ["marker.Body"]},
        {"env": ["marker:Name-v0"]},
        {"trust": ["true"]},
    ],
)
def test_a_folders_own_grid_imports_nothing(ris, monkeypatch, grid):
    monkeypatch.syspath_prepend(Path.cwd())
    Path("marker.py").write_text("open('imported', 'w').close()")
    Path("sweep").mkdir()
    saved = {"format": 1, "hidden_layers": [None], "grid": grid}
    Path("sweep/settings.json").write_text(json.dumps(saved))
    assert ris("sweep", *SMALL, *HERE).code == 2
    assert not Path("imported").exists()


@pytest.mark.slow
def test_a_sweep_gains_epochs_and_layers_and_shows_both(ris, fits):
    demonstrations("labels", rows=60).write_csv("demos.csv")
    Path("short.yaml").write_text("trainer: {max_steps: 5}")
    start = "sweep", "demos.csv", "--config", "short.yaml", *HERE
    ris(*start, "--grid", "model.hidden_units=4").succeeded()
    done = ris(*start, "--grid", "trainer.max_epochs=3", "--hidden-layers", 1).succeeded()
    assert "hidden layers" in done.out and len(fits) == 2 * 4


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        "--grid optimizer=SGD,Adam --optimizer.lr 0.1",
        "--grid optimizer.lr=0.1 --grid optimizer=SGD,Adam",
    ],
)
def test_a_class_is_chosen_before_its_settings(ris, fits, flags):
    ris("sweep", *SMALL, *HERE, *flags.split()).succeeded()
    made = {(c["optimizer"]["class_path"], c["optimizer"]["init_args"]["lr"]) for c in fits}
    assert made == {("torch.optim.SGD", 0.1), ("torch.optim.Adam", 0.1)}


def test_a_sweep_keeps_to_the_return_range(ris):
    done = ris("sweep", *SMALL, *HERE, "--hidden-layers", 0, "--return-range", "0,1")
    assert done.code == 1 and "the log's returns run from" in done.err


@pytest.mark.parametrize(
    "damage",
    [
        {"trials": "2"}, {"trials": None}, {"trials": 1.5}, {"hidden_layers": 1},
        {"hidden_layers": None}, {"hidden_layers": [[0]]}, {"hidden_layers": ["a"]},
        {"hidden_layers": []}, {"grid": ["gamma"]}, {"grid": {"gamma": 1}},
        {"grid": {"gamma": [0.5]}}, {"grid": {"gamma": []}}, {"other_data": []},
    ],
    ids=str,
)  # fmt: skip
def test_saved_settings_of_the_wrong_type_are_refused_by_name(ris, damage):
    Path("sweep").mkdir()
    saved = {"format": 1, "trials": 1, "hidden_layers": [0]} | damage
    Path("sweep/settings.json").write_text(json.dumps(saved))
    ris("sweep", *SMALL, *HERE).refused("settings.json is damaged", *damage)


def test_a_saved_trial_of_the_wrong_type_runs_again(capsys):
    Path("sweep/trials").mkdir(parents=True)
    Path("sweep/trials/000000.json").write_text("[1]")
    assert saved_trials(Plan(Path("sweep"), 1)) == {}
    assert "runs again" in capsys.readouterr().err
