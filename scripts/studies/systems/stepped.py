"""A system that is given by its start and its step, and runs all episodes at once."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.envs.simulator import Simulator
from ris_lightning.episodes import Episodes, offsets_of
from ris_lightning.policies.base import ActingPolicy


class Step(NamedTuple):
    states: Array  # (episodes, states)
    rewards: Array
    ended: Array | bool = False


class SteppedSystem(Simulator):
    truth_episodes = 20_000

    @abstractmethod
    def start(self, count: int, rng: np.random.Generator) -> Array: ...

    @abstractmethod
    def step(self, states: Array, actions: Array, rng: np.random.Generator) -> Step: ...

    def final_reward(self, states: Array) -> Array | float:
        """What an episode earns by lasting until the horizon."""
        return 0.0

    def rollout(
        self, policy: ActingPolicy, episodes: int, horizon: int, seed: int, workers: int | None = 1
    ) -> Episodes:
        rng = np.random.default_rng(seed)
        states = self.start(episodes, rng)
        running = np.arange(episodes)
        rows = []
        for time in range(horizon):
            actions = policy.act(states, policy.noise(rng, len(running)))
            following, rewards, ended = self.step(states, actions, rng)
            goes_on = ~np.broadcast_to(ended, len(running))
            if time == horizon - 1:
                rewards = rewards + goes_on * self.final_reward(following)
            rows.append((running, states, actions, rewards))
            states = following[goes_on]
            running = running[goes_on]
            if not len(running):
                break
        episode, seen, actions, rewards = (np.concatenate(part) for part in zip(*rows, strict=True))
        order = np.argsort(episode, kind="stable")
        return Episodes(
            offsets=offsets_of(np.bincount(episode)),
            observations=seen[order],
            actions=actions[order],
            rewards=rewards[order],
        )
