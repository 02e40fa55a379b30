"""A world: its exact values by dynamic programming, and logs of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import expit

from ris_lightning import Episodes, read_log
from ris_lightning.arrays import Array
from studies.worlds.policies import Chooser, Doser
from studies.worlds.population import SIZE, Population
from studies.worlds.traits import Traits

LEVELS = 4  # of what a sequential world carries from step to step
REVENUE_SPREAD = 0.8


@dataclass(frozen=True, eq=False)
class World:
    traits: Traits
    population: Population
    logger: Chooser | Doser
    target: Chooser | Doser
    risk: Array  # (population,) its part in every reward
    effects: Array  # (population, actions) or, for doses, (population, 1) slopes
    noise: float
    rises: Array  # (actions,) the chance that the level goes up, and not down
    persistence: float  # the chance that the next step has the same context

    def mean_rewards(self, people: Array, level: Array | int, actions: Array) -> Array:
        if self.traits.has_doses:
            effect = self.effects[people, 0] * np.tanh(actions / 2) * 2
        else:
            effect = self.effects[people, actions]
        score = self.risk[people] + effect + 0.3 * level
        if self.traits.reward == "normal":
            return score
        return np.exp(score / 3) if self.traits.reward == "counts" else expit(score - 1)

    def value(self, policy: Chooser | Doser, among: Array | slice = slice(None)) -> float:
        """Of the episodes that start with these people."""
        people = np.arange(SIZE)[:, None]
        values = np.zeros((LEVELS, SIZE))
        for step in reversed(range(self.traits.steps)):
            onward = self.persistence * values + (1 - self.persistence) * values.mean(1)[:, None]
            for level in range(min(step + 1, LEVELS)):
                actions, chances = policy.support(level)
                q = self.mean_rewards(people, level, actions)
                if step < self.traits.steps - 1:
                    up = onward[min(level + 1, LEVELS - 1), :, None]
                    down = onward[max(level - 1, 0), :, None]
                    q = q + self.rises * up + (1 - self.rises) * down
                values[level] = (chances * q).sum(axis=1)
        return float(values[0, among].mean())

    def _rewards(self, means: Array, rng: Generator) -> Array:
        kind = self.traits.reward
        if kind == "normal":
            return rng.normal(means, self.noise)
        if kind == "counts":
            return 1.0 * rng.poisson(means)
        clicks = 1.0 * (rng.random(len(means)) < means)
        spent = rng.lognormal(-(REVENUE_SPREAD**2) / 2, REVENUE_SPREAD, len(means))
        return clicks if kind == "clicks" else clicks * spent

    def table(self, rng: Generator) -> dict[str, Array]:
        """A log's columns, as a user would have them."""
        return {name: own for name, own in self.rows(rng).items() if name != "person"}

    def rows(self, rng: Generator) -> dict[str, Array]:
        """The same, with each row's place in the population."""
        traits = self.traits
        count = traits.episodes
        people = rng.integers(SIZE, size=count)
        level = np.zeros(count, np.int64)
        steps = []
        for step in range(traits.steps):
            actions = self.logger.draw(people, level, rng)
            columns = {name: values[people] for name, values in self.population.columns.items()}
            columns |= {"episode": np.arange(count), "step": np.full(count, step)}
            columns |= {"person": people, "action": actions}
            columns["reward"] = self._rewards(self.mean_rewards(people, level, actions), rng)
            steps.append(columns | self._policy_columns(people, level, actions))
            if traits.steps > 1:
                steps[-1]["obs_level"] = level
                moves = np.where(rng.random(count) < self.rises[actions], 1, -1)
                level = (level + moves).clip(0, LEVELS - 1)
                stays = rng.random(count) < self.persistence
                people = np.where(stays, people, rng.integers(SIZE, size=count))
        return {name: np.concatenate([each[name] for each in steps]) for name in steps[0]}

    def _policy_columns(self, people: Array, level: Array, actions: Array) -> dict[str, Array]:
        columns = {}
        if self.traits.logged:
            columns["behavior_prob"] = self.logger.likelihood(people, level, actions)
        if self.traits.target_form == "a column":
            return columns | {"target_prob": self.target.likelihood(people, level, actions)}
        assert isinstance(self.target, Chooser)
        chances = self.target.probabilities(people, level).T
        return columns | {f"p_{action}": own for action, own in enumerate(chances)}

    def log(self, rng: Generator) -> Episodes:
        return self.read(self.table(rng))

    def read(self, table: dict[str, Array], **flags: Any) -> Episodes:
        if self.traits.target_form == "whole":
            flags["target_probs"] = "p_*"
        return read_log(table, **flags)
