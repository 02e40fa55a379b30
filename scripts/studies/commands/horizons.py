"""Measure the answers that models give where the weights collapse."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ris_lightning import evaluate
from ris_lightning.experiments.runner import run_trials
from ris_lightning.reporting.numbers import number
from ris_lightning.reporting.terminal import table_text
from studies.control import control_cases
from studies.long_horizons import Case, discrete_cases
from studies.options import plan_of, study_parser
from studies.reports import INTERVAL_HEADER, column, interval_row, kept

GROUPS = {"discrete": discrete_cases, "control": control_cases}


def trial(cases: dict[str, Case], seed: int) -> dict[str, Any]:
    """The behavior policy is hidden."""
    reports = {}
    for name, (task, episodes, gamma, horizon) in cases.items():
        log = replace(task.collect(episodes, seed), behavior_logp=None)
        reports[name] = kept(evaluate(log, task.target, gamma=gamma, seed=seed, horizon=horizon))
    return reports


def main(arguments: list[str]) -> int:
    parser = study_parser("horizons", __doc__, trials=100)
    parser.add_argument("group", choices=GROUPS)
    options = parser.parse_args(arguments)
    cases = GROUPS[options.group]()
    label = f"horizons-{options.group}"
    plan = plan_of(options, label)
    results = run_trials(partial(trial, cases), plan, {"experiment": label}, label)
    if results.failed:
        return 1
    rows = []
    for name, case in cases.items():
        reports = [result[name] for result in results.finished.values()]
        truth = case.task.truth(case.gamma).value
        errors = column(reports, "recommended", "value") - truth
        logged = column(reports, "logged_return")
        rows.append([
            *interval_row(name, reports, truth),
            f"{np.mean(errors**2) / truth**2:.1e}",
            number(logged.mean()),
            str((np.abs(errors) < np.abs(logged - truth)).sum()),
        ])  # fmt: skip
    print(table_text([*INTERVAL_HEADER, "MSE / truth^2", "logged mean", "closer"], rows, 2))
    return 0
