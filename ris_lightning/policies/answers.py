"""A policy's answers for every step, as users' code gives them: actions or probabilities."""

from contextlib import suppress
from typing import Any

import numpy as np

from ris_lightning.arrays import Array, safe_log
from ris_lightning.episodes import Episodes, labels_of
from ris_lightning.errors import InputError, require
from ris_lightning.labels import as_labels, coded, places_in
from ris_lightning.logs.policy_columns import labels_in_names
from ris_lightning.logs.table import canonical
from ris_lightning.origin import Distribution
from ris_lightning.scores import Scores, amounts, choices


def _checked_probabilities(answers: Array, author: str, most: float = 1) -> Array:
    require(answers.dtype.kind != "U", f"{author} gave text where probabilities are needed.")
    values = answers.astype(np.float64)
    hint = " Give probabilities, not their logarithms." if (values < 0).any() else ""
    valid = np.isfinite(values) & (values >= 0) & (values <= most + 1e-6)
    require(valid.all(), f"{author} gave {values.flat[valid.argmin()]}.{hint}")
    return values


def read_logged_probabilities(episodes: Episodes, answers: Array, author: str) -> Scores:
    """`answers` holds each logged action's probability, or its density."""
    most = 1 if episodes.discrete else np.inf
    return Scores(log_prob=safe_log(_checked_probabilities(answers, author, most)))


def same_answers(first: Any, second: Any) -> bool:
    """Up to the rounding that a model's batches can bring."""
    first, second = map(np.asarray, (first, second))
    if first.shape != second.shape or not first.dtype.kind == second.dtype.kind == "f":
        return np.array_equal(first, second)
    return np.allclose(first, second, rtol=1e-3, atol=1e-6)


def action_headers(episodes: Episodes, answers: Any) -> tuple[str, ...] | None:
    """The action, or the part of a continuous one, that each column of a frame is named for."""
    headers = as_labels(getattr(answers, "columns", ()))
    if len(headers) < 2 or are_unnamed(headers):
        return None
    if not episodes.discrete:
        return headers
    logged = labels_of(episodes.actions, episodes.action_labels)
    if places_in(headers, logged).max() >= 0:
        return headers
    with suppress(InputError):
        named = labels_in_names(list(headers), logged)  # as p_coupon and p_none are
        if named is not None and set(named) >= set(logged):
            return named
    return None


def are_unnamed(headers: tuple[str, ...]) -> bool:
    """pandas numbers the columns that have no names."""
    return headers == tuple(map(str, range(len(headers))))


def action_order(episodes: Episodes, headers: tuple[str, ...] | None) -> list[int] | None:
    """Where each of the log's columns of actions is, if the headers are just their names."""
    own = [canonical(name) for name in (episodes.origin.action if episodes.origin else ())]
    given = [canonical(name) for name in headers or ()]
    if not own or len(set(own)) < len(own) or sorted(own) != sorted(given):
        return None
    return [given.index(name) for name in own]


def read_answers(
    episodes: Episodes, answers: Array, author: str, labels: tuple[str, ...] | None = None
) -> Scores:
    """`answers` holds an action or a row of probabilities for each step. `labels` names its
    columns."""
    require(
        answers.ndim in (1, 2) and len(answers) == episodes.steps,
        f"{author} must give shape ({episodes.steps},) of actions or ({episodes.steps}, actions) "
        f"of probabilities, not {answers.shape}.",
    )
    if labels is not None and answers.ndim == 2:
        require(
            len(labels) == answers.shape[1],
            f"{author} names {len(labels)} actions, but gives {answers.shape[1]} numbers a step.",
        )
    if not episodes.discrete:
        order = action_order(episodes, labels)
        return amounts(episodes, answers if order is None else answers[:, order], author)
    if answers.ndim == 2 and answers.shape[1] == 1 and labels is None and (answers != 1).any():
        answers = answers[:, 0]
    if answers.ndim == 1:
        return choices(episodes, _one_hot(episodes, answers, author))
    rows = _checked_probabilities(answers, author)
    sums = rows.sum(axis=1, keepdims=True)
    require(np.abs(sums - 1).max() < 1e-4, f"{author}'s rows must each sum to 1.")
    return choices(episodes, Distribution(rows / sums, labels))


def _one_hot(episodes: Episodes, actions: Array, author: str) -> Distribution:
    if actions.dtype == object:
        blank = [cell is None or str(cell) in ("nan", "<NA>") for cell in actions]
        require(not any(blank), f"{author} gave a blank where an action is needed.")
    codes, labels = coded(actions)
    if actions.dtype.kind == "f":
        logged = labels_of(episodes.actions, episodes.action_labels)
        stray = (places_in(logged, labels) < 0)[codes] & (actions != np.rint(actions))
        require(
            not stray.any(),
            f"{author} gave {actions[stray.argmax()]:g}, which is not an action. For "
            "probabilities, give a column for each action.",
        )
    return Distribution(np.eye(len(labels)), labels, codes)
