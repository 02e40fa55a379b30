"""Measure the model of counts on ICU-Sepsis, whose logs lack much of what a target does."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from ris_lightning import evaluate
from ris_lightning.experiments.runner import Result
from ris_lightning.reporting.terminal import table_text
from studies.presets import preset_parser, run_on_preset
from studies.reports import INTERVAL_HEADER, interval_row, kept
from studies.sepsis import sepsis_tasks
from studies.trials import print_tables


def trial(path: Path, episodes: int, seed: int) -> Result:
    reports = {}
    for name, task in sepsis_tasks(path).items():
        log = replace(task.collect(episodes, seed), behavior_logp=None)
        reports[f"{name}, as a column"] = kept(evaluate(log, seed=seed))
        reports[f"{name}, as a table"] = kept(evaluate(log, task.target, seed=seed))
    return reports


def text(path: Path, results: list[Result]) -> str:
    truths = {name: task.truth().value for name, task in sepsis_tasks(path).items()}
    rows = [
        interval_row(case, [result[case] for result in results], truths[case.partition(",")[0]])
        for case in results[0]
    ]
    return table_text(INTERVAL_HEADER, rows, 2)


def main(arguments: list[str]) -> int:
    options = preset_parser("sparse", __doc__, "ICU-Sepsis's arrays").parse_args(arguments)
    path = Path(options.env)
    sepsis_tasks(path)  # a wrong file is named once, and not by every trial
    results = run_on_preset("sparse", partial(trial, path, options.episodes), options)
    return print_tables(results, partial(text, path))
