"""Finite MDPs with exact values, and the two that the paper uses."""

from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csr_array
from scipy.special import softmax

from ris_lightning.arrays import Array, draw_categories
from ris_lightning.envs.simulator import Simulator, Space
from ris_lightning.episodes import Episodes, offsets_of
from ris_lightning.policies.base import ActingPolicy, DiscretePolicy
from ris_lightning.policies.clone import Clone
from ris_lightning.policies.tabular import TabularPolicy


@dataclass(eq=False)
class FiniteMDP(Simulator):
    name: str
    horizon: int
    transition: Array  # (states, actions, next states)
    reward: Array  # the same shape
    start: Array  # (states,) probabilities
    terminal: Array  # (states,) booleans
    _successors: Array = field(init=False)
    _chances: Array = field(init=False)

    def __post_init__(self) -> None:
        self.input_space = Space(True, self.transition.shape[0])
        self.action_space = Space(True, self.transition.shape[1])
        # Sampling looks only at the few states that a step can reach.
        reachable = int((self.transition > 0).sum(axis=2).max())
        self._successors = np.argsort(-self.transition, axis=2, kind="stable")[..., :reachable]
        self._chances = np.take_along_axis(self.transition, self._successors, axis=2)

    def initial_states(self, count: int, rng: np.random.Generator) -> Array:
        return rng.choice(len(self.start), count, p=self.start)

    def step(self, states: Array, actions: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Next states and rewards."""
        drawn = draw_categories(self._chances[states, actions], rng.random(len(states)))
        following = self._successors[states, actions, drawn]
        return following, self.reward[states, actions, following]

    def rollout(
        self, policy: ActingPolicy, episodes: int, horizon: int, seed: int, workers: int | None = 1
    ) -> Episodes:
        rng = np.random.default_rng(seed)
        running = np.arange(episodes)
        states = self.initial_states(episodes, rng)
        lengths = np.zeros(episodes, dtype=np.int64)
        by_time: list[tuple[Array, ...]] = []
        while len(running) and len(by_time) < horizon:
            actions = policy.act(states, policy.noise(rng, len(states)))
            following, rewards = self.step(states, actions, rng)
            by_time.append((running, states, actions, rewards))
            lengths[running] += 1
            going = ~self.terminal[following]
            running, states = running[going], following[going]
        offsets = offsets_of(lengths)
        rows = np.concatenate([offsets[step[0]] + time for time, step in enumerate(by_time)])
        order = np.empty_like(rows)
        order[rows] = np.arange(len(rows))
        _, states, actions, rewards = (np.concatenate(c)[order] for c in zip(*by_time, strict=True))
        return Episodes(offsets=offsets, states=states, actions=actions, rewards=rewards)

    def action_values(self, table: Array, horizon: int, gamma: float) -> Array:
        """(horizon, states, actions) exact Q values of a policy table, by dynamic programming."""
        expected_reward = (self.transition * self.reward).sum(axis=2)
        onward = csr_array(self.transition.reshape(table.size, -1))
        q = np.empty((horizon, *table.shape))
        v = np.zeros(len(table))
        for time in reversed(range(horizon)):
            q[time] = expected_reward + gamma * (onward @ v).reshape(table.shape)
            v = np.where(self.terminal, 0, (table * q[time]).sum(axis=1))
        return q

    def exact_value(self, policy: ActingPolicy, horizon: int, gamma: float) -> float:
        states = np.arange(len(self.start))
        if isinstance(policy, Clone):
            table = np.zeros(self.transition.shape[:2])
            log = policy.wiring.as_log(None, states)
            table[:, list(map(int, policy.wiring.labels))] = policy.probabilities(log)
        else:
            assert isinstance(policy, DiscretePolicy)
            table = policy.probabilities(states)
        return float(
            self.start @ (table * self.action_values(table, horizon, gamma)[0]).sum(axis=1)
        )


def gridworld() -> FiniteMDP:
    """4 x 4 cells, numbered x + 4y. A step earns the reward of the cell that it ends in."""
    cells = np.arange(16)
    transition = np.zeros((16, 4, 16))
    for action, (right, up) in enumerate([(1, 0), (-1, 0), (0, 1), (0, -1)]):
        reached = (cells % 4 + right).clip(0, 3) + 4 * (cells // 4 + up).clip(0, 3)
        transition[cells, action, reached] = 1
    reward = np.full(16, -1.0)
    reward[[5, 13, 15]] = -10, 1, 100
    rewards = np.broadcast_to(reward, transition.shape)
    return FiniteMDP("gridworld", 100, transition, rewards, np.eye(16)[0], cells == 15)


def gridworld_policy(sharpness: float) -> TabularPolicy:
    """The behavior policy has sharpness 1, and the target 2."""
    preferences = np.full((16, 4), -10.0)
    preferences[:12, 2] = preferences[13, 0] = 5
    preferences[13, 2] = 10
    return TabularPolicy.numbered(softmax(sharpness * preferences, axis=1))


def singlepath() -> FiniteMDP:
    """Five states in a row. Action 0 earns 1 and moves on; action 1 moves on half the time."""
    stay = np.eye(5)
    move = stay[[1, 2, 3, 4, 4]]
    transition = np.stack([move, (move + stay) / 2], axis=1)
    reward = np.zeros_like(transition)
    reward[:, 0] = 1
    return FiniteMDP("singlepath", 5, transition, reward, stay[0], np.zeros(5, dtype=bool))


def singlepath_policy(first_action: float) -> TabularPolicy:
    return TabularPolicy.numbered(np.tile([first_action, 1 - first_action], (5, 1)))
