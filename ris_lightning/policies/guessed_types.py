"""A text file does not say whether 2024-03-01 or 007 is text, so the policy is asked both ways."""

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ris_lightning.origin import Column
from ris_lightning.policies.answers import same_answers
from ris_lightning.units import shuffled_rows

Columns = Mapping[str, Column]
Ask = Callable[[Columns], Any]


class Asked(NamedTuple):
    answers: Any
    as_text: frozenset[str] = frozenset()  # the columns that it got as they were written
    doubt: str | None = None


def with_text(columns: Columns, names: Collection[str]) -> Columns:
    return {name: each.as_text() if name in names else each for name, each in columns.items()}


def ask_in_its_types(ask: Ask, columns: Columns) -> Asked:
    """The answers under the types that the policy understands. If there are none, its own error."""
    guessed = [name for name, column in columns.items() if column.as_text() is not column]
    asked = _first_answers(ask, columns, guessed)
    unsettled = []
    for name in guessed:
        other_way = asked.as_text ^ {name}
        try:
            other = Asked(ask(with_text(columns, other_way)), other_way)
        except Exception:  # the user's own code, which may fail in any way
            continue
        if same_answers(asked.answers, other.answers):
            continue
        if not same_answers(asked.answers, ask(with_text(columns, asked.as_text))):
            break  # it answers at random, so a difference shows nothing
        # Comparing a date or a number with text is never true, so the column has no effect.
        heeded = [each for each in (asked, other) if _heeds(ask, columns, each, name)]
        if len(heeded) == 1:
            asked = heeded[0]
        else:
            unsettled.append(name)
    if guessed:  # so that a policy which keeps what it last saw has seen the right types
        asked = asked._replace(answers=ask(with_text(columns, asked.as_text)))
    if not unsettled:
        return asked
    return asked._replace(
        doubt=f"The policy answers differently if it gets {', '.join(map(repr, unsettled))} as "
        "text, and the file does not say which type it expects. Give the log as a data frame with "
        "the types that the policy was made for."
    )


def _first_answers(ask: Ask, columns: Columns, guessed: list[str]) -> Asked:
    try:
        return Asked(ask(columns))
    except Exception:
        every = frozenset(guessed)
        ways = [every, *(frozenset({name}) for name in guessed), *(every - {n} for n in guessed)]
        for way in filter(None, dict.fromkeys(ways)):
            with suppress(Exception):
                return Asked(ask(with_text(columns, way)), way)
        raise


def _heeds(ask: Ask, columns: Columns, asked: Asked, name: str) -> bool:
    order = shuffled_rows(len(np.asarray(asked.answers)), seed=0, epoch=0)
    shuffled = {**columns, name: columns[name].take(order)}
    return not same_answers(asked.answers, ask(with_text(shuffled, asked.as_text)))
