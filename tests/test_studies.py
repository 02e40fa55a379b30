"""The scripts behind the figures in the docs."""

from dataclasses import replace

import study
from ris_lightning import evaluate
from ris_lightning.envs.tasks import make_task


def test_the_accuracy_study_scores_what_a_user_would_get():
    task = make_task("lds")
    expected = evaluate(replace(task.collect(40, 7), behavior_logp=None), task.target, seed=7)
    hidden = study.accuracy_trial(task, 40, 7)["hidden"]
    assert hidden["recommended"] == vars(expected.recommended)
    assert (hidden["verdict"], list(hidden["diagnostics"])) == (expected.verdict, ["ris"])


def test_a_study_counts_the_misses_that_were_called_ok():
    def report(low, verdict):
        best = {"weights": "ris", "estimator": "wis", "value": low + 1, "low": low, "high": low + 2}
        return {"recommended": best, "verdict": verdict, "warnings": []}

    reports = [report(0, "ok"), report(5, "ok"), report(5, "caution"), report(float("nan"), "ok")]
    assert study.interval_row("case", reports, truth=1)[5:8] == ["25.0%", "3/1/0", "2"]
