"""Measure lifts, decisions and rankings against true values."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import spearmanr

from ris_lightning import compare
from ris_lightning.checks.base import VERDICTS
from ris_lightning.experiments.runner import Result, run_trials
from ris_lightning.reporting.numbers import number
from ris_lightning.reporting.terminal import table_text
from studies.options import plan_of, study_parser
from studies.reports import tally
from studies.rivals import EQUAL, Domain, continuous, no_effects, one_step, snapshots, tabular
from studies.trials import print_tables


def trial(domains: dict[str, Domain], seed: int) -> Result:
    found = {}
    for name, domain in domains.items():
        comparison = compare(domain.log(seed), domain.targets, seed=seed, **domain.settings)
        if comparison.failed:  # a ranking of the rest would look no worse for it
            raise RuntimeError(f"{name}: some targets were refused: {comparison.failed}")
        found[name] = comparison.to_dict()
    return found


def _covers(interval: dict[str, Any], truth: float) -> bool:
    return interval["low"] is not None and interval["low"] <= truth <= interval["high"]


def coverage_row(name: str, truths: dict[str, float], found: list[dict[str, Any]]) -> list[str]:
    best = max(truths, key=truths.__getitem__)
    gaps = [g for c in found for g in c["differences"]]
    shares = (
        [
            _covers(c["targets"][n]["lift"], truths[n] - truths[EQUAL])
            for c in found
            for n in truths
        ],
        [_covers(gap, truths[gap["first"]] - truths[gap["second"]]) for gap in gaps],
        [c["targets"][EQUAL]["decision"] != "unclear" for c in found],
        [best in c["could_be_best"] for c in found],
    )
    size = np.mean([len(c["could_be_best"]) for c in found])
    return [name, *(f"{np.mean(share):.1%}" for share in shares), f"{size:.1f}"]


def ranking_row(truths: dict[str, float], found: dict[str, Any]) -> list[str]:
    counts = tally((report["verdict"] for report in found["targets"].values()), VERDICTS)
    if not (order := found["ranking"]):  # every estimate is unreliable
        return ["none", "", "", counts]
    agreement = spearmanr(-np.arange(len(order)), [truths[name] for name in order]).statistic
    return [order[0], f"{agreement:.3f}", f"{max(truths.values()) - truths[order[0]]:.1f}", counts]


def winner_row(name: str, found: list[dict[str, Any]]) -> list[str]:
    named = [c for c in found if c["best"]]  # there is none if every estimate is unreliable
    alone = sum(c["targets"][c["best"]["target"]]["decision"] == "better" for c in named)
    picked = sum(c["best"]["decision"] == "better" for c in named)
    return [name, f"{picked / len(found):.1%}", f"{alone / len(found):.1%}"]


def snapshot_row(name: str, truth: float, reports: list[dict[str, Any]]) -> list[str]:
    mean = np.array([report["recommended"]["value"] for report in reports], dtype=float).mean()
    covered = sum(_covers(report["recommended"], truth) for report in reports)
    verdicts = tally((report["verdict"] for report in reports), VERDICTS)
    return [name, number(truth), number(mean), str(covered), verdicts]


def coverage_text(domains: dict[str, Domain], found: list[Result]) -> str:
    header = ["domain", "lifts", "differences", "equal, but decided", "best kept", "kept"]
    rows = [coverage_row(n, d.truths, [each[n] for each in found]) for n, d in domains.items()]
    return table_text(header, rows)


def ranking_text(domains: dict[str, Domain], found: list[Result]) -> str:
    truths = domains["hopper"].truths
    logs = [each["hopper"] for each in found]
    by_log = table_text(
        ["ranked first", "Spearman", "regret", "ok/caution/unreliable"],
        [ranking_row(truths, log) for log in logs],
    )
    by_snapshot = table_text(
        ["snapshot", "truth", "mean", "covered", "ok/caution/unreliable"],
        [snapshot_row(n, truths[n], [log["targets"][n] for log in logs]) for n in truths],
    )
    return f"{by_log}\n\n{by_snapshot}"


def winners_text(domains: dict[str, Domain], found: list[Result]) -> str:
    header = ["log", "the best is called better", "judged as if alone"]
    return table_text(header, [winner_row(n, [each[n] for each in found]) for n in domains])


def main(arguments: list[str]) -> int:
    parser = study_parser("decisions", __doc__, trials=300)
    parser.add_argument("--snapshots", type=Path, help="rank these Hopper policies instead")
    parser.add_argument("--no-effects", action="store_true", help="pick from 20 useless targets")
    options = parser.parse_args(arguments)
    if options.snapshots:
        label, text = "ranking", ranking_text
        domains = {"hopper": snapshots(options.snapshots, options.workers)}
    elif options.no_effects:
        label, text = "winners", winners_text
        domains = no_effects()
    else:
        label, text = "decisions", coverage_text
        domains = {d.__name__: d() for d in (one_step, tabular, continuous)}
    plan = plan_of(options, label)
    results = run_trials(partial(trial, domains), plan, {"experiment": label}, label)
    return print_tables(results, partial(text, domains))
