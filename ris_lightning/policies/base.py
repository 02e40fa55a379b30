"""What every policy offers, for discrete and for continuous actions."""

import math
from abc import ABC, abstractmethod

import numpy as np

from ris_lightning.arrays import Array, draw_categories
from ris_lightning.episodes import Episodes, labels_of
from ris_lightning.errors import InputError, require
from ris_lightning.labels import places_in
from ris_lightning.origin import Distribution
from ris_lightning.scores import Scores, choices, require_discrete_actions

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)


class Policy(ABC):
    @abstractmethod
    def score(self, episodes: Episodes) -> Scores:
        """All that the policy says of each logged step."""

    def log_prob(self, episodes: Episodes) -> Array:
        """(N,) log-probability, or log-density, of each logged action."""
        return self.score(episodes).log_prob

    @property
    def reads_columns(self) -> bool:
        """Whether it reads the table's own columns, rather than the features made of them."""
        return False

    def settled(self, episodes: Episodes) -> "Policy":
        """The policy, bound to read any other steps in the way that it reads these."""
        return self


class ActingPolicy(Policy):
    """A policy whose whole distribution is known, so that it can act and be averaged over."""

    @property
    @abstractmethod
    def reads_states(self) -> bool:
        """Whether its inputs are discrete states rather than observations."""

    @abstractmethod
    def inputs(self, episodes: Episodes) -> Array:
        """What the policy sees at each logged step."""

    @abstractmethod
    def noise(self, rng: np.random.Generator, count: int) -> Array:
        """The randomness for `count` actions. Drawing it apart gives each episode its own."""

    @abstractmethod
    def act(self, inputs: Array, noise: Array) -> Array:
        """One action for each row."""

    @abstractmethod
    def deterministic(self) -> "ActingPolicy":
        """The policy that always takes this one's likeliest action."""


class DiscretePolicy(ActingPolicy):
    @abstractmethod
    def probabilities(self, inputs: Array) -> Array:
        """(rows, actions)"""

    @abstractmethod
    def distribution(self, episodes: Episodes) -> Distribution:
        """Its probabilities at the logged steps, with their actions' labels."""

    def score(self, episodes: Episodes) -> Scores:
        require_discrete_actions(episodes)
        return choices(episodes, self.distribution(episodes))

    def noise(self, rng: np.random.Generator, count: int) -> Array:
        return rng.random(count)

    def act(self, inputs: Array, noise: Array) -> Array:
        return draw_categories(self.probabilities(inputs), noise)


def integer_values(codes: Array, labels: tuple[str, ...] | None, what: str) -> Array:
    """The whole numbers that coded labels spell."""
    if labels is None:
        return codes
    for label in labels:
        require(
            label.isdecimal(), f"The policy numbers each {what} from 0, but the log has {label!r}."
        )
    return np.array([int(label) for label in labels])[codes]


def match_labels(
    codes: Array, labels: tuple[str, ...] | None, known: tuple[str, ...], what: str
) -> Array:
    """Recode a log's states or actions as places in a table's `known` labels."""
    names = labels_of(codes, labels)
    matched = places_in(known, names)[codes]
    if matched.min() < 0:
        absent = names[codes[matched.argmin()]]
        raise InputError(f"The log has {what} {absent!r}, which the policy table lacks. Add it.")
    return matched


def normal_log_density(residuals: Array, log_std: Array) -> Array:
    """(N,) log-density of (N, d) residuals under a diagonal normal."""
    scaled = residuals * np.exp(-log_std)
    constant = log_std.sum(axis=-1) + residuals.shape[1] * HALF_LOG_TWO_PI
    return -0.5 * np.einsum("nd,nd->n", scaled, scaled) - constant
