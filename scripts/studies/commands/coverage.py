"""Measure the intervals on a preset, with the behavior probabilities hidden and known."""

from dataclasses import replace
from functools import partial

import numpy as np

from ris_lightning import evaluate
from ris_lightning.envs.tasks import Task, make_task
from ris_lightning.experiments.runner import Result
from ris_lightning.reporting.terminal import table_text
from studies.presets import preset_parser, run_on_preset
from studies.reports import INTERVAL_HEADER, Reports, column, interval_row, kept
from studies.trials import print_tables


def trial(task: Task, episodes: int, seed: int) -> Result:
    """The target is a column of the log, as `ris collect` writes it."""
    log = task.collect(episodes, seed)
    hidden = evaluate(replace(log, behavior_logp=None), seed=seed)
    return {"hidden": kept(hidden), "known": kept(evaluate(log, seed=seed))}


def width_text(known: Reports) -> str:
    ris, ois = (
        np.mean(
            column(known, "estimates", w, "is", "high") - column(known, "estimates", w, "is", "low")
        )
        for w in ("ris", "ois")
    )
    return f"Mean width of the is interval: RIS {ris:.3g}, OIS {ois:.3g}, ratio {ris / ois:.2f}."


def text(task: Task, results: list[Result]) -> str:
    truth = task.truth(workers=None).value
    reports = {case: [result[case] for result in results] for case in ("hidden", "known")}
    rows = [interval_row(case, own, truth) for case, own in reports.items()]
    return f"{table_text(INTERVAL_HEADER, rows, 2)}\n{width_text(reports['known'])}"


def main(arguments: list[str]) -> int:
    options = preset_parser("coverage", __doc__).parse_args(arguments)
    task = make_task(options.env)
    results = run_on_preset("coverage", partial(trial, task, options.episodes), options)
    return print_tables(results, partial(text, task))
