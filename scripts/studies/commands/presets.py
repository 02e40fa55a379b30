"""Measure the recommended estimate and its interval on a preset, or on ICU-Sepsis."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ris_lightning import evaluate
from ris_lightning.arrays import Array
from ris_lightning.envs.tasks import Task, make_task
from ris_lightning.experiments.runner import run_trials
from ris_lightning.experiments.tables import paired_ratio
from ris_lightning.reporting.numbers import number, with_interval
from ris_lightning.reporting.terminal import table_text
from studies.options import plan_of, study_parser
from studies.reports import INTERVAL_HEADER, Reports, column, interval_row, kept
from studies.sepsis import sepsis_tasks

PLAIN = ("is", "wis", "pdis", "wpdis")


def accuracy_trial(task: Task, episodes: int, seed: int) -> dict[str, Any]:
    """The time limit is given, as `ris train` gives it."""
    import torch

    torch.set_num_threads(1)
    log = task.collect(episodes, seed)
    blind = replace(log, behavior_logp=None)
    known = evaluate(log, task.target, task.behavior, q_fit="none", resamples=0)
    return {
        "hidden": kept(evaluate(blind, task.target, seed=seed, horizon=task.horizon)),
        "known": kept(known),
    }


def coverage_trial(task: Task, episodes: int, seed: int) -> dict[str, Any]:
    """The target is a column of the log, as `ris collect` writes it."""
    log = task.collect(episodes, seed)
    hidden = evaluate(replace(log, behavior_logp=None), seed=seed)
    return {"hidden": kept(hidden), "known": kept(evaluate(log, seed=seed))}


def sparse_trial(path: Path, episodes: int, seed: int) -> dict[str, Any]:
    reports = {}
    for name, task in sepsis_tasks(path).items():
        log = replace(task.collect(episodes, seed), behavior_logp=None)
        reports[f"{name}, as a column"] = kept(evaluate(log, seed=seed))
        reports[f"{name}, as a table"] = kept(evaluate(log, task.target, seed=seed))
    return reports


def accuracy_text(hidden: Reports, known: Reports, truth: float) -> str:
    def errors(reports: Reports, *path: str) -> Array:
        return np.nan_to_num((column(reports, *path) - truth) ** 2, nan=np.inf, posinf=np.inf)

    ois = {name: errors(known, "estimates", "ois", name, "value") for name in PLAIN}
    best = min(PLAIN, key=lambda name: ois[name].mean())
    recommended = errors(hidden, "recommended", "value")
    logged = errors(hidden, "logged_return")
    pairs = {
        **{
            f"anchored {n}, behavior known / OIS {n}": (
                errors(known, "estimates", "ris", n, "value"),
                ois[n],
            )
            for n in ("is", "pdis")
        },
        f"recommended, behavior hidden / OIS {best}": (recommended, ois[best]),
        f"RIS wdr, behavior hidden / OIS {best}": (
            errors(hidden, "estimates", "ris", "wdr", "value"),
            ois[best],
        ),
        "recommended, behavior hidden / logged mean": (recommended, logged),
    }
    rows = [
        [
            name,
            *(number(np.sqrt(e.mean()), 3) for e in pair),
            with_interval(paired_ratio(*pair)._asdict(), 2),
        ]
        for name, pair in pairs.items()
    ]
    closer = f"Closer than the logged mean ({column(hidden, 'logged_return').mean():.4g})"
    table = table_text(["comparison", "RMSE", "against", "MSE ratio [95%]"], rows)
    return f"{table}\n{closer} in {(recommended < logged).sum()} of {len(hidden)} trials."


def width_text(known: Reports) -> str:
    ris, ois = (
        np.mean(
            column(known, "estimates", w, "is", "high") - column(known, "estimates", w, "is", "low")
        )
        for w in ("ris", "ois")
    )
    return f"Mean width of the is interval: RIS {ris:.3g}, OIS {ois:.3g}, ratio {ris / ois:.2f}."


def main(arguments: list[str]) -> int:
    parser = study_parser("", __doc__, trials=100)
    parser.add_argument("study", choices=("accuracy", "coverage", "sparse"), help="which table")
    parser.add_argument("env", help="a preset or, for sparse, ICU-Sepsis's arrays")
    parser.add_argument("--episodes", type=int, default=400, help="in each trial")
    options = parser.parse_args(arguments)
    if options.study == "sparse":
        tasks = sepsis_tasks(Path(options.env))
        trial = partial(sparse_trial, Path(options.env), options.episodes)
    else:
        tasks = dict.fromkeys(("hidden", "known"), make_task(options.env))
        run = accuracy_trial if options.study == "accuracy" else coverage_trial
        trial = partial(run, tasks["known"], options.episodes)
    name = f"{options.study}-{Path(options.env).stem}-{options.episodes}"
    results = run_trials(trial, plan_of(options, name), {"experiment": name}, name)
    if results.failed:
        return 1
    reports = {case: [r[case] for r in results.finished.values()] for case in results.finished[0]}
    truths = {case: tasks[case.partition(",")[0]].truth().value for case in reports}
    shown = ["hidden"] if options.study == "accuracy" else list(reports)
    rows = [interval_row(case, reports[case], truths[case]) for case in shown]
    print(table_text(INTERVAL_HEADER, rows, 2))
    if options.study == "accuracy":
        print(accuracy_text(reports["hidden"], reports["known"], truths["known"]))
    elif options.study == "coverage":
        print(width_text(reports["known"]))
    return 0
