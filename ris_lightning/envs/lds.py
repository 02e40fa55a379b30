"""The linear dynamical system: a point mass that steers towards a goal."""

from functools import cache

import numpy as np

from ris_lightning.arrays import Array, derive_seed
from ris_lightning.envs.simulator import Simulator, Space
from ris_lightning.episodes import Episodes
from ris_lightning.errors import require_between
from ris_lightning.policies.base import ActingPolicy
from ris_lightning.policies.network import GaussianPolicy, Network

CONTROL = np.array([[0.5, 0], [0, 0.5], [1, 0], [0, 1]])
GOAL = np.array([5.0, 0, 5, 0])
STATE_LIMIT = 10.0
HORIZON = 20
BEHAVIOR_STD, TARGET_STD = 0.6, 0.5


def observe(states: Array) -> Array:
    """(..., 8) each state and its square, the features that the policies are linear in."""
    return np.concatenate([states, states**2], axis=-1)


class LinearSystem(Simulator):
    horizon = HORIZON
    input_space = Space(False, 8)
    action_space = Space(False, 2)
    truth_episodes = 400_000

    def __init__(self, noise: float = 1.0) -> None:
        require_between("noise", noise, 0, 100)
        self.noise = noise
        self.name = f"lds(noise={float(noise)})"

    def step(self, states: Array, actions: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Next states and rewards."""
        moved = states + actions @ CONTROL.T + self.noise * rng.standard_normal(states.shape)
        moved = moved.clip(-STATE_LIMIT, STATE_LIMIT)
        return moved, -np.linalg.norm(moved - GOAL, axis=-1)

    def rollout(
        self, policy: ActingPolicy, episodes: int, horizon: int, seed: int, workers: int | None = 1
    ) -> Episodes:
        rng = np.random.default_rng(seed)
        states = np.zeros((episodes, 4))
        observations = np.empty((episodes, horizon, 8))
        actions = np.empty((episodes, horizon, 2))
        rewards = np.empty((episodes, horizon))
        for time in range(horizon):
            observations[:, time] = seen = observe(states)
            actions[:, time] = chosen = policy.act(seen, policy.noise(rng, episodes))
            states, rewards[:, time] = self.step(states, chosen, rng)
        return Episodes(
            offsets=np.arange(episodes + 1) * horizon,
            observations=observations.reshape(-1, 8),
            actions=actions.reshape(-1, 2),
            rewards=rewards.ravel(),
        )

    def returns(
        self, policy: ActingPolicy, episodes: int, horizon: int, gamma: float, seed: int,
        workers: int | None = 1,
    ) -> Array:  # fmt: skip
        batch = 20_000
        return np.concatenate([
            self.rollout(policy, min(batch, episodes - at), horizon, derive_seed(seed, at))
            .returns(gamma)
            for at in range(0, episodes, batch)
        ])  # fmt: skip


def _mean_returns(system: LinearSystem, gains: Array, rng: np.random.Generator) -> Array:
    """Score (candidates, 9, 2) gains, the last row being the intercept."""
    states = np.zeros((len(gains), 20, 4))
    totals = np.zeros((len(gains), 20))
    for _ in range(HORIZON):
        means = observe(states) @ gains[:, :-1] + gains[:, -1:]
        actions = means + TARGET_STD * rng.standard_normal(means.shape)
        states, rewards = system.step(states, actions, rng)
        totals += rewards
    return totals.mean(axis=1)


@cache
def cross_entropy_gains(noise: float) -> Array:
    """Ten seeded iterations of the cross-entropy method: 100 candidates, 20 elite."""
    system = LinearSystem(noise)
    rng = np.random.default_rng(0)
    mean = np.zeros((9, 2))
    deviation = np.ones((9, 2))
    for _ in range(10):
        candidates = rng.normal(mean, deviation, (100, 9, 2))
        elite = candidates[np.argsort(_mean_returns(system, candidates, rng))[-20:]]
        mean = elite.mean(axis=0)
        deviation = elite.std(axis=0)
    return mean.round(8)  # so that the policy's fingerprint does not hang on the last bit


def lds_policy(noise: float, deviation: float) -> GaussianPolicy:
    gains = cross_entropy_gains(noise)
    return GaussianPolicy(Network((gains[:-1].T,), (gains[-1],)), np.full(2, np.log(deviation)))
