"""Measure the answers that models give where the weights collapse."""

from dataclasses import replace
from functools import partial

import numpy as np

from ris_lightning import evaluate
from ris_lightning.experiments.runner import Result, run_trials
from ris_lightning.reporting.numbers import number
from ris_lightning.reporting.terminal import table_text
from studies.control import control_cases
from studies.long_horizons import Case, discrete_cases
from studies.options import plan_of, study_parser
from studies.reports import INTERVAL_HEADER, Reports, column, interval_row, kept
from studies.trials import print_tables

GROUPS = {"discrete": discrete_cases, "control": control_cases}


def trial(cases: dict[str, Case], seed: int) -> Result:
    """The behavior policy is hidden."""
    reports = {}
    for name, (task, episodes, gamma, horizon) in cases.items():
        log = replace(task.collect(episodes, seed), behavior_logp=None)
        reports[name] = kept(evaluate(log, task.target, gamma=gamma, seed=seed, horizon=horizon))
    return reports


def row(name: str, case: Case, reports: Reports) -> list[str]:
    truth = case.task.truth(case.gamma, workers=None).value
    errors = column(reports, "recommended", "value") - truth
    logged = column(reports, "logged_return")
    return [
        *interval_row(name, reports, truth),
        f"{np.mean(errors**2) / truth**2:.1e}",
        number(logged.mean()),
        str((np.abs(errors) < np.abs(logged - truth)).sum()),
    ]


def text(cases: dict[str, Case], results: list[Result]) -> str:
    rows = [row(name, case, [each[name] for each in results]) for name, case in cases.items()]
    return table_text([*INTERVAL_HEADER, "MSE / truth^2", "logged mean", "closer"], rows, 2)


def main(arguments: list[str]) -> int:
    parser = study_parser("horizons", __doc__, trials=100)
    parser.add_argument("group", choices=GROUPS)
    options = parser.parse_args(arguments)
    cases = GROUPS[options.group]()
    label = f"horizons-{options.group}"
    plan = plan_of(options, label)
    results = run_trials(partial(trial, cases), plan, {"experiment": label}, label)
    return print_tables(results, partial(text, cases))
