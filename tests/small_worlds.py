"""Small logs with known answers, which the tests of silent faults share."""

from dataclasses import replace

import numpy as np

from ris_lightning import read_log
from studies.batteries.simulation import simulate
from studies.batteries.worlds import World


def check(report, name):
    return next(each for each in report.checks if each["name"] == name)


def covers(estimate, truth, slack=0.0):
    return estimate.low - slack <= truth <= estimate.high + slack


def chain(**changes):
    """It starts in state 0, which pays 1, and moves on to state 1. Action 1 pays 1 more."""
    shape = 2, 3, 2, 2
    world = World(
        start=np.array([1.0, 0]),
        moves=np.array([[[0.5, 0.5], [0.2, 0.8]], [[0.3, 0.7], [0.1, 0.9]]]),
        rewards=np.array([[1.0, 2], [0, 1]]),
        endings=np.array([[0.1, 0.05], [0.2, 0.1]]),
        cuts=np.zeros((2, 2, 2)),
        logger=np.full(shape, 0.5),
        target=np.broadcast_to([0.42, 0.58], shape),
        limit=8,
    )
    return replace(world, **changes)


def logged(world, episodes, **roles):
    rows = simulate(world, world.logger, episodes, np.random.default_rng(0))
    table = {name: rows[name] for name in rows if name not in ("cluster", "last_action")}
    return read_log(table, **roles), np.tile(world.target[0, 0, 0], (len(rows["step"]), 1))


def by_user(seed, users=150, visits=20):
    rng = np.random.default_rng(seed)
    user = np.arange(users).repeat(visits)
    table = {"user": user, "action": rng.integers(2, size=users)[user], "all": 1 + 0 * user}
    table |= {f"obs_{place}": rng.normal(size=users)[user] for place in range(3)}
    table["reward"] = table["action"] + rng.normal(size=users)[user] + rng.normal(size=len(user))
    return table


def bandit(seed=0, size=3000):
    rng = np.random.default_rng(seed)
    state, age = rng.integers(3, size=size), rng.normal(size=size)
    action = 1 * (rng.random(size) < 0.3 + 0.2 * state)
    means = np.c_[1 + state, 3 + state + age]
    reward = means[np.arange(size), action] + rng.normal(size=size)
    return {"state": state, "age": age, "action": action, "reward": reward}, means
