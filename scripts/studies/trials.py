"""What the studies share in running their trials, and in owning up to those that fail."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from ris_lightning.arrays import derive_seed
from ris_lightning.experiments.runner import Plan, Result, Results, run_trials

Job = Callable[[], Result]


def _job_of(jobs: dict[int, Job], seed: int) -> Result:
    return jobs[seed]()


def run_jobs(jobs: Sequence[Job], plan: Plan, settings: dict[str, Any], label: str) -> Results:
    """Trials that differ in more than their seed. The runner knows each by that alone."""
    by_seed = {derive_seed(plan.seed, number): job for number, job in enumerate(jobs)}
    return run_trials(partial(_job_of, by_seed), replace(plan, trials=len(jobs)), settings, label)


def print_tables(results: Results, text_of: Callable[[list[Result]], str]) -> int:
    """Of the trials that finished. Gives the exit code, which is 1 unless all of them did."""
    if results.finished:
        print(text_of(list(results.finished.values())))
    if results.failed:
        print(f"\n{results} The figures leave out these:")
        for number, error in results.failed.items():
            print(f"  trial {number}: {error.strip().splitlines()[-1]}")
    return int(bool(results.failed))
