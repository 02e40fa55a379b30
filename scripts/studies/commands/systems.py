"""Measure learnt dynamics on noisy systems, drawn at random or named."""

from dataclasses import replace
from functools import partial
from time import process_time
from typing import Any

import numpy as np

from ris_lightning import evaluate
from ris_lightning.experiments.runner import run_trials
from ris_lightning.reporting.numbers import number
from ris_lightning.reporting.terminal import table_text
from studies.long_horizons import Case
from studies.options import plan_of, study_parser
from studies.reports import kept
from studies.systems.drawn import DrawnSystem, draw_system
from studies.systems.named import named_cases

Trial = dict[str, Any]


def measured(case: Case, seed: int) -> Trial:
    """The report on one log, with the behavior policy hidden, and the true values beside it."""
    task = case.task
    log = replace(task.collect(case.episodes, seed), behavior_logp=None)
    began = process_time()
    report = kept(evaluate(log, task.target, seed=seed))
    seconds = process_time() - began
    episodes = task.simulator.truth_episodes
    truth, logger = (
        float(task.simulator.returns(policy, episodes, task.horizon, 1.0, seed + 1).mean())
        for policy in (task.target, task.behavior)
    )
    return {"report": report, "truth": truth, "lift": truth - logger, "seconds": seconds}


def drawn_trial(steps: int, seed: int) -> Trial:
    case = draw_system(seed, steps)
    system = case.task.simulator
    assert isinstance(system, DrawnSystem)
    return measured(case, seed) | {"traits": system.traits}


def named_trial(seed: int) -> Trial:
    return {name: measured(case, seed) for name, case in named_cases().items()}


def summary_row(name: str, trials: list[Trial]) -> list[str]:
    """Errors and widths are medians over the usable answers, as shares of the true lift."""
    usable = [trial for trial in trials if trial["report"]["verdict"] != "unreliable"]
    value, low, high = (
        np.array([trial["report"]["recommended"][key] for trial in usable])
        for key in ("value", "low", "high")
    )
    truth, lift = (np.array([trial[key] for trial in usable]) for key in ("truth", "lift"))
    decisions = np.array([trial["report"]["decision"] for trial in usable])
    decided = decisions != "unclear"
    wrong = decided & ((decisions == "better") != (lift > 0))
    counts = len(trials), len(usable), ((low <= truth) & (truth <= high)).sum(), decided.sum()
    shares = (
        np.median(np.abs(own / lift)) if usable else np.nan for own in (value - truth, high - low)
    )
    slowest = max(trial["seconds"] for trial in trials)
    return [
        name,
        *map(str, (*counts, wrong.sum())),
        *(number(s, 2) for s in shares),
        f"{slowest:.0f}",
    ]


def groups_of(group: str, results: list[Trial]) -> dict[str, list[Trial]]:
    if group == "named":
        return {name: [result[name] for result in results] for name in results[0]}
    traits = sorted({trait for result in results for trait in result["traits"]})
    by_trait = {trait: [r for r in results if trait in r["traits"]] for trait in traits}
    return {"all": results, **by_trait}


def main(arguments: list[str]) -> int:
    parser = study_parser("systems", __doc__, trials=60, seed=1)  # seed 0 served for tuning
    parser.add_argument("group", choices=("drawn", "named"))
    parser.add_argument("--steps", type=int, default=20_000, help="in a drawn system's log")
    options = parser.parse_args(arguments)
    is_drawn = options.group == "drawn"
    label = f"systems-drawn-{options.steps}" if is_drawn else "systems-named"
    trial = partial(drawn_trial, options.steps) if is_drawn else named_trial
    plan = plan_of(options, label)
    results = run_trials(trial, plan, {"experiment": label}, label)
    groups = groups_of(options.group, list(results.finished.values()))
    header = [
        "systems",
        "logs",
        "usable",
        "held",
        "decided",
        "wrong",
        "error",
        "width",
        "slowest s",
    ]
    print(table_text(header, [summary_row(name, own) for name, own in groups.items()]))
    return int(bool(results.failed))
