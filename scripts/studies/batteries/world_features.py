"""The features that are tried in pairs. To add one, write a function and list it in FEATURES."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from ris_lightning.arrays import Array
from studies.batteries.worlds import World

SINK = -2
TRAP = -1


def normalised(weights: Array) -> Array:
    return weights / weights.sum(axis=-1, keepdims=True)


def discount(world: World, rng: Generator) -> World:
    return replace(world, gamma=rng.uniform(0.7, 0.98))


def time_limit(world: World, rng: Generator) -> World:
    return replace(world, limit=int(rng.integers(3, 13)), endings=world.endings / 2)


def long_horizon(world: World, rng: Generator) -> World:
    limit = int(rng.integers(40, 81))
    return replace(world, limit=limit, gamma=rng.uniform(0.5, 0.75), endings=world.endings / 10)


def cuts_by_state(world: World, rng: Generator) -> World:
    """Mostly in the likeliest first state, so that the state and the step are confounded."""
    chances = np.full(world.states, rng.uniform(0, 0.03))
    chances[world.start.argmax()] = rng.uniform(0.2, 0.4)
    return replace(world, cuts=world.cuts + chances[:, None])


def cuts_by_action_or_step(world: World, rng: Generator) -> World:
    """Or by neither."""
    shapes = [(1, 1, world.actions), (2, 1, 1), (1, 1, 1)]
    return replace(world, cuts=world.cuts + rng.uniform(0.02, 0.25, shapes[rng.integers(3)]))


def blank_rewards(world: World, rng: Generator) -> World:
    return replace(world, unseen=rng.uniform(0, 0.15, world.rewards.shape))


def censoring(world: World, rng: Generator) -> World:
    return replace(blank_rewards(world, rng), leaves_unseen=True)


def ending_reward(world: World, rng: Generator) -> World:
    return replace(world, ending_reward=rng.choice([-1, 1]) * rng.uniform(3, 10))


def _absorbing(world: World, state: int, entries: Array, rng: Generator) -> World:
    """`entries` is the chance of going there from each state and action."""
    entries = entries.copy()
    entries[SINK:] = 0
    moves = world.moves * (1 - entries[..., None])
    moves[..., state] += entries
    endings = world.endings.copy()
    endings[state] = 0
    rewards = world.rewards.copy()
    rewards[state] = rng.choice([0, rng.normal()])
    limit = world.limit or int(rng.integers(5, 11))
    return replace(world, moves=moves, endings=endings, rewards=rewards, limit=limit)


def absorbing_state(world: World, rng: Generator) -> World:
    return _absorbing(world, SINK, rng.uniform(0, 0.2, world.rewards.shape), rng)


def unreached_state(world: World, rng: Generator) -> World:
    """An absorbing state behind an action that the target never takes.

    In half of the worlds the two policies have no action in common there, which does no harm.
    """
    state = int(rng.integers(world.states + SINK))
    entries = np.zeros(world.rewards.shape)
    entries[state, 0] = rng.uniform(0.3, 1)
    target = world.target.copy()
    target[..., [state, TRAP], 0] = 0
    logger = world.logger.copy()
    logger[..., state, 0] /= 3
    if rng.random() < 0.5:
        logger[..., TRAP, 1:] = 0
    world = replace(world, target=normalised(target), logger=normalised(logger))
    return _absorbing(world, TRAP, entries, rng)


def cluster_effects(world: World, rng: Generator) -> World:
    return replace(world, cluster_effect=rng.uniform(0.3, 1))


def cluster_actions(world: World, rng: Generator) -> World:
    return replace(world, cluster_actions=True, cluster_effect=rng.uniform(0.1, 0.5))


def _with_history(policy: Array, rng: Generator) -> Array:
    """The policy also looks at the step, or at the last action."""
    shape = [1, 1, 1, policy.shape[-1]]
    axis = rng.integers(2)
    shape[axis] = policy.shape[axis]
    return normalised(policy * np.exp(rng.uniform(-0.8, 0.8, shape)))


def logger_history(world: World, rng: Generator) -> World:
    return replace(world, logger=_with_history(world.logger, rng))


def target_history(world: World, rng: Generator) -> World:
    return replace(world, target=_with_history(world.target, rng))


def outcome(world: World, rng: Generator) -> World:
    return replace(world, outcome=True)


def numeric_states(world: World, rng: Generator) -> World:
    """The corners of a simplex, so that a linear fit can tell every state apart."""
    corners = np.eye(world.states)[:, 1:]
    rotation = np.linalg.qr(rng.normal(size=(world.states - 1, world.states - 1)))[0]
    return replace(world, centres=corners @ rotation)


def logged_probabilities(world: World, rng: Generator) -> World:
    return replace(world, logs_probabilities=True)


def one_step(world: World, rng: Generator) -> World:
    return replace(world, limit=1, endings=np.ones_like(world.endings))


def sampling_weights(world: World, rng: Generator) -> World:
    return replace(world, is_downsampled=True)


def counts(world: World, rng: Generator) -> World:
    return replace(world, is_counted=True)


def stages(world: World, rng: Generator) -> World:
    return replace(world, is_wide=True, limit=int(rng.integers(2, 4)))


# A pair is applied in this order, so a later feature may override an earlier one.
FEATURES: dict[str, Callable[[World, Generator], World]] = {
    feature.__name__: feature
    for feature in (
        discount,
        time_limit,
        long_horizon,
        cuts_by_state,
        cuts_by_action_or_step,
        ending_reward,
        absorbing_state,
        unreached_state,
        cluster_effects,
        cluster_actions,
        logger_history,
        target_history,
        outcome,
        numeric_states,
        logged_probabilities,
        one_step,
        blank_rewards,
        censoring,
        sampling_weights,
        counts,
        stages,
    )
}
CLASHES = {
    ("blank_rewards", "censoring"),  # the second takes the place of the first
    ("long_horizon", "outcome"),  # the discount leaves a few early endings, so the log is unsound
    ("long_horizon", "stages"),
    ("one_step", "stages"),
    # One step leaves nothing of these.
    ("time_limit", "one_step"),
    ("long_horizon", "one_step"),
    ("cuts_by_state", "one_step"),
    ("cuts_by_action_or_step", "one_step"),
    ("absorbing_state", "one_step"),
}
