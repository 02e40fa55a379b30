"""A text file does not say whether a policy wants its dates as dates or as text, so it is asked."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ris_lightning.origin import Column
from ris_lightning.policies.answers import same_answers
from ris_lightning.units import shuffled_rows

Columns = Mapping[str, Column]


class Asked(NamedTuple):
    answers: Any
    as_text: bool = False
    doubt: str | None = None


def as_text(columns: Columns) -> Columns:
    return {name: column.as_text() for name, column in columns.items()}


def ask_with_dates(ask: Callable[[Columns], Any], columns: Columns) -> Asked:
    """The answers under the reading that the policy understands. If none, its own error."""
    guessed = [name for name, column in columns.items() if column.as_text() is not column]
    if not guessed:
        return Asked(ask(columns))
    try:
        of_text = ask(as_text(columns))
    except Exception:  # the user's own code, which may fail in any way
        return Asked(ask(columns))
    try:
        of_dates = ask(columns)
    except Exception:
        return Asked(of_text, as_text=True)
    if same_answers(of_text, of_dates):
        return Asked(of_dates)
    # Comparing a date with text raises no error, and is never true. The column then has no effect.
    order = shuffled_rows(len(np.asarray(of_dates)), seed=0, epoch=0)
    shuffled = {**columns, **{name: columns[name].take(order) for name in guessed}}
    reads_text = not same_answers(of_text, ask(as_text(shuffled)))
    reads_dates = not same_answers(of_dates, ask(shuffled))
    if reads_dates and not reads_text:
        return Asked(of_dates)
    doubt = (
        f"The policy answers differently if {', '.join(map(repr, guessed))} is given as dates or "
        "as text, and the file does not say which it expects. It got text. Give the log as a data "
        "frame with the types that the policy was made for."
    )
    return Asked(of_text, True, None if reads_text and not reads_dates else doubt)
