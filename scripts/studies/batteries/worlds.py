"""A small Markov decision process with two policies, and their exact values."""

from dataclasses import dataclass

import numpy as np

from ris_lightning.arrays import Array

EARLY_STEPS = 2
NEGLIGIBLE = 1e-12  # of the episodes


@dataclass(frozen=True, eq=False)
class World:
    """A policy has the shape (phase, last action, state, action).

    The phase is 0 in the early steps and then 1. Before the first step, the last action is the
    number of actions. The last two states are reached only if a feature leads there.
    """

    start: Array  # (state,)
    moves: Array  # (state, action, next state)
    rewards: Array  # (state, action) the mean
    endings: Array  # (state, action) the chance that the step ends the episode
    cuts: Array  # (phase, state, action) the chance that the export stops after the step
    logger: Array
    target: Array
    ending_reward: float = 0.0
    gamma: float = 1.0
    limit: int | None = None
    outcome: bool = False  # only the last step's reward is earned
    cluster_effect: float = 0.0  # the deviation of what a cluster adds to each of its rewards
    cluster_actions: bool = False
    centres: Array | None = None  # (state, feature) logged in place of the state
    logs_probabilities: bool = False
    unseen: Array | None = None  # (state, action) the chance that a reward is left blank
    leaves_unseen: bool = False  # whether the episode is censored there, before its reward
    is_downsampled: bool = False
    is_counted: bool = False
    is_wide: bool = False  # whether its table has one row an episode

    @property
    def states(self) -> int:
        return self.rewards.shape[0]

    @property
    def actions(self) -> int:
        return self.rewards.shape[1]


def phase(step: Array | int) -> Array:
    return np.greater_equal(step, EARLY_STEPS).astype(int)


def sees_step(policy: Array) -> bool:
    return not np.allclose(policy, policy[:1])


def sees_last_action(policy: Array) -> bool:
    return not np.allclose(policy, policy[:, :1])


def visits(world: World, policy: Array) -> Array:
    """(step, state, action) the chance that an uncut episode gets there."""
    alive = np.zeros((world.actions + 1, world.states))
    alive[-1] = world.start
    steps: list[Array] = []
    while len(steps) != world.limit and alive.sum() > NEGLIGIBLE:
        visited = np.einsum("ls,lsa->sa", alive, policy[phase(len(steps))])
        steps.append(visited)
        alive[:-1] = np.einsum("sa,san->an", visited * (1 - world.endings), world.moves)
        alive[-1] = 0
    return np.array(steps)


def exact_value(world: World, policy: Array) -> float:
    visited = visits(world, policy)
    earned = np.ones_like(visited)
    if world.outcome:
        earned *= world.endings
        if len(visited) == world.limit:
            earned[-1] = 1
    rewards = earned * world.rewards + world.endings * world.ending_reward
    return float(world.gamma ** np.arange(len(visited)) @ (visited * rewards).sum(axis=(1, 2)))
