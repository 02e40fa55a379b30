"""Simulated logs that hide nothing, each with a known value."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.special import expit

from ris_lightning.arrays import Array, draw_categories

TRUTH_STEPS, TRUTH_SEED = 2_000_000, 987_654_321
Step = SimpleNamespace  # x (features, n), state, t, last (action), place (0 to 1), user, rng, a
Rule = Callable[[Step], Any]


def normal_features(width: int) -> Rule:
    return lambda s: s.rng.normal(size=(width, s.n))


NARROW, WIDE = normal_features(3), normal_features(101)


@dataclass(frozen=True)
class Scenario:
    """A policy gives P(action 1), a row of probabilities, or a SciPy distribution of doses."""

    kind: str
    behavior: Rule = lambda s: expit(0.5 * s.x[0])
    target: Rule = lambda s: expit(1 + 0.5 * s.x[1])
    reward: Rule = lambda s: s.a + s.x[0]  # its mean
    noisy: Callable[[Step, Array], Array] = lambda s, mean: mean + s.rng.normal(size=s.n)
    features: Rule | None = NARROW
    states: int = 0
    episodes: int = 2000
    horizon: int = 1
    ends: Rule | None = None  # the chance that a step ends its episode
    final_score: Rule | None = None
    cut: Rule | None = None  # the chance that the export stops after a step
    users: int = 0
    missing_terms: Rule | None = None  # what a right model needs, as (k, n) features
    logs_behavior: bool = False
    whole_target: bool = False
    columns: dict[str, Any] = field(default_factory=dict)  # more keywords for `read_log`

    @cached_property
    def truth(self) -> float:
        count = TRUTH_STEPS // self.horizon // (10 if self.features is WIDE else 1)
        steps = self._run(self.target, count, np.random.default_rng(TRUTH_SEED), brief=True)
        return float(steps["mean"].sum() / count)

    def log(self, seed: int) -> dict[str, Array]:
        """Every column, those that a user would not have among them."""
        return self._run(self.behavior, self.episodes, np.random.default_rng(seed))

    def _run(
        self, policy: Rule, n: int, rng: np.random.Generator, brief: bool = False
    ) -> dict[str, Array]:
        users = rng.integers(max(self.users, 1) * n // self.episodes + 1, size=n)
        s = Step(rng=rng, n=n, last=np.zeros(n), place=np.arange(n) / n)
        s.user = rng.normal(size=users.max() + 1)[users]
        s.state = rng.integers(self.states or 1, size=n)
        running = np.ones(n, dtype=bool)
        kept = np.ones(n, dtype=bool)
        rows = []
        for s.t in range(self.horizon):
            s.x = None if self.features is None else self.features(s)
            s.a = _draw(policy(s), s)
            done = np.full(n, s.t == self.horizon - 1)
            done |= self.ends is not None and rng.random(n) < self.ends(s)
            mean = self.reward(s) + (0 if self.final_score is None else done * self.final_score(s))
            row = {"mean": mean}
            if not brief:
                row |= self._columns(s) | {"reward": self.noisy(s, mean), "kept": kept}
                row |= {"done": done, "user": users}
            rows.append({name: np.broadcast_to(v, n)[running] for name, v in row.items()})
            running = running & ~done
            kept = kept if self.cut is None else kept & (rng.random(n) > self.cut(s))
            moved = (s.state + (s.a > 0) + rng.integers(2, size=n)) % max(self.states, 1)
            s.last = s.a
            s.state = moved
        return {name: np.concatenate([row[name] for row in rows]) for name in rows[0]}

    def _columns(self, s: Step) -> dict[str, Any]:
        columns = {"episode": np.arange(s.n), "step": s.t, "action": s.a}
        columns |= {"state": s.state} if self.states else {}
        columns |= {f"obs_{j}": x for j, x in enumerate(() if s.x is None else s.x)}
        if self.missing_terms is not None:
            columns |= {f"right_{j}": x for j, x in enumerate(self.missing_terms(s))}
        if self.whole_target:
            columns["p_1"] = self.target(s)
        else:
            columns["target_prob"] = _chance(self.target(s), s)
        return columns | {"behavior_prob": _chance(self.behavior(s), s)}


def _table(given: Any, n: int) -> Array:
    if np.ndim(given) == 2:
        return np.broadcast_to(given, (n, np.shape(given)[1]))
    return np.broadcast_to(np.transpose([1 - given, given]), (n, 2))


def _draw(given: Any, s: Step) -> Array:
    if hasattr(given, "rvs"):
        return given.rvs(size=s.n, random_state=s.rng)
    return draw_categories(_table(given, s.n), s.rng.random(s.n))


def _chance(given: Any, s: Step) -> Array:
    return given.pdf(s.a) if hasattr(given, "pdf") else _table(given, s.n)[np.arange(s.n), s.a]
