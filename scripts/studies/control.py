"""Numeric tasks that only learnt dynamics can answer, and one whose state is partly hidden."""

from dataclasses import replace

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.envs.simulator import Simulator, Space
from ris_lightning.envs.tasks import Task, make_task
from ris_lightning.episodes import Episodes
from ris_lightning.policies.base import ActingPolicy
from ris_lightning.policies.network import CategoricalPolicy, GaussianPolicy, Network
from studies.long_horizons import Case


def pendulum() -> Case:
    """The target swings up and balances. The behavior policy does so at half strength, noisily."""
    rng = np.random.default_rng(0)
    angle = rng.uniform(-np.pi, np.pi, 20_000)
    speed = rng.uniform(-8, 8, 20_000)
    energy = speed**2 / 30 + np.cos(angle) - 1
    torque = np.where(np.cos(angle) > 0.8, -10 * angle - 2 * speed, -4 * energy * speed).clip(-2, 2)
    turn = rng.normal(size=(200, 3)) * [2, 2, 0.5]
    shift = rng.normal(size=200)
    hidden = np.tanh(np.c_[np.cos(angle), np.sin(angle), speed] @ turn.T + shift)
    line = np.linalg.solve(hidden.T @ hidden + np.eye(200), torque @ hidden)[None]
    behavior, target = (
        GaussianPolicy(Network((turn, strength * line), (shift, np.zeros(1))), np.log([1.5]))
        for strength in (0.5, 1)
    )
    return Case(_with_few_truths(make_task("Pendulum-v1", behavior, target.deterministic())), 200)


def cartpole() -> Case:
    """The behavior policy leans a little against the pole's fall, and the target leans hard."""
    push = np.array([[0, 0, 0, 0], [0.1, 0.5, 10, 2]])
    behavior, target = (
        CategoricalPolicy(Network((strength * push,), (np.zeros(2),))) for strength in (0.25, 2)
    )
    return Case(_with_few_truths(make_task("CartPole-v1", behavior, target, 200)), 300)


def _with_few_truths(task: Task) -> Task:
    task.simulator.truth_episodes = 1_000
    return task


class Fatigue(Simulator):
    """Effort pays at once, and slowly builds a fatigue that costs, and that the log lacks."""

    name = "fatigue"
    horizon = 60
    input_space = Space(False, 1)
    action_space = Space(False, 1)

    def rollout(
        self, policy: ActingPolicy, episodes: int, horizon: int, seed: int, workers: int | None = 1
    ) -> Episodes:
        rng = np.random.default_rng(seed)
        fatigue = np.zeros(episodes)
        seen = rng.normal(size=(episodes, horizon, 1))
        efforts = np.empty((episodes, horizon, 1))
        rewards: Array = rng.normal(0, 0.3, (episodes, horizon))
        for time in range(horizon):
            efforts[:, time] = policy.act(seen[:, time], policy.noise(rng, episodes))
            rewards[:, time] += efforts[:, time, 0] + 0.3 * seen[:, time, 0] - fatigue
            fatigue = 0.93 * fatigue + 0.12 * efforts[:, time, 0]
        return Episodes(
            offsets=np.arange(episodes + 1) * horizon,
            observations=seen.reshape(-1, 1),
            actions=efforts.reshape(-1, 1),
            rewards=rewards.ravel(),
        )


def fatigue() -> Case:
    behavior = GaussianPolicy(Network((np.full((1, 1), 0.3),), (np.zeros(1),)), np.zeros(1))
    eager = replace(behavior, network=replace(behavior.network, biases=(np.full(1, 0.7),)))
    return Case(Task(Fatigue(), behavior, eager, 60), 200)


def control_cases() -> dict[str, Case]:
    return {
        "Pendulum, a deterministic target": pendulum(),
        "CartPole, a far target": cartpole(),
        "CartPole, told its time limit": cartpole()._replace(horizon=200),
        "hidden fatigue": fatigue(),
    }
