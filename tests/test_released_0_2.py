"""What release 0.2 wrote opens whole, and carries on. Never edit or remake tests/released/3.

Its four runs took 25 steps, and 0.2 wrote each trace_resumed.csv by resuming them to 30.
"""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import torch
import yaml
from polars.testing import assert_frame_equal
from torch import nn

from released_reports import PLAIN_ESTIMATORS, assert_keeps_keys, assert_keeps_plain_estimates
from ris_lightning import BehaviorModule, evaluate, load_policy, read_log
from ris_lightning.envs.tasks import make_task
from support import ROOT, assert_same_numbers, estimates

COLUMNS = {
    "episode": "customer",
    "step": "week",
    "state": "segment",
    "action": "offer",
    "reward": "profit",
    "behavior_prob": "old_plan",
}
OFFERS = ["offers.csv", *(f"--{role.replace('_', '-')}={name}" for role, name in COLUMNS.items())]
# Two on a user's log, one on an environment, and one on a collected log.
RUNS = ("tabular", "clustered", "anchored", "own_body")


@pytest.fixture(autouse=True)
def _samples(_scratch_folder, monkeypatch):
    shutil.copytree(ROOT / "tests/released/3", ".", dirs_exist_ok=True)
    monkeypatch.setenv("RIS_CACHE_DIR", str(Path.cwd()))


def saved(path):
    return json.loads(Path(path).read_text())


def trust_for(run):
    return ["--trust"] if run == "own_body" else []


def episodes_of(run):
    """With the target's log-probabilities."""
    if run == "anchored":
        return make_task("lds", horizon=3).collect(12, 0)
    if run == "own_body":
        return read_log("logs/lds.csv")
    frame = pl.read_csv("offers.csv")
    plan = pl.read_csv("plan.csv").unpivot(index="segment", variable_name="offer")
    frame = frame.join(plan, ["segment", "offer"], maintain_order="left")
    return read_log(frame, **COLUMNS, target_prob="value")


@pytest.mark.parametrize(
    "name", ["lds.csv", "lds.tsv", "lds.jsonl", "lds.parquet", "lds.npz", "singlepath.csv"]
)
def test_a_collected_log_gives_its_saved_estimates(name):
    path = Path("logs", name)
    old = saved(path.with_suffix(".json"))
    new = evaluate(path, fit=old["method"]["fit"], resamples=0).to_dict()
    assert_keeps_plain_estimates(new, old, "ris", "ois")


def test_a_report_keeps_every_key(ris):
    new = ris("evaluate", *OFFERS, "--target", "plan.csv", "--fit", "counts", "--json").json()
    old = saved("report.json")
    assert_keeps_keys(new, old)
    assert_keeps_plain_estimates(new, old, "ris", "ois")


def test_a_comparison_keeps_every_key(ris):
    targets = "--target", "plan.csv", "--target", "rival.csv"
    new = ris("compare", *OFFERS, *targets, "--fit", "counts", "--json").json()
    old = saved("comparison.json")
    assert_keeps_keys(new, old)
    for name, report in old["targets"].items():
        assert_keeps_plain_estimates(new["targets"][name], report, "ris", "ois")


def test_a_pickled_comparison_and_its_reports_can_still_be_shown():
    comparison = pickle.loads(Path("comparison.pickle").read_bytes())
    old = saved("comparison.json")
    assert_keeps_keys(comparison.to_dict(), old)
    assert_same_numbers(comparison.to_dict()["differences"], old["differences"])
    assert "The best target is plan" in str(comparison)
    assert "Balance by feature" in comparison.targets["plan"].to_html()


@pytest.mark.parametrize("run", RUNS)
def test_a_clone_and_its_checkpoint_give_the_saved_estimates(run):
    log = episodes_of(run)
    clone = load_policy(f"{run}/behavior.safetensors", trust=run == "own_body")
    body = {"body": nn.Tanh()} if run == "own_body" else {}
    module = BehaviorModule.load_from_checkpoint(f"{run}/checkpoints/val_nll.ckpt", **body)
    old = saved(f"{run}/report.json")["estimates"]["ris_val_nll"]
    for policy in (clone, module.as_policy()):
        new = estimates(log, policy.log_prob(log))
        for name in PLAIN_ESTIMATORS:
            assert new[name] == pytest.approx(old[name]["value"], rel=1e-4)


def test_a_tabular_checkpoint_predicts_by_the_logs_own_labels():
    module = BehaviorModule.load_from_checkpoint("tabular/checkpoints/val_nll.ckpt")
    log = episodes_of("tabular")
    assert module.action_labels == log.action_labels
    states = np.array(log.state_labels)[log.states]
    found = module(states).log_prob(torch.tensor(log.actions))
    expected = load_policy("tabular/behavior.safetensors").log_prob(log)
    assert found.numpy() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("run", RUNS)
def test_a_run_resumes_as_it_would_have(ris, run):
    flags = f"--ckpt_path {run}/checkpoints/last.ckpt --trainer.max_steps 30 --out more"
    ris("train", *flags.split(), *trust_for(run)).succeeded()
    old = pl.read_csv(f"{run}/trace_resumed.csv")
    new = pl.read_csv("more/trace.csv")
    assert_frame_equal(new[:2].select(old.columns), old[:2])
    # The new row would differ if other episodes were now held out for validation.
    tags = "step", "nll/train", "nll/val", "ris/estimate"
    assert_frame_equal(new.select(tags), old.select(tags), rel_tol=1e-4)
    report = saved(f"{run}/report.json")
    assert_keeps_keys(saved("more/report.json"), report)
    assert_keeps_plain_estimates(saved("more/report.json"), report, "ois")


@pytest.mark.parametrize("run", RUNS)
def test_every_setting_of_a_config_is_read(ris, run):
    flags = "--config", f"{run}/config.yaml", *trust_for(run), "--print_config"
    new = yaml.safe_load(ris("train", *flags).succeeded().out)
    old = yaml.safe_load(Path(run, "config.yaml").read_text())
    del old["format"]
    for key, value in old.items():
        if isinstance(value, dict):
            assert {name: new[key][name] for name in value} == value
        else:
            assert new[key] == value


def test_a_true_value_is_found_and_not_measured_again(capfd):
    (path,) = Path("true_values").iterdir()
    old = saved(path)
    new = make_task("lds", horizon=3).truth(episodes=10)
    assert (new.value, new.standard_error) == (old["value"], old["standard_error"])
    assert "Measuring" not in capfd.readouterr().err


@pytest.mark.parametrize(
    ("command", "weights"),
    [
        ("reproduce singlepath --sizes 10", ["ois", "ris", "ris3", "ris4", "reg"]),
        (
            "sweep --env singlepath --hidden-layers 0 --trainer.max_steps 25 --data.episodes 40",
            ["ois", "ris_val_nll", "ris_mean_weight"],
        ),
    ],
)
def test_a_results_folder_carries_on(ris, command, weights):
    folder = Path(command.split()[0])
    old = {path.name: pl.read_csv(path) for path in folder.glob("*.csv")}
    (folder / "trials/000001.json").unlink()
    done = ris(*command.split(), "--trials", 2, "--workers", 1, "--out", folder).succeeded()
    assert "1 of 2 trials are already" in done.err
    for name, table in old.items():
        assert set(pl.read_csv(folder / name).columns) >= set(table.columns)

    before = old["trials.csv"]
    after = pl.read_csv(folder / "trials.csv").select(before.columns)
    assert_frame_equal(after.filter(trial=0), before.filter(trial=0))
    plain = pl.col("weights").is_in(weights) & pl.col("estimator").is_in(PLAIN_ESTIMATORS)
    expected = before.filter(plain)["estimate"].to_list()
    assert after.filter(plain)["estimate"].to_list() == pytest.approx(expected, rel=1e-4)
