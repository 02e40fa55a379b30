"""Our rollouts, policy included, against the stock environment's `step` alone."""

import time
from collections.abc import Iterator
from functools import partial

import gymnasium
import numpy as np

from benchmarks.measure import Row, check, fastest, timed
from ris_lightning.arrays import derive_seed
from ris_lightning.envs.bullet import connect_privately
from ris_lightning.envs.tasks import ROBOT_IDS, make_task
from ris_lightning.episodes import Episodes


def stock_seconds(env_id: str, episodes: Episodes) -> float:
    """Replay the actions, timing nothing but `step`."""
    env = gymnasium.make(env_id).unwrapped
    connect_privately(env)
    seconds = 0.0
    rewards = []
    for index, actions in enumerate(np.split(episodes.actions.clip(-1, 1), episodes.offsets[1:-1])):
        env.reset(seed=derive_seed(0, index))
        start = time.perf_counter()
        rewards += [env.step(action)[1] for action in actions]
        seconds += time.perf_counter() - start
    check(np.allclose(np.array(rewards), episodes.rewards, atol=1e-5), f"{env_id}'s rewards")
    return seconds


def rows() -> Iterator[Row]:
    for name, env_id in ROBOT_IDS.items():
        task = make_task(name)
        run = partial(task.simulator.rollout, task.behavior, seed=0)
        ours = []
        stock = []
        for _ in range(4):  # the first round also loads the robots
            seconds, episodes = timed(partial(run, 40, 200))
            ours.append(seconds / episodes.steps * 1e6)
            stock.append(stock_seconds(env_id, episodes) / episodes.steps * 1e6)
        yield Row(f"{name} rollouts, one core", min(ours), min(stock), "us/step", 2.5, True)
        (one, alone), (two, shared) = fastest(*(partial(run, 240, 100, workers=n) for n in (1, 2)))
        check(np.array_equal(alone.rewards, shared.rewards), "one worker and two")
        yield Row(f"{name} rollouts, two cores against one", two, one, "s", 1.8, True)
