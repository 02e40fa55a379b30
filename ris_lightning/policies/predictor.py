"""Anything with scikit-learn's `predict_proba` and `classes_`, or with `predict` alone."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any

import numpy as np
import polars as pl

from ris_lightning.arrays import Array
from ris_lightning.episodes import Episodes, labels_of
from ris_lightning.errors import InputError, first_line, require, suggest
from ris_lightning.labels import NUMBER, as_labels, coded, places_in, sorted_labels
from ris_lightning.logs.table import canonical
from ris_lightning.policies import libraries
from ris_lightning.policies.answers import action_headers, read_answers, same_answers
from ris_lightning.policies.base import Policy
from ris_lightning.policies.columns import column_names, feature_columns, named_columns
from ris_lightning.policies.function import plain_inputs
from ris_lightning.policies.guessed_types import Asked, Columns, ask_in_its_types, with_text
from ris_lightning.progress import notice
from ris_lightning.scores import Scores, few_labels

Method = Callable[[Any], Any]


def is_predictor(given: Any) -> bool:
    return hasattr(given, "predict_proba") or hasattr(given, "predict")


@dataclass(frozen=True)
class PredictorPolicy(Policy):
    model: Any
    sure: bool = False  # whether it takes the one action that it predicts
    as_text: frozenset[str] | None = None  # the columns that it wants so; None until it is settled

    @property
    def name(self) -> str:
        return type(self.model).__name__

    @property
    def reads_columns(self) -> bool:
        names = libraries.fitted_names(self.model)
        return names is not None and not libraries.are_placeholders(names)

    def deterministic(self) -> "PredictorPolicy":
        return replace(self, sure=True)

    def settled(self, episodes: Episodes) -> "PredictorPolicy":
        return replace(self, as_text=self._ask(episodes, self._answer).as_text)

    def score(self, episodes: Episodes) -> Scores:
        asked = self._ask(episodes, self._answer)
        answers = np.asarray(asked.answers)
        labels = self._classes() if answers.ndim == 2 else None
        labels = labels or action_headers(episodes, asked.answers)
        if episodes.discrete and _is_one_probability(episodes, answers):
            answers, labels = self._both_probabilities(episodes, answers.ravel())
        scores = read_answers(episodes, answers, self.name, labels)
        if self.sure and episodes.discrete and answers.ndim == 2 and labels is not None:
            scores = read_answers(episodes, self._predicted(episodes, answers, labels), self.name)
        return replace(scores, doubt=asked.doubt)

    def _answer(self, inputs: Any) -> Any:
        if hasattr(self.model, "predict_proba"):
            return self.model.predict_proba(inputs)
        return libraries.predict(self.model, inputs)

    def _classes(self) -> tuple[str, ...] | None:
        classes = getattr(self.model, "classes_", None)
        return None if classes is None else as_labels(classes) or None

    def _predicted(self, episodes: Episodes, chances: Array, labels: tuple[str, ...]) -> Array:
        """The actions of its own `predict`, which breaks ties and may have a threshold."""
        places = chances.argmax(axis=1)
        if hasattr(self.model, "predict_proba") and hasattr(self.model, "predict"):
            predicted = np.asarray(self._ask(episodes, self.model.predict).answers).ravel()
            codes, names = coded(predicted)
            own = places_in(labels, names)[codes]
            if len(own) == len(places) and own.min() >= 0:
                places = own
        if unlikelier := int((chances[np.arange(len(places)), places] < chances.max(1)).sum()):
            notice(
                f"{self.name} is valued by its predict, which passes over the likeliest action at "
                f"{unlikelier:,} step(s)."
            )
        return np.array(labels)[places]

    def _both_probabilities(
        self, episodes: Episodes, second: Array
    ) -> tuple[Array, tuple[str, ...]]:
        """A binary classifier may give only the probability of its second class."""
        require(
            hasattr(self.model, "predict_proba") or not libraries.is_regressor(self.model),
            f"{self.name} predicts amounts, which are neither actions nor probabilities. Give a "
            "function that turns them into actions.",
        )
        logged = labels_of(episodes.actions, episodes.action_labels)
        labels = self._classes()
        if labels is None and places_in(("0", "1"), logged).min() >= 0:
            labels = ("0", "1")
        elif labels is None and all(map(NUMBER.fullmatch, logged)):
            labels = tuple(sorted_labels(logged))
        if labels is None or len(labels) != 2:
            raise InputError(
                f"{self.name} gives one probability a step, and does not say of which action. Put "
                "it in a column of the log, and name the action with target_probs={ACTION: COLUMN}."
            )
        notice(f"{self.name}'s predictions are read as the probability of action {labels[1]!r}.")
        second = second.astype(np.float64)
        return np.c_[1 - second, second], labels

    def _ask(self, episodes: Episodes, method: Method) -> Asked:
        """A frame for a model that was fitted on named columns, and a matrix for any other."""
        names = libraries.fitted_names(self.model)
        known = column_names(episodes)
        if names and (self.reads_columns or set(names) <= set(known)):
            headers = [self._header(name, known) for name in names]
            found = named_columns(episodes, headers)
            columns = {name: found[header] for name, header in zip(names, headers, strict=True)}
            try:
                return self._ask_by_name(columns, method)
            except Exception as error:  # each library has errors of its own
                raise self._failure(error) from error
        matrix = self._matrix(episodes)
        try:
            return Asked(method(matrix))
        except Exception as error:
            if asked := self._ask_with_all(episodes, method):
                return asked
            raise self._failure(error) from error

    def _failure(self, error: Exception) -> InputError:
        return InputError(f"{self.name} cannot predict for this log: {first_line(error)}.")

    def _header(self, name: str, known: list[str]) -> str:
        """The log's name for a column. LightGBM, for one, turns spaces into underscores."""
        if name in known:
            return name
        alike = [header for header in known if canonical(header) == canonical(name)]
        require(
            len(alike) == 1,
            f"{self.name} reads the column {name!r}, which is not among the log's state, features "
            f"and unused columns.{suggest(name, known)}",
        )
        return alike[0]

    def _ask_by_name(self, columns: Columns, method: Method) -> Asked:
        def ask(columns: Columns) -> Any:
            return _ask_with_frame(self.model, method, columns)

        if self.as_text is None:
            return ask_in_its_types(ask, columns)
        return Asked(ask(with_text(columns, self.as_text)), self.as_text)

    def _ask_with_all(self, episodes: Episodes, method: Method) -> Asked | None:
        """A model that names no columns may still pick them by name. If so, order is no matter."""
        columns = named_columns(episodes)
        first, *others = columns
        try:
            asked = self._ask_by_name(columns, method)
            again = self._ask_by_name({name: columns[name] for name in (*others, first)}, method)
        except Exception:
            return None
        return asked if same_answers(asked.answers, again.answers) else None

    def _matrix(self, episodes: Episodes) -> Array:
        """The features, or their columns with the text and the blanks that the table had."""
        inputs = plain_inputs(episodes).reshape(episodes.steps, -1)
        width = libraries.fitted_width(self.model) or inputs.shape[1]
        names = feature_columns(episodes)
        require(
            width in (inputs.shape[1], len(names)),
            f"{self.name} was fitted on {width} unnamed columns, but the log has "
            f"{inputs.shape[1]} to give it. Fit it on a data frame with the log's headers, or pass "
            "its predictions.",
        )
        if names != [name for name in column_names(episodes) if name in names]:
            shown = few_labels(names)
            notice(f"{self.name} names no columns, so it gets them in the order of obs: {shown}.")
        if width == inputs.shape[1]:
            return inputs
        arrays = [column.to_numpy() for column in named_columns(episodes, names).values()]
        numeric = all(array.dtype.kind in "biuf" for array in arrays)
        return np.column_stack([array.astype(float if numeric else object) for array in arrays])


def _is_one_probability(episodes: Episodes, answers: Array) -> bool:
    """Whether there is one number a step from 0 to 1, and some of them are no actions."""
    if answers.dtype.kind != "f" or answers.shape not in ((episodes.steps,), (episodes.steps, 1)):
        return False
    fractions = answers[answers % 1 > 0]
    if not len(fractions) or answers.min() < 0 or answers.max() > 1:
        return False
    logged = labels_of(episodes.actions, episodes.action_labels)
    return bool(places_in(logged, as_labels(fractions[:1]))[0] < 0)


def _ask_with_frame(model: Any, method: Method, columns: Columns) -> Any:
    def polars_frame() -> pl.DataFrame:
        frame = pl.DataFrame({name: column.to_polars() for name, column in columns.items()})
        libraries.require_readable(model, frame)
        return frame

    if find_spec("pandas") is None:
        return method(polars_frame())
    import pandas as pd

    frame = pd.DataFrame({name: column.to_pandas() for name, column in columns.items()}, copy=False)
    try:
        return method(libraries.with_categories(model, frame))
    except (AttributeError, TypeError) as error:  # as from a step that calls Polars' methods
        try:
            return method(polars_frame())
        except Exception:
            raise error from None
