"""Gridworld, SinglePath and the linear system as Gymnasium environments, on the same dynamics."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Discrete

from ris_lightning.arrays import Array
from ris_lightning.envs import finite, lds


class FiniteEnv(gymnasium.Env[Any, Any]):
    def __init__(self, domain: str) -> None:
        self.mdp = {"gridworld": finite.gridworld, "singlepath": finite.singlepath}[domain]()
        self.observation_space = Discrete(self.mdp.input_space.size)
        self.action_space = Discrete(self.mdp.action_space.size)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[int, dict[str, Any]]:
        super().reset(seed=seed)
        self.states = self.mdp.initial_states(1, self.np_random)
        return int(self.states[0]), {}

    def step(self, action: int) -> tuple[int, float, bool, bool, dict[str, Any]]:
        self.states, rewards = self.mdp.step(self.states, np.array([action]), self.np_random)
        state = int(self.states[0])
        return state, float(rewards[0]), bool(self.mdp.terminal[state]), False, {}


class LinearSystemEnv(gymnasium.Env[Array, Array]):
    def __init__(self, noise: float = 1.0) -> None:
        self.system = lds.LinearSystem(noise)
        high = lds.observe(np.full(4, lds.STATE_LIMIT))
        self.observation_space = Box(np.r_[-high[:4], np.zeros(4)], high, dtype=np.float64)
        self.action_space = Box(-np.inf, np.inf, (2,), np.float64)

    def reset(
        self, *, seed: int | None = None, options: Any = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        self.state: Array = np.zeros(4)
        return lds.observe(self.state), {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        self.state, reward = self.system.step(self.state, np.asarray(action), self.np_random)
        return lds.observe(self.state), float(reward), False, False, {}


for _name, _mdp in (("Gridworld", finite.gridworld()), ("SinglePath", finite.singlepath())):
    gymnasium.register(
        f"ris_lightning/{_name}-v0", f"{__name__}:FiniteEnv", max_episode_steps=_mdp.horizon,
        kwargs={"domain": _mdp.name},
    )  # fmt: skip
gymnasium.register(
    "ris_lightning/LDS-v0", f"{__name__}:LinearSystemEnv", max_episode_steps=lds.HORIZON
)
