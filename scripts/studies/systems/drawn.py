"""Each seed draws a system, a logger and a target. Nothing here is shared with the models."""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from ris_lightning.arrays import Array
from ris_lightning.envs.simulator import Space
from ris_lightning.envs.tasks import Task
from ris_lightning.policies.base import ActingPolicy
from ris_lightning.policies.network import CategoricalPolicy, GaussianPolicy, Network
from studies.long_horizons import Case
from studies.systems.stepped import Step, SteppedSystem

NOISE_SIZES = ("constant", "by state", "by action")
NOISE_SHAPES = ("normal", "skewed", "heavy tails", "jumps")
TRIAL_EPISODES = 500  # of the logger, to place the bounds and to size the log


class DrawnSystem(SteppedSystem):
    """The states drift towards a level that they and the action set. They are worked on as
    standard scores, and shown in units of their own."""

    def __init__(self, seed: int) -> None:
        rng = np.random.default_rng([seed, 0])
        self.name = f"drawn-system-{seed}"
        self.horizon: int = int(rng.integers(30, 201))
        self.size = size = int(rng.integers(1, 5))
        self.input_space = Space(False, size)
        discrete = bool(rng.random() < 0.5)
        choices = int(rng.integers(2, 5) if discrete else rng.integers(1, 3))
        self.action_space = Space(discrete, choices)
        self.efforts = rng.normal(size=(choices, 2)) if discrete else np.eye(choices, 2)

        self.noisy = bool(rng.random() < 0.85)
        self.whole = (rng.random() < 0.45 and self.noisy) & (rng.random(size) < 0.75)
        self.unit = np.where(self.whole, rng.uniform(2, 8, size), 10 ** rng.uniform(-1, 2, size))
        self.level = np.round(self.unit * rng.uniform(0, 4, size))
        self.start_spread = float(rng.choice([0.0, 0.5, 1.0], p=[0.2, 0.5, 0.3]))
        self._draw_drift(rng)
        self._draw_noise(rng)
        self._draw_rewards(rng)
        self.floors = np.full(size, -np.inf)
        self.caps = np.full(size, np.inf)
        self.ruin = -np.inf  # of the first state

    def _draw_drift(self, rng: np.random.Generator) -> None:
        size = self.size
        self.rate = 10 ** rng.uniform(-1.4, -0.4, size)
        self.coupling = rng.normal(0, 0.7, (size, size))
        self.push = rng.normal(0, 1.0, (2, size))
        self.push_by_state = rng.normal(0, 0.4, (2, size))
        self.resets = self.action_space.discrete and rng.random() < 0.25

    def _draw_noise(self, rng: np.random.Generator) -> None:
        size = self.size
        self.noise_size = str(rng.choice(NOISE_SIZES, p=[0.2, 0.4, 0.4]))
        self.noise_shape = str(rng.choice(NOISE_SHAPES))
        self.noise_scale = rng.uniform(0.4, 1.2, size) * np.sqrt(self.rate)
        mixing = np.eye(size) + rng.normal(0, 0.5, (size, size))
        self.mixing = mixing / np.linalg.norm(mixing, axis=0)
        self.noise_by_state = rng.normal(0, 0.6, size) * (self.noise_size == "by state")
        self.noise_by_effort = rng.normal(0, 0.6, 2) * (self.noise_size == "by action")
        self.jump_odds = rng.uniform(-4.5, -2.5)
        self.jump = rng.choice([-1, 1], size) * rng.uniform(1, 2.5, size)

    def _draw_rewards(self, rng: np.random.Generator) -> None:
        size = self.size
        self.wage = rng.uniform(0, 3)
        self.prices = rng.normal(0, 0.5, size)
        self.holding_costs = rng.uniform(0, 0.3, size)
        self.shortage_cost = rng.uniform(0, 3) * (rng.random() < 0.6)
        self.effort_cost = rng.uniform(0, 0.3)
        self.ruin_cost = rng.uniform(0, 30) * (rng.random() < 0.5)
        self.final_prices = rng.normal(0, 10, size) * (rng.random() < 0.15)
        self.reward_noise = rng.uniform(0, 1) * (rng.random() < 0.5) * self.noisy

    def place_bounds(self, logger: ActingPolicy, rng: np.random.Generator) -> None:
        """Where the logger sometimes meets them."""
        log = self.rollout(logger, TRIAL_EPISODES, self.horizon, 0)
        assert log.observations is not None
        seen = log.observations
        low, high = np.quantile(seen, [rng.uniform(0.03, 0.3), rng.uniform(0.7, 0.97)], axis=0)
        low, high = (np.where(self.whole, np.round(end), end) for end in (low, high))
        self.floors = np.where((rng.random(self.size) < 0.35) & (low < high), low, -np.inf)
        self.caps = np.where((rng.random(self.size) < 0.2) & (low < high), high, np.inf)
        if rng.random() < 0.3:
            lowest = np.minimum.reduceat(seen[:, 0], log.offsets[:-1])
            self.ruin = float(np.quantile(lowest, rng.uniform(0.1, 0.6)))
            self.floors[0] = -np.inf

    @property
    def traits(self) -> list[str]:
        marks = {
            "no noise": not self.noisy,
            f"noise: {self.noise_size}": self.noisy,
            f"noise: {self.noise_shape}": self.noisy,
            "whole numbers": self.whole.any(),
            "floors or caps": np.isfinite([self.floors, self.caps]).any(),
            "ruin": np.isfinite(self.ruin),
            "discrete actions": self.action_space.discrete,
            "continuous actions": not self.action_space.discrete,
        }
        return [name for name, marked in marks.items() if marked]

    def _scores(self, states: Array) -> Array:
        return (states - self.level) / self.unit

    def _shown(self, scores: Array) -> Array:
        states = self.level + self.unit * scores
        return np.where(self.whole, np.round(states), states).clip(self.floors, self.caps)

    def start(self, count: int, rng: np.random.Generator) -> Array:
        return self._shown(self.start_spread * rng.normal(size=(count, self.size)))

    def step(self, states: Array, actions: Array, rng: np.random.Generator) -> Step:
        now = self._scores(states)
        if self.action_space.discrete:
            effort = self.efforts[actions]
        else:
            effort = actions.clip(-2.5, 2.5) @ self.efforts
        bent = np.tanh(now)
        level = bent @ self.coupling + effort @ self.push + bent * (effort @ self.push_by_state)
        wanted = now + self.rate * (level - now) + self.noisy * self._noise(bent, effort, rng)
        if self.resets:
            wanted[actions == 0, -1] = 0
        following = self._shown(wanted)
        ruined = following[:, 0] < self.ruin
        reached = self._scores(following)
        rewards = (
            self.wage
            + reached @ self.prices
            - np.square(reached).clip(max=25) @ self.holding_costs
            - self.shortage_cost * np.maximum(-0.5 - wanted[:, 0], 0)
            - self.effort_cost * np.square(effort).sum(axis=1)
            - self.ruin_cost * ruined
            + self.reward_noise * rng.normal(size=len(states))
        )
        return Step(following, rewards, ruined)

    def _noise(self, bent: Array, effort: Array, rng: np.random.Generator) -> Array:
        log_size = (bent @ self.noise_by_state + effort @ self.noise_by_effort).clip(-2, 1.5)
        size = np.exp(log_size)[:, None]
        if self.noise_shape == "skewed":
            draws = rng.exponential(size=bent.shape) - 1
        elif self.noise_shape == "heavy tails":
            draws = rng.standard_t(3, bent.shape) / np.sqrt(3)
        else:
            draws = rng.normal(size=bent.shape)
        noise = self.noise_scale * (draws @ self.mixing)
        if self.noise_shape != "jumps":
            return size * noise
        jumps = rng.random(size.shape) < expit(self.jump_odds + 2 * np.log(size))
        return noise / 2 + jumps * self.jump * rng.uniform(0.5, 1.5, size.shape)

    def final_reward(self, states: Array) -> Array:
        return self._scores(states) @ self.final_prices


def _policies(system: DrawnSystem, rng: np.random.Generator) -> tuple[ActingPolicy, ActingPolicy]:
    """Both are linear in the states. A quarter of the targets are deterministic."""
    shape = system.action_space.size, system.size
    gains = rng.normal(0, 0.5 / system.size**0.5, shape)
    biases = rng.normal(0, 0.3, shape[0])
    network = Network((gains,), (biases,), obs_mean=system.level, obs_std=system.unit)
    distance = 10 ** rng.uniform(-0.7, 0.1) * (2 if system.action_space.discrete else 1)
    moved = replace(
        network,
        weights=(gains + distance * rng.normal(0, 0.6 / system.size**0.5, shape),),
        biases=(biases + distance * rng.normal(0, 0.7, shape[0]),),
    )
    logger: CategoricalPolicy | GaussianPolicy
    target: CategoricalPolicy | GaussianPolicy
    if system.action_space.discrete:
        logger = CategoricalPolicy(network)
        target = CategoricalPolicy(moved)
    else:
        log_std = np.log(rng.uniform(0.4, 1.0, shape[0]))
        logger = GaussianPolicy(network, log_std)
        target = GaussianPolicy(moved, log_std + np.log(rng.uniform(0.4, 1.0)))
    return logger, target.deterministic() if rng.random() < 0.25 else target


def draw_system(seed: int, steps: int = 20_000) -> Case:
    """With as many episodes as make a log of about so many steps."""
    system = DrawnSystem(seed)
    rng = np.random.default_rng([seed, 1])
    logger, target = _policies(system, rng)
    system.place_bounds(logger, rng)
    length = system.rollout(logger, TRIAL_EPISODES, system.horizon, 0).lengths.mean()
    return Case(Task(system, logger, target, system.horizon), round(steps / length))
