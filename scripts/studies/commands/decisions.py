"""Measure lifts, decisions and rankings against true values."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import spearmanr

from ris_lightning import compare
from ris_lightning.experiments.runner import run_trials
from ris_lightning.reporting.terminal import table_text
from studies.options import plan_of, study_parser
from studies.rivals import EQUAL, Domain, continuous, no_effects, one_step, snapshots, tabular


def trial(domains: dict[str, Domain], seed: int) -> dict[str, Any]:
    return {
        name: compare(each.log(seed), each.targets, seed=seed, **each.settings).to_dict()
        for name, each in domains.items()
    }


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
    order = found["ranking"]
    agreement = spearmanr(-np.arange(len(order)), [truths[name] for name in order]).statistic
    verdicts = [report["verdict"] for report in found["targets"].values()]
    counts = "/".join(str(verdicts.count(v)) for v in ("ok", "caution", "unreliable"))
    return [order[0], f"{agreement:.3f}", f"{max(truths.values()) - truths[order[0]]:.1f}", counts]


def winner_row(name: str, found: list[dict[str, Any]]) -> list[str]:
    alone = [c["targets"][c["best"]["target"]]["decision"] == "better" for c in found]
    picked = [c["best"]["decision"] == "better" for c in found]
    return [name, f"{np.mean(picked):.1%}", f"{np.mean(alone):.1%}"]


def main(arguments: list[str]) -> int:
    parser = study_parser("decisions", __doc__, trials=300)
    parser.add_argument("--snapshots", type=Path, help="rank these Hopper policies instead")
    parser.add_argument("--no-effects", action="store_true", help="pick from 20 useless targets")
    options = parser.parse_args(arguments)
    if options.snapshots:
        label = "ranking"
        domains = {"hopper": snapshots(options.snapshots)}
    elif options.no_effects:
        label = "winners"
        domains = no_effects()
    else:
        label = "decisions"
        domains = {d.__name__: d() for d in (one_step, tabular, continuous)}
    plan = plan_of(options, label)
    results = run_trials(partial(trial, domains), plan, {"experiment": label}, label)
    if results.failed:
        return 1
    found = list(results.finished.values())
    if options.snapshots:
        header = ["ranked first", "Spearman", "regret", "ok/caution/unreliable"]
        rows = [ranking_row(domains["hopper"].truths, each["hopper"]) for each in found]
    elif options.no_effects:
        header = ["log", "the best is called better", "judged as if alone"]
        rows = [winner_row(name, [each[name] for each in found]) for name in domains]
    else:
        header = ["domain", "lifts", "differences", "equal, but decided", "best kept", "kept"]
        rows = [coverage_row(n, d.truths, [each[n] for each in found]) for n, d in domains.items()]
    print(table_text(header, rows))
    return 0
