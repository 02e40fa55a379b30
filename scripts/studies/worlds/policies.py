"""Loggers and targets. Each is a table over the population, so its expectations are exact."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.random import Generator
from scipy.special import softmax
from scipy.stats import norm

from ris_lightning.arrays import Array, draw_categories

NODES, NODE_WEIGHTS = hermegauss(16)  # a normal's quadrature, exact for any purpose here


class Chooser(NamedTuple):
    """Picks one of a few actions. A sequential world's level tilts it."""

    logits: Array  # (population, actions)
    tilts: Array  # (actions,) added for each level
    floor: float = 0.0  # the chance of a uniform action

    def probabilities(self, people: Array | slice, level: Array | int) -> Array:
        chances = softmax(self.logits[people] + np.multiply.outer(level, self.tilts), axis=1)
        return (1 - self.floor) * chances + self.floor / len(self.tilts)

    def draw(self, people: Array, level: Array, rng: Generator) -> Array:
        return draw_categories(self.probabilities(people, level), rng.random(len(people)))

    def likelihood(self, people: Array, level: Array, actions: Array) -> Array:
        return self.probabilities(people, level)[np.arange(len(people)), actions]

    def support(self, level: int) -> tuple[Array, Array]:
        """(population, k) each: the actions, and their probabilities."""
        chances = self.probabilities(slice(None), level)
        return np.broadcast_to(np.arange(len(self.tilts)), chances.shape), chances


class Doser(NamedTuple):
    """A dose that is normal, or whose logarithm is. It may also be exactly 0."""

    mean: Array  # (population,)
    deviation: Array
    positive: bool
    zero_chance: Array

    def _dose(self, latent: Array) -> Array:
        return np.exp(latent / 2) if self.positive else latent

    def draw(self, people: Array, level: Array, rng: Generator) -> Array:
        doses = self._dose(rng.normal(self.mean[people], self.deviation[people]))
        return doses * (rng.random(len(people)) >= self.zero_chance[people])

    def likelihood(self, people: Array, level: Array, actions: Array) -> Array:
        """A density, but at a dose of 0 a probability."""
        doses = np.where(actions == 0, 1, actions)
        latent = 2 * np.log(doses) if self.positive else doses
        density = norm.pdf(latent, self.mean[people], self.deviation[people])
        density *= 2 / doses if self.positive else 1
        zero = self.zero_chance[people]
        return np.where(actions == 0, zero, (1 - zero) * density)

    def support(self, level: int) -> tuple[Array, Array]:
        doses = self._dose(self.mean[:, None] + self.deviation[:, None] * NODES)
        chances = np.outer(1 - self.zero_chance, NODE_WEIGHTS / NODE_WEIGHTS.sum())
        return np.c_[0 * self.mean, doses], np.c_[self.zero_chance, chances]
