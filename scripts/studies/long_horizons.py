"""Discrete tasks whose weights collapse: COBS's Graph (Voloshin et al., 2019) and a random MDP."""

from typing import NamedTuple

import numpy as np

from ris_lightning.envs.finite import FiniteMDP
from ris_lightning.envs.tasks import Task
from ris_lightning.policies.tabular import TabularPolicy


class Case(NamedTuple):
    task: Task
    episodes: int
    gamma: float = 1.0
    horizon: int | None = None  # if the evaluation is told it


def graph(steps: int, behavior: float, target: float, episodes: int, slip: float = 0) -> Case:
    """Action 0 leads to the next odd state, which pays 1, and action 1 to the even, which pays −1.

    Each policy takes action 0 with one probability everywhere. The last step repeats its reward.
    """
    size = 2 * steps - 1
    pay = np.where(np.arange(size) % 2 == 1, 1.0, -1.0)
    transition = np.zeros((size, 2, size))
    for state in range(size):
        odd = 2 * ((state + 1) // 2) + 1
        if odd < size:
            transition[state, :, odd : odd + 2] = [[1 - slip, slip], [slip, 1 - slip]]
        else:
            transition[state, :, state] = 1
    rewards = np.broadcast_to(pay, transition.shape)
    never = np.zeros(size, dtype=bool)
    mdp = FiniteMDP("graph", steps, transition, rewards, np.eye(size)[0], never)
    policies = (TabularPolicy.numbered(np.tile([p, 1 - p], (size, 1))) for p in (behavior, target))
    return Case(Task(mdp, next(policies), next(policies), steps), episodes, 0.98)


def random_mdp(states: int = 30, actions: int = 3, steps: int = 100) -> Case:
    rng = np.random.default_rng(0)
    transition = rng.dirichlet(np.full(states, 0.2), (states, actions))
    start = np.full(states, 1 / states)
    never = np.zeros(states, dtype=bool)
    rewards = rng.random((states, actions, 1)) + rng.normal(0, 0.5, transition.shape)
    mdp = FiniteMDP("random", steps, transition, rewards, start, never)
    behavior, target = (
        TabularPolicy.numbered(rng.dirichlet(np.full(actions, evenness), states))
        for evenness in (5, 1)
    )
    return Case(Task(mdp, behavior, target, steps), 200)


def discrete_cases() -> dict[str, Case]:
    return {
        "Graph, T 10, 0.1 to 0.1246": graph(10, 0.1, 0.1246, 50),
        "Graph, T 100, 0.1 to 0.1246": graph(100, 0.1, 0.1246, 50),
        "Graph, T 10, 0.1 to 0.9": graph(10, 0.1, 0.9, 50),
        "Graph, T 16, slip, 0.2 to 0.8": graph(16, 0.2, 0.8, 1024, 0.25),
        "Graph, T 16, slip, 0.6 to 0.8": graph(16, 0.6, 0.8, 256, 0.25),
        "30 random states, T 100": random_mdp(),
    }
