"""Four noisy systems from business, on which one pool of residuals gives a wrong answer."""

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.envs.simulator import Space
from ris_lightning.envs.tasks import Task
from ris_lightning.policies.network import CategoricalPolicy, GaussianPolicy, Network
from studies.long_horizons import Case
from studies.systems.stepped import Step, SteppedSystem


def _line(gains: list[list[float]], biases: list[float]) -> Network:
    return Network((np.array(gains),), (np.array(biases),))


class Fund(SteppedSystem):
    """The action is the leverage. The fund earns a fee that grows with it, and ends at 0."""

    name = "fund"
    horizon = 100
    input_space = Space(False, 1)
    action_space = Space(False, 1)

    def start(self, count: int, rng: np.random.Generator) -> Array:
        return rng.uniform(8, 12, (count, 1))

    def step(self, states: Array, actions: Array, rng: np.random.Generator) -> Step:
        market = 0.06 + 0.8 * rng.normal(size=states.shape)
        wealth = states + actions.clip(0, 4) * market
        return Step(wealth, 0.8 + 0.02 * states[:, 0], wealth[:, 0] <= 0)


class StockRoom(SteppedSystem):
    """The action is an order, which arrives a step later. Demand that finds no stock is lost."""

    name = "stock-room"
    horizon = 60
    input_space = Space(False, 2)
    action_space = Space(False, 1)

    def start(self, count: int, rng: np.random.Generator) -> Array:
        return np.column_stack([rng.uniform(10, 30, count), np.zeros(count)])

    def step(self, states: Array, actions: Array, rng: np.random.Generator) -> Step:
        stock, arriving = states.T
        is_lump = rng.random(len(stock)) < 0.15
        demand = np.where(is_lump, rng.gamma(4, 5, len(stock)), rng.gamma(2, 1, len(stock)))
        sold = np.minimum(stock, demand)
        ordered = actions[:, 0].clip(0, 30)
        rewards = 4 * sold - ordered - 0.25 * (stock - sold)
        return Step(np.column_stack([stock - sold + arriving, ordered]), rewards)


class Machine(SteppedSystem):
    """The action is the speed. Speed brings rare shocks of wear, and too much wear ends the run."""

    name = "machine"
    horizon = 150
    input_space = Space(False, 1)
    action_space = Space(False, 1)

    def start(self, count: int, rng: np.random.Generator) -> Array:
        return rng.uniform(0, 1, (count, 1))

    def step(self, states: Array, actions: Array, rng: np.random.Generator) -> Step:
        speed = actions.clip(0, 3)
        shocked = rng.random(states.shape) < 0.012 * speed**3
        shock = shocked * rng.uniform(2, 5, states.shape)
        wear = 0.97 * states + 0.03 * speed + shock
        rewards = np.sqrt(speed) * (1 - 0.04 * states)
        return Step(wear, rewards[:, 0], wear[:, 0] > 7)


class Queue(SteppedSystem):
    """The action picks one of three speeds of service. Waiting jobs and speed both cost."""

    name = "queue"
    horizon = 100
    input_space = Space(False, 1)
    action_space = Space(True, 3)

    def start(self, count: int, rng: np.random.Generator) -> Array:
        return rng.integers(0, 5, (count, 1)).astype(np.float64)

    def step(self, states: Array, actions: Array, rng: np.random.Generator) -> Step:
        served = rng.poisson(np.array([1.0, 2.0, 3.2])[actions])[:, None]
        jobs = np.maximum(states - served, 0) + rng.poisson(1.6, states.shape)
        return Step(jobs.clip(max=30), -0.35 * states[:, 0] - np.array([0, 0.8, 2.2])[actions])


def _case(system: SteppedSystem, logger: Network, target: Network, *spreads: float) -> Case:
    """`spreads` are the deviations of the two policies' continuous actions."""
    assert system.horizon is not None
    if system.action_space.discrete:
        task = Task(system, CategoricalPolicy(logger), CategoricalPolicy(target), system.horizon)
    else:
        wide, narrow = np.log(spreads)[:, None]
        policies = GaussianPolicy(logger, wide), GaussianPolicy(target, narrow)
        task = Task(system, *policies, system.horizon)
    length = system.rollout(task.behavior, 500, system.horizon, 0).lengths.mean()
    return Case(task, round(20_000 / length))


def named_cases() -> dict[str, Case]:
    return {
        "fund": _case(Fund(), _line([[0]], [1.0]), _line([[0]], [2.2]), 0.7, 0.3),
        "stock room": _case(
            StockRoom(), _line([[-0.4, -0.4]], [18]), _line([[-0.6, -0.6]], [16]), 4, 1
        ),
        "machine": _case(Machine(), _line([[0]], [1.2]), _line([[-0.15]], [1.1]), 0.5, 0.15),
        "queue": _case(
            Queue(),
            _line([[0], [0.05], [0.1]], [0, 0, -0.3]),
            _line([[0], [0.8], [1.4]], [0, -1, -4]),
        ),
    }
