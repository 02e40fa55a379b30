"""Measure losses, segments and metrics on worlds that are drawn at random: see docs/results.md."""

import argparse
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import expit

from ris_lightning import Report, evaluate
from ris_lightning.arrays import Array
from ris_lightning.experiments.runner import Plan, run_trials
from ris_lightning.reporting.terminal import table_text
from studies.worlds.drawing import draw_world
from studies.worlds.world import World

Table = dict[str, Array]
Answer = dict[str, Any]


def lose(world: World, table: Table, rng: Generator) -> tuple[str, Table, dict[str, Any]]:
    """Who is lost depends on what drives the reward, on the action, and on their product."""
    steps = world.traits.steps
    risk = (world.risk / world.risk.std())[table["person"]].clip(-3, 3)
    acted = np.tanh(table["action"]) if world.traits.has_doses else table["action"] % 2
    slopes = rng.normal(0, [0.6, 0.5, 0.4])
    logits = slopes @ [risk, acted, risk * acted] + np.log(rng.uniform(0.1, 0.6) / steps)
    lost = rng.random(len(risk)) < expit(logits)
    kind = ("missing", "censored before", "censored after")[rng.integers(3) if steps > 1 else 0]
    if kind != "censored after":
        table = table | {name: np.where(lost, np.nan, table[name]) for name in ("reward", "cost")}
    if kind == "missing":
        return kind, table, {"blank_rewards": "missing"}
    by_step = lost.reshape(steps, -1)
    kept = (by_step.cumsum(axis=0) - by_step == 0).ravel()
    table = {name: own[kept] for name, own in (table | {"left": lost}).items()}
    return kind, table, {"censored": "left"}


def costs_of(world: World, rng: Generator) -> World:
    """The same people and policies, with counts that have their own causes."""
    signals = world.population.signals
    own = signals @ rng.normal(0, signals.shape[1] ** -0.5, signals.shape[1])
    return replace(
        world,
        traits=world.traits._replace(reward="counts"),
        risk=(rng.normal(0, 0.5) * world.risk + own).clip(-5, 5),
        effects=0 * world.effects + rng.normal(0, 0.5, world.effects.shape[1]),
    )


def segments_of(world: World, rng: Generator) -> Array:
    """Each person's, from two to eight ranges of one signal."""
    signals = world.population.signals
    signal = signals[:, rng.integers(signals.shape[1])]
    edges = np.quantile(signal, np.linspace(0, 1, rng.integers(3, 10))[1:-1])
    return np.searchsorted(edges, signal)


def _answer(kind: str, verdict: str, found: Any, lift: Any, truths: list[float]) -> Answer:
    value, logged = truths
    return {
        "kind": kind,
        "ok": verdict == "ok",
        "value": bool(found.low <= value <= found.high),
        "lift": bool(lift.low <= value - logged <= lift.high),
    }


def answers(report: Report, loss: str, world: World, costs: World, groups: Array) -> list[Answer]:
    policies = world.target, world.logger
    values = [world.value(policy) for policy in policies]
    spent = [costs.value(policy) for policy in policies]
    found = [_answer(f"whole log, {loss}", report.verdict, report.recommended, report.lift, values)]
    beside = "" if loss == "nothing lost" else ", with losses"
    for label, part in report.segments.items():
        own = [world.value(policy, groups == int(label)) for policy in policies]
        found.append(_answer(f"segment{beside}", part.verdict, part, part.lift, own))
    ratios = [above / below for above, below in zip(values, spent, strict=True)]
    for name, metric in report.metrics.items():
        kind, own = ("metric", spent) if name == "cost" else ("ratio", ratios)
        found.append(_answer(kind + beside, metric.verdict, metric, metric.lift, own))
    return found


def trial(has_effects: bool, seed: int) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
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
    loss, flags = "nothing lost", dict[str, Any]()
    if rng.random() < 0.7:
        loss, table, flags = lose(world, table, rng)
    del table["person"]
    if has_effects and rng.random() < 0.5:
        flags["metric"] = ["cost", "reward/cost"]
    else:
        flags["by"] = "group"
        del table["cost"]
    report = evaluate(world.read(table, **flags))
    return {
        "answers": answers(report, loss, world, costs, groups),
        "decided": any(part.decision != "unclear" for part in report.segments.values()),
    }


def rows(results: list[dict[str, Any]]) -> Iterator[list[str]]:
    by_kind = defaultdict(list)
    for answer in (answer for result in results for answer in result["answers"]):
        by_kind[answer["kind"]].append(answer)
    for kind, own in sorted(by_kind.items()):
        ok = [answer for answer in own if answer["ok"]]
        covered = (
            f"{np.mean([a[key] for a in ok]):.1%}" if ok else "" for key in ("value", "lift")
        )
        yield [kind, str(len(own)), f"{len(ok) / len(own):.1%}", *covered]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-effects", action="store_true", help="no action changes any reward")
    parser.add_argument("--trials", type=int, default=1000, help="worlds (default: 1000)")
    parser.add_argument("--seed", type=int, default=0, help="the random seed (default: 0)")
    parser.add_argument("--workers", type=int, help="processes (default: one for each core)")
    parser.add_argument("--out", type=Path, help="holds the trials")
    options = parser.parse_args()
    name = "analysts-no-effects" if options.no_effects else "analysts"
    out = options.out or Path("runs/studies") / name
    plan = Plan(out, options.trials, options.seed, options.workers)
    run = partial(trial, not options.no_effects)
    found = run_trials(run, plan, {"study": name}, "Evaluating random worlds")
    results = list(found.finished.values())
    header = ["answer", "count", "ok", "value covered", "lift covered"]
    print(table_text(header, list(rows(results))))
    if options.no_effects:
        share = np.mean([result["decided"] for result in results])
        print(f"\n{share:.1%} of the reports call some segment better or worse.")
    return int(bool(found.failed))


if __name__ == "__main__":
    raise SystemExit(main())
