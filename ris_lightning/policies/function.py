"""Policies given as Python functions."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.episodes import Episodes
from ris_lightning.errors import InputError, first_line, require
from ris_lightning.labels import spelled
from ris_lightning.logs.source_types import pandas_index
from ris_lightning.policies.answers import (
    action_headers,
    read_answers,
    read_logged_probabilities,
    same_answers,
)
from ris_lightning.policies.base import Policy
from ris_lightning.policies.columns import feature_columns, named_columns, untyped_columns
from ris_lightning.policies.guessed_types import Asked, Columns, ask_in_its_types, with_text
from ris_lightning.policies.indexes import reordered_by_function
from ris_lightning.progress import notice
from ris_lightning.scores import Scores

IGNORES_INPUTS = (
    "The policy function's answers do not follow its inputs, and the steps are not in the table's "
    "order, so each step may have got another row's answer. If the function reads your own frame, "
    "pass its result instead: an array with a row for each of the table's rows is read in the "
    "table's own order."
)
REORDERS_ROWS = (
    "The policy function's answers have an index that is out of order, so each step may have got "
    "another row's answer. Return them in the order of the inputs, as with .sort_index()."
)


def plain_inputs(episodes: Episodes) -> Array:
    if episodes.observations is not None:
        return episodes.observations
    if episodes.states is None:
        raise InputError("A policy function needs a log with a state or observations.")
    return spelled(episodes.states, episodes.state_labels)


class ColumnTypes(Enum):
    """The types in which a function gets its columns."""

    TYPED = auto()
    UNTYPED = auto()  # features as floats and times without zones, but dates as dates
    FLOATS = auto()  # even dates, if they are features


class _CountableBooleans(np.ndarray[Any, Any]):
    """Booleans whose sum counts them. NumPy's sum is `or`, and version 0.2 gave them as floats."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        def plain(given: Any) -> Any:
            if isinstance(given, tuple):
                return tuple(map(plain, given))
            return np.asarray(given) if isinstance(given, _CountableBooleans) else given

        inputs = plain(inputs)
        options = {name: plain(option) for name, option in options.items()}
        if ufunc is np.add and method == "__call__" and self.dtype == bool:
            inputs = (np.multiply(inputs[0], 1), inputs[1])
        return getattr(ufunc, method)(*inputs, **options)


def _arrays(episodes: Episodes, columns: Columns) -> dict[str, Array]:
    arrays = {name: column.to_numpy() for name, column in columns.items()}
    for name in feature_columns(episodes):
        if arrays[name].dtype == bool:
            arrays[name] = arrays[name].view(_CountableBooleans)
    return arrays


@dataclass(frozen=True)
class FunctionPolicy(Policy):
    """f(inputs) gives actions or rows of probabilities, and f(inputs, actions) gives the logged
    actions' probabilities. With `*, columns` in place of `inputs`, it gets the columns by name."""

    function: Callable[..., Any]
    takes: tuple[str, ...]  # of "inputs", "actions" and "columns"
    by_keyword: tuple[str, ...] = ()
    column_types: ColumnTypes | None = None  # None until it is settled
    as_text: frozenset[str] = frozenset()

    @property
    def reads_columns(self) -> bool:
        return "columns" in self.takes

    def settled(self, episodes: Episodes) -> "FunctionPolicy":
        return self._ask(episodes)[0] if self.reads_columns else self

    def _ask(self, episodes: Episodes) -> tuple["FunctionPolicy", Asked]:
        """The policy, settled on the types that it understood, and its answers."""
        if self.column_types is not None or not self.reads_columns:
            return self, Asked(self._call(episodes, self._columns(episodes)))
        try:
            asked = ask_in_its_types(
                lambda columns: self._call(episodes, _arrays(episodes, columns)),
                named_columns(episodes),
            )
        except Exception as error:  # it may have been written for version 0.2
            for types in (ColumnTypes.UNTYPED, ColumnTypes.FLOATS):
                with suppress(Exception):
                    found = replace(self, column_types=types)._ask(episodes)
                    notice(
                        f"The policy function fails on the table's own types ({first_line(error)})"
                        ", so it gets the features as floats, and times in UTC."
                    )
                    return found
            raise
        return replace(self, column_types=ColumnTypes.TYPED, as_text=asked.as_text), asked

    def _columns(self, episodes: Episodes) -> Mapping[str, Array]:
        if not self.reads_columns:
            return {}
        if self.column_types is ColumnTypes.TYPED:
            return _arrays(episodes, with_text(named_columns(episodes), self.as_text))
        return untyped_columns(episodes, dates_as_floats=self.column_types is ColumnTypes.FLOATS)

    def _call(
        self, episodes: Episodes, columns: Mapping[str, Array], order: Array | slice = slice(None)
    ) -> Any:
        given: dict[str, Any] = {}
        if "inputs" in self.takes:
            given["inputs"] = plain_inputs(episodes)[order]
        if "actions" in self.takes:
            given["actions"] = spelled(episodes.actions, episodes.action_labels)[order]
        if "columns" in self.takes:
            # The function may change what it gets, and Polars lends its memory only to be read.
            given["columns"] = {n: np.require(c[order], None, "W") for n, c in columns.items()}
        keywords = {name: given.pop(name) for name in self.by_keyword}
        return self.function(*given.values(), **keywords)

    def score(self, episodes: Episodes) -> Scores:
        settled, asked = self._ask(episodes)
        given = asked.answers
        doubt = asked.doubt
        answers = np.asarray(given)
        if "actions" not in self.takes:
            labels = action_headers(episodes, given)
            scores = read_answers(episodes, answers, "The policy function", labels)
        else:
            require(
                answers.shape == (episodes.steps,),
                f"The policy function must return shape ({episodes.steps},), not {answers.shape}.",
            )
            scores = read_logged_probabilities(episodes, answers, "The policy function")
        if reordered_by_function(episodes, pandas_index(given), answers):
            doubt = REORDERS_ROWS
        elif not settled._follows_inputs(episodes, answers):
            doubt = IGNORES_INPUTS
        return replace(scores, doubt=doubt)

    def _follows_inputs(self, episodes: Episodes, answers: Array) -> bool:
        """Ask again in the table's order. That matters only if it is not the steps' order."""
        rows = None if episodes.origin is None else episodes.origin.rows
        if rows is None or (rows[1:] > rows[:-1]).all():
            return True
        order = np.argsort(rows, kind="stable")
        again = self._call(episodes, self._columns(episodes), order)
        return same_answers(again, answers[order])


def function_policy(function: Callable[..., Any]) -> FunctionPolicy:
    """Tell the kinds of function apart by the arguments that they need."""
    try:
        signature = inspect.signature(function)
    except ValueError:  # some built-ins have none
        return FunctionPolicy(function, ("inputs",))
    forms = (
        (("inputs",), ()),
        (("inputs", "actions"), ()),
        (("columns",), ("columns",)),
        (("actions", "columns"), ("actions", "columns")),
    )
    for takes, by_keyword in forms:
        try:
            signature.bind(*takes[len(by_keyword) :], **dict.fromkeys(by_keyword))
        except TypeError:
            continue
        return FunctionPolicy(function, takes, by_keyword)
    raise InputError(
        "A policy function takes (inputs), (inputs, actions), (*, columns) or "
        f"(*, columns, actions), not {signature}."
    )
