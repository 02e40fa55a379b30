"""What release 0.3 wrote opens whole, and carries on. Never edit or remake tests/released/4.

Its run took 25 steps, and 0.3 wrote trace_resumed.csv by resuming it to 30. The clone in
timed/ reads a feature of times, and was fitted to nanoseconds.
"""

import json
import shutil
from pathlib import Path

import polars as pl
import pytest
import torch
from polars.testing import assert_frame_equal

from released_reports import PLAIN_ESTIMATORS, assert_keeps_keys, assert_keeps_plain_estimates
from ris_lightning import load_policy, read_log
from support import ROOT, assert_same_numbers


@pytest.fixture(autouse=True)
def _samples(_scratch_folder):
    shutil.copytree(ROOT / "tests/released/4", ".", dirs_exist_ok=True)


def saved(path):
    return json.loads(Path(path).read_text())


def test_a_checkpoint_of_format_3_resumes_within_its_epoch(ris):
    assert torch.load("run/checkpoints/last.ckpt")["ris_lightning"]["format"] == 3
    flags = "--ckpt_path run/checkpoints/last.ckpt --trainer.max_steps 30 --out more"
    ris("train", *flags.split()).succeeded()
    tags = "step", "nll/train", "nll/val", "ris/estimate"
    old, new = (pl.read_csv(path) for path in ("run/trace_resumed.csv", "more/trace.csv"))
    assert_frame_equal(new.select(tags), old.select(tags), rel_tol=1e-4)
    for name in ("clone.json", "report.json"):
        assert_keeps_keys(saved(f"more/{name}"), saved(f"run/{name}"))


def test_it_gives_its_saved_metrics_and_predictions(ris):
    for command in ("validate", "predict"):
        ris("train", command, "--ckpt_path", "run/checkpoints/val_nll.ckpt", "--out", command)
    old = saved("metrics.json")
    new = saved("validate/metrics.json")
    assert {key: new[key] for key in old} == pytest.approx(old, rel=1e-4)
    old = pl.read_csv("predictions.csv")
    assert_frame_equal(pl.read_csv("predict/predictions.csv").select(old.columns), old)


@pytest.mark.parametrize("name", ["behavior.safetensors", "val_nll.ckpt"])
def test_a_clone_of_times_keeps_their_unit(name):
    table = pl.read_parquet("timed/log.parquet").cast({"when": pl.Datetime("ms")})
    found = load_policy(f"timed/{name}").log_prob(read_log(table, obs="when", one_step=True))
    assert found == pytest.approx(saved("timed/log_prob.json"), abs=1e-5)


def test_a_comparison_keeps_its_segments_and_metrics(ris):
    flags = (
        "offers.csv --episode customer --step week --state segment --action offer --reward profit "
        "--by segment --metric old_plan --target plan.csv --target rival.csv --fit counts --json"
    )
    new = ris("compare", *flags.split()).json()
    old = saved("comparison.json")
    assert_keeps_keys(new, old)
    for name, report in old["targets"].items():
        assert report["segments"] and report["metrics"]
        assert_keeps_plain_estimates(new["targets"][name], report, "ris")
        assert_same_numbers(new["targets"][name]["actions"], report["actions"])


def test_a_sweep_over_a_grid_carries_on(ris):
    old = pl.read_csv("sweep/trials.csv")
    Path("sweep/trials/000001.json").unlink()
    flags = (
        "--env singlepath --grid model.learning_rate=0.01,0.05 --trainer.max_steps 25 "
        "--data.episodes 40 --trials 2 --workers 1 --out sweep"
    )
    assert "1 of 2 trials are already" in ris("sweep", *flags.split()).succeeded().err
    new = pl.read_csv("sweep/trials.csv").select(old.columns)
    assert_frame_equal(new.filter(trial=0), old.filter(trial=0))
    plain = (pl.col("weights") == "ris_val_nll") & pl.col("estimator").is_in(PLAIN_ESTIMATORS)
    columns = "trial", "model.learning_rate", "estimate"
    assert_frame_equal(*(t.filter(plain).select(columns) for t in (new, old)), rel_tol=1e-4)
