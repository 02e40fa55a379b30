"""Answers that were worked out beforehand, one for each row of the log's table."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.episodes import Episodes, labels_of
from ris_lightning.errors import InputError, require
from ris_lightning.labels import coded, places_in
from ris_lightning.logs.source_types import pandas_index
from ris_lightning.policies.answers import read_answers, read_logged_probabilities
from ris_lightning.policies.base import Policy
from ris_lightning.policies.indexes import Match, match_rows, table_positions
from ris_lightning.policies.neighbours import may_mark_agreement
from ris_lightning.progress import notice
from ris_lightning.scores import Scores


@dataclass(frozen=True, eq=False)
class RowPolicy(Policy):
    answers: Array
    labels: tuple[str, ...] | None = None
    index: Any = None  # pandas' labels of the rows

    def score(self, episodes: Episodes) -> Scores:
        match = self._match(episodes)
        answers = self.answers[match.rows]
        if answers.ndim == 2 or answers.dtype.kind != "f":
            _require_plain_meaning(episodes, answers)
            scores = read_answers(episodes, answers, "The policy's array", self.labels)
        else:
            scores = read_logged_probabilities(episodes, answers, "The policy's array")
        return replace(scores, doubt=match.doubt)

    def _match(self, episodes: Episodes) -> Match:
        if self.index is not None:
            return match_rows(episodes, self.index, self.answers)
        positions, rows = table_positions(episodes)
        require(
            self.answers.ndim in (1, 2) and len(self.answers) == rows,
            "A policy is a file, a table, a function, a model, or an array with a row for each of "
            f"the log's {rows:,} rows. This array has shape {self.answers.shape}.",
        )
        return Match(positions)


def _require_plain_meaning(episodes: Episodes, answers: Array) -> None:
    """Integers and booleans are actions, unless they may mark agreement with the logged ones."""
    if answers.ndim > 1 or answers.dtype.kind not in "biu" or not np.isin(answers, (0, 1)).all():
        return
    logged = labels_of(episodes.actions, episodes.action_labels) if episodes.discrete else ()
    require(
        places_in(logged, coded(answers)[1]).min() >= 0
        and not may_mark_agreement(episodes, answers),
        "This array of 0 and 1 could hold the policy's actions, or whether it agrees with the "
        "logged ones. Give actions as a column with target_action, or as text with "
        ".astype(str); give the logged actions' probabilities with .astype(float).",
    )
    notice("The policy's array of 0 and 1 is read as its actions.")


def row_policy(given: Any) -> RowPolicy:
    """From an array, a list or a series."""
    try:
        answers = np.asarray(given)
        if answers.dtype == object and answers.ndim == 1 and len(answers) and np.ndim(answers[0]):
            answers = np.asarray(answers.tolist())
    except ValueError as error:
        raise InputError("A policy's array needs rows of one length.") from error
    return RowPolicy(answers, index=pandas_index(given))
