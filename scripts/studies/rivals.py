"""Domains in which several targets compete, each with its true value."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from ris_lightning import Episodes
from ris_lightning.arrays import Array
from ris_lightning.envs.tasks import Task, make_task
from ris_lightning.envs.truth import true_value
from ris_lightning.errors import require
from ris_lightning.policies.storage import read_policy
from ris_lightning.policies.tabular import TabularPolicy
from studies.long_horizons import random_mdp

EQUAL = "the logged policy"
TRUTH_EPISODES = 1_000  # of each snapshot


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
    network = behavior.network
    biases = {EQUAL: [0, 0], "A": [0.1, 0], "B": [0.09, 0.03], "C": [0, -0.1]}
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
    states = rng.integers(20, size=2000)
    actions = rng.integers(2, size=2000)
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


def snapshots(folder: Path, workers: int | None = None) -> Domain:
    """The logs come from `hopper`'s behavior policy."""
    targets = {path.stem: read_policy(path) for path in sorted(folder.glob("*.safetensors"))}
    require(len(targets) > 1, f"{folder} must hold two or more policies as .safetensors files.")
    task = make_task("hopper")
    truths = {
        name: true_value(task.simulator, policy, task.horizon, 1.0, TRUTH_EPISODES, workers).value
        for name, policy in targets.items()
    }
    return Domain(partial(_blind, task, 400), targets, truths, {})
