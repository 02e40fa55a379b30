"""What a policy says of each logged step, as plain arrays. Later stages see only these."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice, product
from typing import Protocol, Self

import numpy as np

from ris_lightning.arrays import Array, safe_log
from ris_lightning.episodes import Episodes, labels_of, locate
from ris_lightning.errors import InputError, require
from ris_lightning.labels import NUMBER, looks_misspelt, places_in, sorted_labels
from ris_lightning.origin import Distribution
from ris_lightning.progress import notice

MOST_SPELLINGS_COMPARED = 20_000  # pairs of labels


@dataclass(frozen=True, eq=False, kw_only=True)
class Scores:
    log_prob: Array  # (N,) of the logged actions
    doubt: str | None = None  # why these may not be the policy that the user meant

    def score(self, episodes: Episodes) -> "Scores":
        """So that scores can stand wherever the policy behind them can."""
        return self

    def select(self, rows: Array) -> Self:
        """The scores of these steps alone."""
        return replace(self, log_prob=self.log_prob[rows])


class Scorer(Protocol):
    def score(self, episodes: Episodes) -> Scores: ...


@dataclass(frozen=True, eq=False, kw_only=True)
class Choices(Scores):
    """Every discrete action's probability. The log's actions come first, in the log's own order,
    so a step's action code is its column; any that the log lacks follow."""

    table: Array  # (rows, actions)
    labels: tuple[str, ...]
    row_of: Array | None = None  # (N,) each step's row; None if there is a row for each step

    def probabilities(self, steps: Array | slice = slice(None)) -> Array:
        return self.table[steps if self.row_of is None else self.row_of[steps]]

    def select(self, rows: Array) -> Self:
        if self.row_of is None:
            return replace(self, log_prob=self.log_prob[rows], table=self.table[rows])
        return replace(self, log_prob=self.log_prob[rows], row_of=self.row_of[rows])

    def likeliest(self, episodes: Episodes) -> "Choices":
        table = likeliest_table(self.table, self.labels)
        return replace(self, table=table, log_prob=_of_taken(table, self.row_of, episodes))


@dataclass(frozen=True, eq=False, kw_only=True)
class Normals(Scores):
    """A diagonal normal over latent actions, which are the actions unless they are squashed."""

    mean: Array  # (N, d)
    log_std: Array  # (d,) or (N, d)
    latent: Array  # (N, d) the logged ones
    log_jacobian: Array  # (N,) log |d action / d latent|

    def select(self, rows: Array) -> Self:
        return replace(
            self,
            log_prob=self.log_prob[rows],
            mean=self.mean[rows],
            log_std=self.log_std if self.log_std.ndim == 1 else self.log_std[rows],
            latent=self.latent[rows],
            log_jacobian=self.log_jacobian[rows],
        )

    def standard_scores(self) -> Array:
        return (self.latent - self.mean) / np.exp(self.log_std)


@dataclass(frozen=True, eq=False, kw_only=True)
class Amounts(Scores):
    """A deterministic continuous policy. It has no density, so it gives every step weight 0."""

    actions: Array  # (N, d) what it would have done

    def select(self, rows: Array) -> Self:
        return replace(self, log_prob=self.log_prob[rows], actions=self.actions[rows])


def amounts(episodes: Episodes, actions: Array, author: str) -> Amounts:
    require(actions.dtype.kind in "iuf", f"{author} must give numbers, as the log's actions are.")
    actions = actions.reshape(len(actions), -1).astype(np.float64)
    require(
        actions.shape == episodes.actions.shape and np.isfinite(actions).all(),
        f"{author} must give {episodes.actions.shape[1]} finite number(s) for each step, as the "
        "log's actions are continuous.",
    )
    return Amounts(log_prob=np.full(episodes.steps, -np.inf), actions=actions)


def is_whole(scores: Scores | None) -> bool:
    """Whether the whole distribution is known, and not only the logged actions' share of it."""
    return isinstance(scores, Choices | Normals)


def likeliest_table(table: Array, labels: tuple[str, ...]) -> Array:
    """1 at each row's likeliest action. A tie goes to the first in sorted order, as it does in a
    classifier."""
    order = places_in(labels, sorted_labels(labels))
    best = order[table[:, order].argmax(axis=1)]
    return (best[:, None] == np.arange(len(labels))).astype(np.float64)


def _of_taken(table: Array, row_of: Array | None, episodes: Episodes) -> Array:
    return safe_log(table[np.arange(len(table)) if row_of is None else row_of, episodes.actions])


def require_discrete_actions(episodes: Episodes) -> None:
    require(
        episodes.discrete,
        "The policy has discrete actions, but the log's are continuous. If they are labels, "
        "pass --action-type discrete.",
    )


def require_possible(episodes: Episodes, behavior_logp: Array) -> Array:
    require(
        episodes.discrete or behavior_logp.max() > -np.inf,
        "The behavior policy is deterministic, so its continuous actions have no density. Leave "
        "it out, and one is fitted to the log.",
    )
    if behavior_logp.min() == -np.inf:
        raise InputError(
            f"The behavior policy gives probability 0 to the action at "
            f"{locate(episodes, int(behavior_logp.argmin()))}, so it did not make this log."
        )
    return behavior_logp


def choices(episodes: Episodes, given: Distribution) -> Choices:
    """Line a policy's actions up with the log's. One that it leaves out has probability 0."""
    require_discrete_actions(episodes)
    logged = labels_of(episodes.actions, episodes.action_labels)
    own = given.labels or labels_by_position(logged, given.table.shape[1])
    places = places_in(own, logged)
    used = given.table.any(axis=0)
    unlogged = [place for place in np.flatnonzero(used).tolist() if place not in places]
    require(
        places.max() >= 0,
        f"The policy's actions are {few_labels(own)}, but the log's are {few_labels(logged)}. "
        "Spell them the same way.",
    )
    order = np.r_[places, unlogged].astype(np.int64)
    table = given.table
    if not np.array_equal(order, np.arange(table.shape[1])):
        table = table[:, order] * (order >= 0)
    labels = (*logged, *(own[place] for place in unlogged))
    _require_right_spelling(table, labels, len(logged))
    return Choices(
        log_prob=_of_taken(table, given.row_of, episodes),
        table=table,
        labels=labels,
        row_of=given.row_of,
    )


def _require_right_spelling(table: Array, labels: tuple[str, ...], logged: int) -> None:
    """The log's actions come first. A slip takes the right label's place, so a policy that
    weighs both in one situation means both."""
    pairs = product(range(logged, len(labels)), range(logged))
    for new, known in islice(pairs, MOST_SPELLINGS_COMPARED):
        if looks_misspelt(labels[new], labels[known]):
            require(
                (table[:, new] * table[:, known]).any(),
                f"The policy has the action {labels[new]!r}, and the log has {labels[known]!r}. "
                "Spell them the same way or, if it is a new action, give it a more distinct name.",
            )


def note_unlogged_actions(episodes: Episodes, scores: Scores) -> None:
    if not isinstance(scores, Choices):
        return
    logged = labels_of(episodes.actions, episodes.action_labels)
    used = np.flatnonzero(scores.table[:, len(logged) :].any(axis=0))
    if new := tuple(scores.labels[len(logged) + place] for place in used):
        notice(
            f"The target takes {few_labels(new)}, which the log lacks. "
            f"Its actions are {few_labels(logged)}."
        )


def note_ties(scores: Choices) -> None:
    tied = (scores.table == scores.table.max(axis=1, keepdims=True)).sum(axis=1) > 1
    if steps := int((tied if scores.row_of is None else tied[scores.row_of]).sum()):
        notice(
            f"The target's likeliest actions tie at {steps:,} step(s). It takes the first of them "
            f"in this order: {few_labels(sorted_labels(scores.labels))}."
        )


def labels_by_position(logged: tuple[str, ...], width: int) -> tuple[str, ...]:
    """The actions of unnamed columns: 0, 1, ... or, failing that, the log's in sorted order."""
    numbers = tuple(map(str, range(width)))
    if places_in(numbers, logged).min() >= 0:
        return numbers
    require(
        len(logged) == width,
        f"The policy gives {width} probabilities a step without naming their actions, but the "
        f"log's actions are {few_labels(logged)}. Give one for each of those, or name them.",
    )
    ordered = tuple(sorted_labels(logged))
    if not all(map(NUMBER.fullmatch, ordered)):
        notice(
            "The policy's columns are taken to be the actions in this order: "
            f"{few_labels(ordered)}."
        )
    return ordered


def few_labels(labels: Sequence[str]) -> str:
    """The first of them, for a message."""
    return ", ".join(map(repr, labels[:8])) + (", ..." if len(labels) > 8 else "")


def column_scores(episodes: Episodes, given: Distribution) -> Scores:
    if episodes.discrete:
        return choices(episodes, given)
    return amounts(episodes, given.table, "--target-action")
