"""The scripts behind the figures in the docs."""

import shlex
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import study
from ris_lightning import evaluate
from ris_lightning.envs.tasks import make_task
from ris_lightning.experiments.runner import Plan
from studies.commands import accuracy, decisions
from studies.reports import interval_row
from studies.rivals import tabular
from studies.trials import print_tables, run_jobs
from support import ROOT


@pytest.mark.slow
def test_the_accuracy_study_scores_what_a_user_would_get():
    task = make_task("lds")
    expected = evaluate(replace(task.collect(40, 7), behavior_logp=None), task.target, seed=7)
    hidden = accuracy.trial(task, 40, 7)["hidden"]
    assert hidden["recommended"] == vars(expected.recommended)
    assert (hidden["verdict"], list(hidden["diagnostics"])) == (expected.verdict, ["ris"])


def test_a_study_counts_the_misses_that_were_called_ok():
    def report(low, verdict):
        best = {"weights": "ris", "estimator": "wis", "value": low + 1, "low": low, "high": low + 2}
        return {"recommended": best, "verdict": verdict, "decision": "unclear"}

    reports = [report(0, "ok"), report(5, "ok"), report(5, "caution"), report(float("nan"), "ok")]
    assert interval_row("case", reports, truth=1)[5:8] == ["25.0%", "3/1/0", "2"]


def test_a_failed_job_is_named_beside_the_rest_and_tried_again(tmp_path, capsys):
    def run(*jobs):
        results = run_jobs(jobs, Plan(tmp_path / "out", trials=1, workers=1), {}, "jobs")
        code = print_tables(results, lambda found: str([each["n"] for each in found]))
        return code, capsys.readouterr().out

    code, printed = run(lambda: {"n": 1}, lambda: 1 / 0, lambda: {"n": 3})
    assert code == 1 and "[1, 3]" in printed and "trial 1: ZeroDivisionError" in printed
    assert run(lambda: 1 / 0, lambda: {"n": 2}, lambda: 1 / 0) == (0, "[1, 2, 3]\n")


def test_a_refused_target_fails_its_trial():
    domain = tabular()
    domain.targets["misfit"] = np.ones((3, 7)) / 7
    with pytest.raises(RuntimeError, match="misfit"):
        decisions.trial({"tabular": domain}, 0)


def test_a_log_on_which_nothing_is_reliable_still_counts():
    found = {"ranking": [], "best": None, "targets": {"A": {"verdict": "unreliable"}}}
    assert decisions.ranking_row({"A": 1}, found) == ["none", "", "", "0/0/1"]
    won = {"best": {"target": "A", "decision": "better"}, "targets": {"A": {"decision": "better"}}}
    assert decisions.winner_row("log", [found, won]) == ["log", "50.0%", "50.0%"]


@pytest.mark.parametrize("name", study.STUDIES)
def test_each_study_has_its_help(name, capsys):
    with pytest.raises(SystemExit, match="0"):
        study.main([name, "--help"])
    usage = capsys.readouterr().out.split("\n\n")[0]
    assert usage.startswith("usage: study.py") and name in usage


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "folder"),
    [
        ("study.py --episodes 20 coverage singlepath", "coverage-singlepath-20"),
        ("decision_study.py --no-effects", "winners"),
        ("horizon_study.py discrete", "horizons-discrete"),
        ("verdict_study.py --only 'clicks at 0.5%'", "."),
    ],
)
def test_the_released_scripts_take_their_old_arguments(command, folder, tmp_path):
    script, *arguments = [*shlex.split(command), "--trials", "1", "--seed", "1", "--out", "out"]
    printed = subprocess.check_output([sys.executable, ROOT / "scripts" / script, *arguments])
    assert b"%" in printed
    assert (tmp_path / "out" / folder / "trials/000000.json").is_file()
