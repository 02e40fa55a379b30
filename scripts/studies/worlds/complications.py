"""What an analyst's log adds to a world: losses, sampling weights, costs and segments."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import expit

from ris_lightning.arrays import Array
from studies.worlds.world import World

Table = dict[str, Array]


def lose(world: World, table: Table, loss: str, rng: Generator) -> tuple[Table, dict[str, Any]]:
    """Who is lost depends on what drives the reward, on the action, and on their product."""
    steps = world.traits.steps
    risk = (world.risk / world.risk.std())[table["person"]].clip(-3, 3)
    acted = np.tanh(table["action"]) if world.traits.has_doses else table["action"] % 2
    slopes = rng.normal(0, [0.6, 0.5, 0.4])
    logits = slopes @ [risk, acted, risk * acted] + np.log(rng.uniform(0.1, 0.6) / steps)
    lost = rng.random(len(risk)) < expit(logits)
    if loss == "missing rewards" or rng.random() < 0.5:  # or else they leave after the reward
        table = table | {name: np.where(lost, np.nan, table[name]) for name in ("reward", "cost")}
    if loss == "missing rewards":
        return table, {"blank_rewards": "missing"}
    by_step = lost.reshape(steps, -1)
    kept = (by_step.cumsum(axis=0) - by_step == 0).ravel()
    table = {name: own[kept] for name, own in (table | {"left": lost}).items()}
    return table, {"censored": "left"}


def sampled(table: Table, episodes: Array, causes: list[Array], rng: Generator) -> Table:
    """Each episode is kept by a chance that follows some of its causes, and gets the inverse."""
    signs = np.array([np.sign(np.nan_to_num(own - np.nanmean(own))) for own in causes])
    slopes = rng.normal(0, 1, len(causes)) * (rng.random(len(causes)) < 0.7)
    chances = 0.05 + 0.95 * expit(slopes @ signs + rng.normal(0.5, 0.5, signs.shape[1]))
    kept = (rng.random(len(chances)) < chances)[episodes]
    return {name: own[kept] for name, own in (table | {"w": 1 / chances[episodes]}).items()}


def costs_of(world: World, rng: Generator) -> World:
    """The same people and policies, with counts that have their own causes."""
    signals = world.population.signals
    own = signals @ rng.normal(0, signals.shape[1] ** -0.5, signals.shape[1])
    return replace(
        world,
        traits=world.traits._replace(reward="counts"),
        risk=(rng.normal(0, 0.5) * world.risk + own).clip(-5, 5),
        effects=0 * world.effects + rng.normal(0, 0.5, world.effects.shape[1]),
    )


def segments_of(world: World, rng: Generator) -> Array:
    """Each person's, from two to eight ranges of one signal."""
    signals = world.population.signals
    signal = signals[:, rng.integers(signals.shape[1])]
    edges = np.quantile(signal, np.linspace(0, 1, rng.integers(3, 10))[1:-1])
    return np.searchsorted(edges, signal)
