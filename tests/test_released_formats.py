"""Files saved by a release must open in every later one. Never edit or remake tests/released/."""

import json
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import torch
from polars.testing import assert_frame_equal
from scipy.stats import norm

from released_reports import PLAIN_ESTIMATORS, assert_keeps_keys, assert_keeps_plain_estimates
from ris_lightning import BehaviorModule, Episodes, evaluate, load_policy, read_log
from ris_lightning.envs.tasks import make_task
from ris_lightning.envs.truth import true_value
from ris_lightning.logs.writing import SUFFIXES
from support import ROOT, estimates


@pytest.fixture(autouse=True)
def _format_1(_scratch_folder):
    shutil.copytree(ROOT / "tests/released/1", ".", dirs_exist_ok=True)


def assert_holds(new, old):
    """`new` may have more keys, and other words in its warnings."""
    if isinstance(old, dict):
        for key in old.keys() - {"warnings"}:
            assert_holds(new[key], old[key])
    else:
        assert new == (pytest.approx(old, rel=1e-4, abs=1e-6) if isinstance(old, float) else old)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_logs_give_their_saved_report(suffix):
    assert_holds(evaluate(f"log{suffix}").to_dict(), json.loads(Path("report.json").read_text()))


def test_policies():
    def step(action):
        return Episodes(offsets=[0, 1], observations=[[5.0]], actions=[action], rewards=[0])

    # The Gaussian's mean is 2 (5 - 1) / 2 + 1. The greedy action is 0, and epsilon is 0.2.
    assert load_policy("gaussian.safetensors").log_prob(step([6.0])) == pytest.approx(
        norm.logpdf(1)
    )
    assert load_policy("greedy.safetensors").log_prob(step(1)) == pytest.approx(np.log(0.1))
    log = read_log("log.csv")
    assert load_policy("table.safetensors").log_prob(log) == pytest.approx(log.target_logp)


def test_a_true_value(monkeypatch):
    monkeypatch.setenv("RIS_CACHE_DIR", ".")
    task = make_task("singlepath")
    monkeypatch.setattr(task.simulator, "exact_value", lambda *_: None)
    saved = json.loads(next(Path("true_values").iterdir()).read_text())
    found = true_value(task.simulator, task.target, 5)
    assert (found.value, found.episodes) == (saved["value"], 100)


@pytest.mark.slow
def test_a_config_repeats_its_run(ris):
    ris("train", "--config", "run/config.yaml", "--out", "again").succeeded()
    new, old = (json.loads(Path(run, "report.json").read_text()) for run in ("again", "run"))
    assert_keeps_keys(new, old)
    assert_keeps_plain_estimates(new, old, *old["diagnostics"])
    for key in ("diagnostics", "method", "truth", "truth_se"):
        assert_holds(new[key], old[key])
    for rule, stop in old["stopping_rules"].items():
        del stop["estimates"]
        assert_holds(new["stopping_rules"][rule], stop)


@pytest.mark.slow
def test_checkpoints_load_and_resume(ris):
    kept = BehaviorModule.load_from_checkpoint("run/checkpoints/val_nll.ckpt", weights_only=True)
    assert kept.head.shape.hidden == (4,)
    flags = "--ckpt_path run/checkpoints/last.ckpt --trainer.max_steps 50 --out more"
    ris("train", *flags.split()).succeeded()
    old, new = pl.read_csv("run/trace.csv"), pl.read_csv("more/trace.csv")
    assert new["step"].to_list() == [0, 25, 50]
    assert_frame_equal(new[:2].select(old.columns), old)


@pytest.mark.parametrize(
    "command",
    [
        "reproduce bandit --sizes 10",
        "sweep --env singlepath --hidden-layers 0 --trainer.max_steps 25 --data.episodes 40",
    ],
)
def test_a_results_folder_carries_on(ris, command):
    folder = Path(command.split()[0])
    old = pl.read_csv(folder / "trials.csv")
    (folder / "trials/000001.json").unlink()
    done = ris(*command.split(), "--trials", 2, "--out", folder).succeeded()
    assert "1 of 2 trials are already" in done.err
    old = old.filter(pl.col("estimator").is_in(PLAIN_ESTIMATORS))
    old = old.drop("recommended", "verdict", strict=False)
    keys = [name for name in old.columns if name in ("weights", "estimator", "trial")]
    new = pl.read_csv(folder / "trials.csv").join(old, keys, "semi", maintain_order="left")
    assert_frame_equal(new.select(old.columns), old, rel_tol=1e-4)


def test_a_newer_format_is_refused_by_name(ris):
    for path in map(Path, ("run/config.yaml", "reproduce/settings.json")):
        path.write_text(
            path.read_text()
            .replace("format: 1", "format: 99")
            .replace('"format": 1', '"format": 99')
        )
    pl.read_parquet("log.parquet").write_parquet(
        "new.parquet", metadata={"ris_lightning_format": "99"}
    )
    for command in (
        "train -c run/config.yaml",
        "reproduce bandit --out reproduce",
        "evaluate new.parquet",
    ):
        ris(*command.split()).refused("format version 99", "Upgrade")


@pytest.mark.slow
def test_format_2_of_policies_and_checkpoints(ris):
    shutil.copytree(ROOT / "tests/released/2/run", "second")
    log = make_task("lds", horizon=3).collect(12, 0)
    row = json.loads(Path("second/report.json").read_text())["stopping_rules"]["val_nll"]
    log_prob = load_policy("second/behavior.safetensors").log_prob(log)
    assert estimates(log, log_prob)["wis"] == pytest.approx(row["estimates"]["wis"]["value"], 1e-4)
    kept = BehaviorModule.load_from_checkpoint("second/checkpoints/val_nll.ckpt", weights_only=True)
    found = kept(log.observations).log_prob(torch.tensor(log.actions))
    assert found.numpy() == pytest.approx(log_prob, abs=1e-3)
    ris(
        "train", "--ckpt_path", "second/checkpoints/last.ckpt", "--trainer.max_steps", 30
    ).succeeded()
    assert pl.read_csv("runs/lds-1/trace.csv")["step"].to_list() == [0, 25, 30]


def test_a_comparison(ris):
    saved = json.loads((ROOT / "tests/released/2/comparison.json").read_text())
    flags = "--target table.safetensors --target-logp target_logp --json"
    found = ris("compare", "log.csv", *flags.split()).json()
    assert found.keys() >= saved.keys() and sorted(found["ranking"]) == sorted(saved["ranking"])
    for name, report in saved["targets"].items():
        assert found["targets"][name].keys() >= report.keys()
        assert_keeps_keys(found["targets"][name]["estimates"], report["estimates"])
        assert_keeps_plain_estimates(found["targets"][name], report, "ris", "ois")
