"""Measure weights, losses, stages, segments and metrics on random worlds."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import expit

from ris_lightning import Report, evaluate, read_log
from ris_lightning.arrays import Array
from ris_lightning.experiments.runner import Result, run_trials
from ris_lightning.reporting.terminal import table_text
from studies.options import plan_of, study_parser
from studies.trials import print_tables
from studies.worlds.complications import costs_of, lose, sampled, segments_of
from studies.worlds.drawing import draw_world
from studies.worlds.scoring import coverage_cells
from studies.worlds.stages import StagedWorld
from studies.worlds.world import World

Answer = dict[str, Any]

LOSSES = "missing rewards", "dropout"
ALONE = [[name] for name in ("stages", "weights", *LOSSES)]
KINDS = [[], *ALONE, *([a, b] for [a], [b] in combinations(ALONE, 2) if (a, b) != LOSSES)]


def _answer(kind: str, verdict: str, found: Any, lift: Any, truths: list[float]) -> Answer:
    value, logged = truths
    return {
        "kind": kind,
        "verdict": verdict,
        "value_covered": bool(found.low <= value <= found.high),
        "lift_covered": bool(lift.low <= value - logged <= lift.high),
    }


def answers(report: Report, kind: str, world: World, costs: World, groups: Array) -> list[Answer]:
    policies = world.target, world.logger
    values = [world.value(policy) for policy in policies]
    spent = [costs.value(policy) for policy in policies]
    found = [_answer(kind, report.verdict, report.recommended, report.lift, values)]
    beside = "" if kind == "plain" else ", with weights or losses"
    for label, segment in report.segments.items():
        own = [world.value(policy, groups == int(label)) for policy in policies]
        found.append(_answer(f"segment{beside}", segment.verdict, segment, segment.lift, own))
    ratios = [above / below for above, below in zip(values, spent, strict=True)]
    for name, metric in report.metrics.items():
        part, own = ("metric", spent) if name == "cost" else ("ratio", ratios)
        found.append(_answer(part + beside, metric.verdict, metric, metric.lift, own))
    return found


def staged_trial(features: list[str], rng: Generator) -> Result:
    world = StagedWorld.draw(rng)
    table, means, leaving = world.simulate(world.people, False, rng)
    table["Y"] = outcomes = world.outcomes(means, rng)
    flags: dict[str, Any] = world.keywords()
    if "dropout" in features or "missing rewards" in features:
        usual = np.log(rng.uniform(0.1, 0.6) / (len(leaving) if "dropout" in features else 1))
        leaves = rng.random(leaving.shape) < expit(usual + 0.7 * leaving)
        leaves[:-1] &= "dropout" in features
        gone = leaves.cumsum(axis=0) > 0
        table["Y"] = np.where(gone[-1], np.nan, outcomes)
        for number, marks in enumerate(gone[:-1], 2):
            for name in [name for name in table if name.startswith((f"A{number}", f"L{number}"))]:
                table[name] = np.where(
                    marks, "NA" if table[name].dtype.kind == "U" else np.nan, table[name]
                )
        flags["blank_rewards"] = "missing"
    if "weights" in features:
        table = sampled(table, np.arange(world.people), [outcomes, means, table["A1"]], rng)
        flags["weight"] = "w"
    report = evaluate(read_log(table, **flags))
    kind = " and ".join(features)
    return {
        "answers": [_answer(kind, report.verdict, report.recommended, report.lift, world.values)]
    }


def trial(kinds: list[list[str]], has_effects: bool, seed: int) -> Result:
    rng = np.random.default_rng(seed)
    features = kinds[rng.integers(len(kinds))]
    if "stages" in features:
        return staged_trial(features, rng)
    world = draw_world(rng)
    while "dropout" in features and world.traits.steps == 1:
        world = draw_world(rng)
    if not has_effects:
        world = replace(world, effects=0 * world.effects, rises=0 * world.rises + 0.5)
    costs = costs_of(world, rng)
    groups = segments_of(world, rng)
    table = world.rows(rng)
    people = table["person"]
    table["group"] = groups[people]
    means = costs.mean_rewards(people, table.get("obs_level", 0), table["action"])
    table["cost"] = 1.0 * rng.poisson(means)
    first = table["step"] == 0
    causes = [
        np.bincount(table["episode"], table["reward"]),
        world.risk[people[first]],
        table["action"][first],
    ]
    flags = dict[str, Any]()
    for loss in (loss for loss in LOSSES if loss in features):
        table, more = lose(world, table, loss, rng)
        flags |= more
    if "weights" in features:
        table = sampled(table, table["episode"], causes, rng)
        flags["weight"] = "w"
    del table["person"]
    question = rng.choice(["metric", "by", "neither"]) if has_effects else "by"
    if question == "metric":
        flags["metric"] = ["cost", "reward/cost"]
    else:
        del table["cost"]
    if question == "by":
        flags["by"] = "group"
    else:
        del table["group"]
    report = evaluate(world.read(table, **flags))
    return {
        "answers": answers(report, " and ".join(features) or "plain", world, costs, groups),
        "decided": any(part.decision != "unclear" for part in report.segments.values()),
    }


def rows(results: list[Result]) -> Iterator[list[str]]:
    by_kind = defaultdict(list)
    for answer in (answer for result in results for answer in result["answers"]):
        by_kind[answer["kind"]].append(answer)
        if (part := answer["kind"].partition(",")[0]) in ("metric", "ratio"):
            by_kind[f"any {part}"].append(answer)
    for kind, own in sorted(by_kind.items()):
        yield [kind, str(len(own)), *coverage_cells(own)]


def text(has_effects: bool, results: list[Result]) -> str:
    header = ["answer", "count", "ok", "value covered", "lift covered", "ok/value/lift"]
    table = table_text(header, rows(results))
    if has_effects:
        return table
    share = np.mean([result["decided"] for result in results])
    return f"{table}\n\n{share:.1%} of the reports call some segment better or worse."


def main(arguments: list[str]) -> int:
    parser = study_parser("analysts", __doc__, trials=1000)
    parser.add_argument("--no-effects", action="store_true", help="no action changes any reward")
    parser.add_argument("--both-losses", action="store_true", help="every log has both kinds")
    options = parser.parse_args(arguments)
    name = "analysts"
    kinds = KINDS
    if options.no_effects:
        name += "-no-effects"
        kinds = [kind for kind in KINDS if "stages" not in kind]
    if options.both_losses:
        name += "-both-losses"
        kinds = [list(LOSSES)]
    plan = plan_of(options, name)
    run = partial(trial, kinds, not options.no_effects)
    found = run_trials(run, plan, {"study": name}, "Evaluating random worlds")
    return print_tables(found, partial(text, not options.no_effects))
