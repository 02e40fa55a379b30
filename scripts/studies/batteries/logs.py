"""What a log holds, apart from how it is written down."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import softmax
from scipy.stats import norm

from ris_lightning.arrays import Array
from ris_lightning.thresholds import SHORT_EPISODE

Columns = dict[str, Array]


@dataclass(frozen=True, eq=False)
class Rule:
    """A policy whose logits, or whose mean dose, are a sum of effects."""

    intercepts: Array  # (action,), or one number for doses
    effects: Columns  # (level, action) for a column of labels, and (action,) for one of numbers
    deviation: float | None = None  # of a dose
    greedy: bool = False
    floor: float = 0.0  # the chance of a uniform action

    def scores(self, columns: Columns, rows: int) -> Array:
        scores = np.tile(self.intercepts, (rows, 1))
        for name, effect in self.effects.items():
            scores += effect[columns[name]] if effect.ndim == 2 else np.outer(columns[name], effect)
        return scores

    def probabilities(self, columns: Columns, rows: int) -> Array:
        scores = self.scores(columns, rows)
        if self.greedy:
            return np.eye(len(self.intercepts))[scores.argmax(axis=1)]
        return (1 - self.floor) * softmax(scores, axis=1) + self.floor / scores.shape[1]

    def likelihoods(self, columns: Columns, actions: Array) -> Array:
        rows = len(actions)
        if self.deviation is None:
            return self.probabilities(columns, rows)[np.arange(rows), actions]
        return norm.pdf(actions, self.scores(columns, rows)[:, 0], self.deviation)


@dataclass(frozen=True, eq=False)
class Log:
    """Columns keep their first names, codes and units here. `writing` applies the changes."""

    columns: Columns  # those that the logger alone saw are among them
    shown: tuple[str, ...]  # the table's columns in order, apart from the target's
    features: tuple[str, ...]
    logger: Rule
    target: Rule
    rivals: tuple[Rule, ...]
    form: str  # of the target
    gamma: float
    labels: Columns  # what each code of a column is written as
    names: dict[str, str] = field(default_factory=dict)
    units: dict[str, tuple[float, float]] = field(default_factory=dict)  # a factor and an origin
    file_format: str | None = None
    reward_factor: float = 1.0  # what a transformation has multiplied every return by
    return_shift: float = 0.0  # and then added to it

    @property
    def rows(self) -> int:
        return len(self.columns["episode"])

    @property
    def lengths(self) -> Array:
        return np.bincount(self.columns["episode"])

    @property
    def is_ragged(self) -> bool:
        return bool(np.ptp(self.lengths))

    @property
    def has_doses(self) -> bool:
        return self.logger.deviation is not None

    @property
    def has_clicks(self) -> bool:
        return bool(np.isin(self.columns["reward"], (0, 1)).all())

    @property
    def trains_network(self) -> bool:
        """Whether a whole target would get a network as its Q function."""
        return self.lengths.max() > SHORT_EPISODE and bool(self.features) and not self.has_doses

    def __str__(self) -> str:
        size = f"{len(self.lengths)} episodes, {self.rows} steps"
        actions = "doses" if self.has_doses else f"{len(self.logger.intercepts)} actions"
        extras = [name for name in self.shown if name not in ("episode", "action", "reward")]
        missing = [f"missing {name}" for name in self.logger.effects if name.startswith("term")]
        return ", ".join([size, actions, *extras, *missing, f"target as {self.form}"])
