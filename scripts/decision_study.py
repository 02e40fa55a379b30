"""Measure lifts, decisions and rankings against true values: see docs/results.md."""

import argparse
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit
from scipy.stats import spearmanr

from ris_lightning import Episodes, compare
from ris_lightning.arrays import Array
from ris_lightning.envs.tasks import Task, make_task
from ris_lightning.envs.truth import true_value
from ris_lightning.experiments.runner import Plan, run_trials
from ris_lightning.policies.storage import read_policy
from ris_lightning.policies.tabular import TabularPolicy
from ris_lightning.reporting.terminal import table_text
from studies.long_horizons import random_mdp

EQUAL = "the logged policy"


class Domain(NamedTuple):
    log: Callable[[int], Episodes]
    targets: dict[str, Any]
    truths: dict[str, float]
    settings: dict[str, Any]


def _blind(task: Task, episodes: int, seed: int) -> Episodes:
    return replace(task.collect(episodes, seed), behavior_logp=None)


def _simulated(task: Task, targets: dict[str, Any], episodes: int, **settings: Any) -> Domain:
    truths = {n: true_value(task.simulator, p, task.horizon).value for n, p in targets.items()}
    return Domain(partial(_blind, task, episodes), targets, truths, settings)


def tabular() -> Domain:
    task = random_mdp(states=6, actions=3, steps=5).task
    assert isinstance(task.behavior, TabularPolicy)
    leans = np.random.default_rng(1).dirichlet(np.ones(3), (3, 6))
    tables = [task.behavior.table, *(0.7 * task.behavior.table + 0.3 * lean for lean in leans)]
    policies = map(TabularPolicy.numbered, tables)
    return _simulated(task, dict(zip((EQUAL, "A", "B", "C"), policies, strict=True)), 500)


def continuous() -> Domain:
    """The linear system over 6 steps, with a bias added to the behavior policy's actions."""
    task = make_task("lds", horizon=6)
    behavior: Any = task.behavior
    network, biases = (
        behavior.network,
        {EQUAL: [0, 0], "A": [0.1, 0], "B": [0.09, 0.03], "C": [0, -0.1]},
    )
    targets = {
        name: replace(behavior, network=replace(network, biases=(network.biases[0] + bias,)))
        for name, bias in biases.items()
    }
    return _simulated(task, targets, 400, q_fit="none")


def _treating(line: list[float], x: Array) -> Array:
    chance = expit(line[0] + x @ line[1:])
    return np.c_[1 - chance, chance]


def _patients(count: int, seed: int) -> Episodes:
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(count, 2))
    treated = (rng.random(count) < _treating([0, 0.5, 0], x)[:, 1]).astype(np.int64)
    rewards = x[:, 0] + treated * (0.2 + 0.5 * x[:, 1]) + rng.normal(size=count)
    return Episodes(offsets=np.arange(count + 1), observations=x, actions=treated, rewards=rewards)


def one_step() -> Domain:
    lines: dict[str, list[float]]
    lines = {EQUAL: [0, 0.5, 0], "A": [0.5, 0, 3], "B": [1, 0.5, 2.5], "C": [2, 0, 0]}
    x = np.random.default_rng(987_654_321).normal(size=(4_000_000, 2))
    truths = {
        n: float(_treating(v, x)[:, 1] @ (0.2 + 0.5 * x[:, 1]) / len(x)) for n, v in lines.items()
    }
    targets = {name: partial(_treating, line) for name, line in lines.items()}
    return Domain(partial(_patients, 2000), targets, truths, {})


def _without_an_effect(seed: int) -> Episodes:
    log = _patients(1000, seed)
    assert log.observations is not None
    noise = np.random.default_rng([seed, 1]).normal(size=len(log))
    return replace(log, rewards=log.observations[:, 0] + noise)


def _without_an_effect_in_a_table(seed: int) -> Episodes:
    rng = np.random.default_rng(seed)
    states, actions = rng.integers(20, size=2000), rng.integers(2, size=2000)
    rewards = rng.normal(states / 10)
    return Episodes(offsets=np.arange(2001), states=states, actions=actions, rewards=rewards)


def no_effects() -> dict[str, Domain]:
    """Twenty targets, none of which changes anything."""
    rng = np.random.default_rng(1)
    rules = {f"{n}": partial(_treating, list(rng.normal(0, 3, 3))) for n in range(20)}
    tables = {name: TabularPolicy.numbered(np.eye(2)[rng.integers(2, size=20)]) for name in rules}
    return {
        "features": Domain(_without_an_effect, rules, {}, {}),
        "states": Domain(_without_an_effect_in_a_table, tables, {}, {}),
    }


def snapshots(folder: Path) -> Domain:
    """The logs come from `hopper`'s behavior policy."""
    targets = {path.stem: read_policy(path) for path in sorted(folder.glob("*.safetensors"))}
    return _simulated(make_task("hopper"), targets, 400)


def trial(domains: dict[str, Domain], seed: int) -> dict[str, Any]:
    return {
        name: compare(each.log(seed), each.targets, seed=seed, **each.settings).to_dict()
        for name, each in domains.items()
    }


def _covers(interval: dict[str, Any], truth: float) -> bool:
    return interval["low"] is not None and interval["low"] <= truth <= interval["high"]


def coverage_row(name: str, truths: dict[str, float], found: list[dict[str, Any]]) -> list[str]:
    best, gaps = max(truths, key=truths.__getitem__), [g for c in found for g in c["differences"]]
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


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--snapshots", type=Path, help="rank these Hopper policies instead")
    parser.add_argument("--no-effects", action="store_true", help="pick from 20 useless targets")
    parser.add_argument("--trials", type=int, default=300, help="logs (default: 300)")
    parser.add_argument("--seed", type=int, default=0, help="the random seed (default: 0)")
    parser.add_argument("--out", type=Path, default=Path("runs/studies"), help="holds the trials")
    options = parser.parse_args()
    if options.snapshots:
        label, domains = "ranking", {"hopper": snapshots(options.snapshots)}
    elif options.no_effects:
        label, domains = "winners", no_effects()
    else:
        label, domains = "decisions", {d.__name__: d() for d in (one_step, tabular, continuous)}
    plan = Plan(options.out / label, options.trials, options.seed)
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


if __name__ == "__main__":
    raise SystemExit(main())
