"""Worlds drawn at random, and made sound: good overlap, few cuts and nothing hidden."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from ris_lightning.arrays import Array
from studies.batteries.world_features import FEATURES, SINK, TRAP, normalised
from studies.batteries.worlds import World, phase, visits

MOST_CUT = 0.4  # of the episodes


def draw_world(features: Iterable[str], rng: Generator) -> World:
    plain = _plain_world(rng)
    world = plain
    for name in features:
        world = FEATURES[name](world, rng)
    # The variance of an episode's weight grows with its steps, so long ones need closer policies.
    # Without a time limit, a few very long episodes would also give the weights a heavy tail.
    distance = 1.2 if world.limit else 0.8
    share = min(1, distance / np.sqrt(_steps_that_count(world)))
    logger = normalised(plain.logger ** (1 - share) * world.logger**share)
    target = normalised(plain.logger ** (1 - share) * world.target**share)
    return _with_few_cuts(replace(world, logger=logger, target=target))


def made_deterministic(world: World) -> World:
    """The target takes its likeliest action, and the logger mostly follows it."""
    target = np.eye(world.actions)[world.target.argmax(axis=-1)]
    exploration = 0.5 / _steps_that_count(world)
    logger = (1 - exploration) * target + exploration * world.logger
    logger[..., TRAP, :] = world.logger[..., TRAP, :]
    return _with_few_cuts(replace(world, logger=logger, target=target))


def _plain_world(rng: Generator) -> World:
    usual = int(rng.integers(2, 6))
    states = usual - SINK
    actions = int(rng.integers(2, 4))
    start = np.zeros(states)
    start[:usual] = normalised(rng.uniform(0.1, 0.3, usual) + np.eye(usual)[0])
    moves = np.zeros((states, actions, states))
    moves[:usual, :, :usual] = 0.8 * rng.dirichlet(np.ones(usual), (usual, actions)) + 0.2 / usual
    moves[usual:] = np.eye(states)[usual:, None]
    logger = normalised(np.exp(rng.uniform(-0.5, 0.5, (states, actions))))
    target = normalised(logger * np.exp(rng.uniform(-1, 1, (states, actions))))
    shape = (2, actions + 1, states, actions)
    return World(
        start=start,
        moves=moves,
        rewards=rng.normal(rng.normal(size=(states, 1)) + rng.normal(), 1, (states, actions)),
        endings=rng.uniform(0.2, 0.5, (states, actions)),
        cuts=np.zeros((2, states, actions)),
        logger=np.broadcast_to(logger, shape),
        target=np.broadcast_to(target, shape),
    )


def _steps_that_count(world: World) -> float:
    alive: Array = visits(world, world.logger).sum(axis=(1, 2))
    return float(world.gamma ** np.arange(len(alive)) @ alive)


def _with_few_cuts(world: World) -> World:
    visited = visits(world, world.logger)
    # The expected number of cuts, were episodes to go on after one, bounds the share that are cut.
    expected = (visited * (1 - world.endings) * world.cuts[phase(np.arange(len(visited)))]).sum()
    if world.unseen is not None:
        blanks = (visited * world.unseen).sum()
        world = replace(world, unseen=world.unseen * MOST_CUT / max(blanks, MOST_CUT))
    return replace(world, cuts=world.cuts * MOST_CUT / max(expected, MOST_CUT))
