"""Look for silent faults on random logs, by invariances or by features in pairs."""

import argparse
from collections import defaultdict
from dataclasses import asdict
from functools import partial
from typing import Any

from ris_lightning.experiments.runner import run_trials
from ris_lightning.reporting.terminal import table_text
from studies.batteries import invariances, pairs
from studies.batteries.outcomes import Outcome, failures
from studies.options import plan_of, study_parser

BATTERIES = {"invariances": invariances, "pairs": pairs}
TRIALS = {"invariances": 120, "pairs": 6}


def trial(battery: str, cases: list[str], quick: bool, seed: int) -> dict[str, Any]:
    outcomes = [each for case in cases for each in BATTERIES[battery].run(case, seed, quick)]
    return {"outcomes": [asdict(outcome) for outcome in outcomes]}


def table(outcomes: list[Outcome], failed: list[Outcome], by: str) -> str:
    groups = defaultdict(list)
    for outcome in outcomes:
        groups[getattr(outcome, by)].append(outcome)
    counted = set(failed)
    rows = []
    for name, group in groups.items():
        logs = {(each.case, each.seed) for each in group}
        missed = {(each.case, each.seed) for each in group if not each.held}
        failing = {(each.case, each.seed) for each in group if each in counted}
        rows.append([name, *(str(len(each)) for each in (logs, missed, failing))])
    return table_text([by, "logs", "missed", "failed"], rows)


def parse(arguments: list[str]) -> tuple[argparse.Namespace, list[str]]:
    parser = study_parser("battery", __doc__, trials=TRIALS["invariances"])
    add = parser.add_argument
    add("battery", choices=BATTERIES, help=f"by default, pairs has {TRIALS['pairs']} trials")
    add("--only", nargs="+", help="cases, or features of pairs")
    add("--quick", action="store_true", help="with the logs that the tests use")
    add("--replay", type=int, metavar="SEED", help="run a failure's trial again")
    parser.set_defaults(trials=TRIALS[parser.parse_args(arguments).battery])
    options = parser.parse_args(arguments)
    cases = BATTERIES[options.battery].CASES
    if options.only:
        cases = [case for case in cases if {case, *case.split(" + ")} & set(options.only)]
    if not cases:
        parser.error(f"--only names no case of {options.battery}")
    return options, cases


def main(arguments: list[str]) -> int:
    options, cases = parse(arguments)
    name = options.battery
    job = partial(trial, name, cases, options.quick)
    if options.replay is not None:
        outcomes = [Outcome(**each) for each in job(options.replay)["outcomes"]]
        missed = [outcome for outcome in outcomes if not outcome.held]
        print(*missed, f"{len(missed)} of {len(outcomes)} claims were missed.", sep="\n")
        return int(bool(missed))
    plan = plan_of(options, f"{name}-{options.seed}")
    settings = {"battery": name, "cases": cases, "quick": options.quick}
    results = run_trials(job, plan, settings, f"Running the {name}")
    outcomes = [Outcome(**o) for result in results.finished.values() for o in result["outcomes"]]
    failed = failures(outcomes)
    print(table(outcomes, failed, "claim" if name == "pairs" else "case"), end="\n\n")
    print(*failed, f"{len(failed):,} of {len(outcomes):,} claims failed. {results}", sep="\n")
    return int(bool(failed or results.failed))
