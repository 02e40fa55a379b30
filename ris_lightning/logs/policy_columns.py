"""Policies that a log holds in its own columns."""

import json
import re

import numpy as np
import polars as pl

from ris_lightning.arrays import Array, safe_log
from ris_lightning.errors import InputError
from ris_lightning.labels import as_labels, places_in
from ris_lightning.logs.cells import joint_labels, numbers
from ris_lightning.logs.columns import ColumnFinder, Labelled, labelled
from ris_lightning.logs.flattening import array_columns
from ris_lightning.logs.layout import Layout
from ris_lightning.logs.table import Table, canonical
from ris_lightning.origin import Distribution

ROUNDING = 1e-6
SUM_TOLERANCE = 1e-3
CELL_ROUNDING = 0.005  # cells are often saved with two decimals
MOST_ROUNDING = 0.05  # of a row's sum
NEGATIONS = ("no", "not", "non", "without")


def policy_in_columns(
    find: ColumnFinder, layout: Layout, role: str, logged: tuple[str, ...] | None
) -> Distribution | Array | None:
    """Its whole distribution, or the logged actions' log-probabilities, if the log has either.

    `logged` holds the log's actions, and is None if they are continuous.
    """
    prob, logp, probs = (getattr(layout, f"{role}_{part}") for part in ("prob", "logp", "probs"))
    if role == "target" and layout.target_action is not None:
        columns = find.many("target_action", layout.target_action)
        if logged is None:
            return Distribution(np.column_stack([numbers(find.table, c) for c in columns]))
        codes, labels = joint_labels(find.table, columns)
        return Distribution(np.eye(len(labels)), labels, codes)
    if probs is None:
        return _logged_log_probs(find, role, prob, logp, logged)
    if logged is None:
        raise InputError(f"--{role}-probs needs discrete actions, and the log's are continuous.")
    return _action_probabilities(find, role, probs, logged)


def _logged_log_probs(
    find: ColumnFinder,
    role: str,
    prob: str | None,
    logp: str | None,
    logged: tuple[str, ...] | None,
) -> Array | None:
    """(rows,) from the column of the logged action's probability, or of its logarithm."""
    table = find.table
    discrete = logged is not None
    column = find.one(f"{role}_logp", logp) if prob is None else None
    logarithmic = column is not None
    if not logarithmic:
        column = find.one(f"{role}_prob", prob)
    if column is None:
        return None
    values = numbers(table, column, minus_infinity=logarithmic, hint=_other_flags(role, column))
    if logarithmic:
        wrong = (values > ROUNDING) & discrete
        fault = "is above 0, so it is no log-probability."
        if values.min() >= 0 and values.max() <= 1:
            fault += f" The column looks like probabilities: use --{role}-prob."
    else:
        wrong = (values < 0) | ((values > 1 + ROUNDING) & discrete)
        fault = "is outside [0, 1]." if discrete else "is a negative density."
        if values.max() <= 0 or (not discrete and (values < 0).mean() > 0.1):
            fault += f" The column looks like logarithms: use --{role}-logp."
        elif role == "target" and (values % 1 == 0).all():
            fault += " If the column holds the target's actions, use --target-action."
    if wrong.any():
        table.reject(column, int(wrong.argmax()), f"{values[wrong.argmax()]:g} {fault}")
    log_probs = values if logarithmic else safe_log(values)
    if role == "behavior" and log_probs.min() == -np.inf:
        problem = "the behavior policy took this action, so its probability cannot be 0."
        table.reject(column, int(log_probs.argmin()), problem)
    if role == "behavior" and not log_probs.any() and (logged is None or len(logged) > 1):
        table.note(
            f"{column.name!r} gives every action probability 1, so it is taken for a placeholder "
            "and set aside."
        )
        return None
    return np.minimum(log_probs, 0) if discrete else log_probs


def _other_flags(role: str, column: pl.Series) -> str:
    if _holds_lists(column):
        return f" For a list of every action's probability, use --{role}-probs."
    return " If the column holds actions, use --target-action." if role == "target" else ""


def _action_probabilities(
    find: ColumnFinder, role: str, names: Labelled, logged: tuple[str, ...]
) -> Distribution:
    """From a glob, a column of lists, or LABEL=COLUMN pairs. `logged` holds the log's actions."""
    table = find.table
    part = f"{role}_probs"
    labels: tuple[str, ...] | None
    if pairs := labelled(names, find.keys):
        labels = as_labels(pairs)
        columns = [find.needed(part, name) for name in pairs.values()]
    else:
        columns = find.many(part, names)  # type: ignore[arg-type]
        if len(columns) == 1 and _holds_lists(columns[0]):
            labels = None
            columns = _list_cells(table, columns[0])
        else:
            labels = labels_in_names([column.name for column in columns], logged)
    chances = probability_matrix(table, columns)
    rest = 1 - chances.sum(axis=1)
    tolerance = min(max(SUM_TOLERANCE, CELL_ROUNDING * len(columns)), MOST_ROUNDING) + 1e-9
    if labels is not None:
        left_out = [logged[code] for code in np.flatnonzero(places_in(labels, logged) < 0)]
        remains = len(columns) == 1 or rest.max() > tolerance
        if remains and len(left_out) == 1 and places_in(logged, labels).min() >= 0:
            chances = np.c_[chances, rest.clip(min=0)]
            labels = (*labels, *left_out)
    sums = chances.sum(axis=1)
    if (wrong := np.abs(sums - 1) > tolerance).any():
        table.reject(
            columns[0],
            int(wrong.argmax()),
            f"the probabilities in --{role}-probs sum to {sums[wrong.argmax()]:.6g}, not 1. Give "
            f"LABEL=COLUMN for all of the actions {', '.join(logged[:8])}, or all but one.",
        )
    return Distribution(chances / sums[:, None], labels)


def probability_matrix(table: Table, columns: list[pl.Series]) -> Array:
    chances = np.column_stack([numbers(table, column) for column in columns])
    if (wrong := (chances < 0) | (chances > 1 + SUM_TOLERANCE)).any():
        hint = " The column looks like logarithms." if chances.max() <= 0 else ""
        row, place = map(int, np.argwhere(wrong)[0])
        table.reject(columns[place], row, f"{chances[row, place]:g} is outside [0, 1].{hint}")
    return chances


def _holds_lists(column: pl.Series) -> bool:
    return column.dtype == pl.String and (column[0] or "").lstrip().startswith(("[", "("))


def _list_cells(table: Table, column: pl.Series) -> list[pl.Series]:
    """Lists as JSON, Python or NumPy print them."""
    inner = column.str.replace_all(r"np\.float\d+", "").str.replace_all(r"[\[\]()]", "")
    cells = inner.str.extract_all(r"[^\s,;]+")
    sizes = cells.list.len().fill_null(0)
    if (uneven := sizes != sizes[0]).any():
        row = uneven.arg_true()[0]
        problem = f"{json.dumps(column[row])[:40]} does not list {sizes[0]} probabilities."
        table.reject(column, row, problem)
    return array_columns(column.name, cells)


def labels_in_names(names: list[str], logged: tuple[str, ...]) -> tuple[str, ...] | None:
    """The actions that names such as p_coupon and p_none spell, or None for p_0, p_1, ..."""
    known = [canonical(label) for label in logged]
    if len(names) == 1:
        return (logged[_action_at_the_end(names[0], known)],)
    own = _distinct_parts(names, known)
    stems = {name.rstrip("0123456789") for name in own}
    if len(stems) == 1 and places_in(known, own).max() < 0:
        own = [name.removeprefix(min(stems)) for name in own]  # p0, p1
    in_order = own == [str(place) for place in range(len(own))]
    if in_order and len(own) == len(known) and places_in(own, known).min() < 0:
        return None
    places = places_in(known, own)
    if places.max() < 0:
        raise InputError(
            f"The names {', '.join(map(repr, names[:8]))} do not say which of the actions "
            f"{', '.join(map(repr, logged[:8]))} each is for. Give them as LABEL=COLUMN pairs."
        )
    return tuple(logged[p] if p >= 0 else name for p, name in zip(places, own, strict=True))


def _words(name: str) -> list[str]:
    return re.sub(r"[()\[\]=:]+", "_", canonical(name)).strip("_").split("_")


def _action_at_the_end(name: str, known: list[str]) -> int:
    """The place of the longest label that ends the name. p_no_coupon is never the coupon's."""
    words = _words(name)
    for start in range(len(words)):
        is_negated = start > 0 and words[start - 1] in NEGATIONS
        if (ending := "_".join(words[start:])) in known and not is_negated:
            return known.index(ending)
    raise InputError(f"Say which action {name!r} is the probability of, as LABEL={name}.")


def _distinct_parts(names: list[str], known: list[str]) -> list[str]:
    """Without the words that all start or end with, unless those belong to the known labels."""
    words = [_words(name) for name in names]
    spare = min(map(len, words)) - 1
    leading = min(_shared_at_start(words), spare)
    trailing = min(_shared_at_start([own[::-1] for own in words]), spare - leading)
    shortest_first = (
        ["_".join(own[start : len(own) - end]) for own in words]
        for start in range(leading, -1, -1)
        for end in range(trailing, -1, -1)
    )
    return max(shortest_first, key=lambda parts: int((places_in(known, parts) >= 0).sum()))


def _shared_at_start(words: list[list[str]]) -> int:
    are_shared = [len(set(own)) == 1 for own in zip(*words, strict=False)]
    return [*are_shared, False].index(False)
