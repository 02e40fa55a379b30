"""Measure learnt dynamics on noisy systems, drawn at random or named."""

from dataclasses import replace
from functools import partial
from time import process_time

import numpy as np

from ris_lightning import evaluate
from ris_lightning.experiments.runner import Result, run_trials
from ris_lightning.reporting.numbers import number, with_interval
from ris_lightning.reporting.terminal import table_text
from studies.long_horizons import Case
from studies.options import plan_of, study_parser
from studies.reports import kept, model_figure
from studies.systems.drawn import DrawnSystem, draw_system
from studies.systems.named import named_cases
from studies.trials import print_tables

SUMMARY_HEADER = (
    "systems", "logs", "usable", "held", "decided", "wrong", "error", "width", "median s",
    "slowest s",
)  # fmt: skip
LOG_HEADER = "system", "recommended", "truth", "logger's", "estimate", "held", "decision", "verdict"


def measured(case: Case, seed: int) -> Result:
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


def drawn_trial(steps: int, other_steps: int | None, seed: int) -> Result:
    case = draw_system(seed, steps)
    system = case.task.simulator
    assert isinstance(system, DrawnSystem)
    result = measured(case, seed) | {"name": system.name, "traits": system.traits}
    if other_steps is not None:
        result["other"] = measured(draw_system(seed, other_steps), seed)
    return result


def named_trial(seed: int) -> Result:
    return {name: measured(case, seed) for name, case in named_cases().items()}


def summary_row(name: str, trials: list[Result]) -> list[str]:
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
    seconds = [trial["seconds"] for trial in trials]
    return [
        name,
        *map(str, (*counts, wrong.sum())),
        *(number(s, 2) for s in shares),
        f"{np.median(seconds):.0f}",
        f"{max(seconds):.0f}",
    ]


def log_row(name: str, trial: Result) -> list[str]:
    report = trial["report"]
    best = report["recommended"]
    truth = trial["truth"]
    return [
        name,
        f"{best['weights']} {best['estimator']}",
        number(truth),
        number(truth - trial["lift"]),
        with_interval(best),
        "yes" if best["low"] <= truth <= best["high"] else "no",
        report["decision"],
        report["verdict"],
    ]


def _fitted_q_is_further(trial: Result) -> bool:
    report = trial["report"]
    opinion = model_figure(report, "fitted_q")
    dynamics = report["estimates"]["model"]["dynamics"]["value"]
    return abs(opinion - trial["truth"]) > abs(dynamics - trial["truth"])


def sources_text(trials: list[Result]) -> str:
    weighted = sum(trial["report"]["recommended"]["estimator"] != "dynamics" for trial in trials)
    asked = [trial for trial in trials if model_figure(trial["report"], "fitted_q") is not None]
    widened = sum(bool(model_figure(trial["report"], "fitted_q_stretch")) for trial in asked)
    return (
        f"The weights had a part in {weighted} of {len(trials)} answers. Fitted Q gave an opinion "
        f"on {len(asked)}.\nIt was further from the truth than the dynamics on "
        f"{sum(map(_fitted_q_is_further, asked))}, and widened the range on {widened}."
    )


def _width(trial: Result) -> float:
    best = trial["report"]["recommended"]
    return best["high"] - best["low"]


def narrowing_text(other_steps: int, trials: list[Result]) -> str:
    ratios = np.divide([_width(trial["other"]) for trial in trials], list(map(_width, trials)))
    return (
        f"With {other_steps:,} steps, the range is narrower on {(ratios < 1).sum()} of "
        f"{len(trials)} systems, and a median of {np.median(ratios):.2f} of its width."
    )


def drawn_text(other_steps: int | None, results: list[Result]) -> str:
    traits = sorted({trait for result in results for trait in result["traits"]})
    groups = {"all": results} | {t: [r for r in results if t in r["traits"]] for t in traits}
    parts = [
        table_text(SUMMARY_HEADER, [summary_row(name, own) for name, own in groups.items()]),
        sources_text(results),
    ]
    if other_steps is not None:
        parts.append(narrowing_text(other_steps, results))
    parts.append(table_text(LOG_HEADER, [log_row(each["name"], each) for each in results], 2))
    return "\n\n".join(parts)


def named_text(results: list[Result]) -> str:
    groups = {name: [result[name] for result in results] for name in results[0]}
    summary = table_text(SUMMARY_HEADER, [summary_row(name, own) for name, own in groups.items()])
    rows = [log_row(name, trial) for name, own in groups.items() for trial in own]
    return f"{summary}\n\n{table_text(LOG_HEADER, rows, 2)}"


def main(arguments: list[str]) -> int:
    parser = study_parser("systems", __doc__, trials=60, seed=1)  # seed 0 served for tuning
    parser.add_argument("group", choices=("drawn", "named"))
    parser.add_argument("--steps", type=int, default=20_000, help="in a drawn system's log")
    parser.add_argument("--against-steps", type=int, help="in a second log, to compare the widths")
    options = parser.parse_args(arguments)
    if options.group == "named":
        label = "systems-named"
        results = run_trials(named_trial, plan_of(options, label), {"experiment": label}, label)
        return print_tables(results, named_text)
    label = f"systems-drawn-{options.steps}"
    trial = partial(drawn_trial, options.steps, options.against_steps)
    settings = {"experiment": label, "against_steps": options.against_steps}
    results = run_trials(trial, plan_of(options, label), settings, label)
    return print_tables(results, partial(drawn_text, options.against_steps))
