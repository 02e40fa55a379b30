"""Matching the labels of a log to those of a policy, however each spells them."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ris_lightning.arrays import Array

NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?")
TRUTH_VALUES = {"true": "1", "false": "0"}
# A number with its sign, a run of letters, or a symbol such as + or <.
WORD = re.compile(r"-?\d+(?:\.\d+)?|[^\W\d_]+|[^\w\s.,;:!'\"]")
BETWEEN_WORDS = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=\w)-(?=\w)")
LETTERS_FOR_SLIPS = (4, 9)  # the shortest words in which one slip, and two, leave no other word


def as_labels(values: Iterable[Any]) -> tuple[str, ...]:
    return tuple(unicodedata.normalize("NFC", str(value).strip()) for value in values)


def _meaning(label: str) -> str:
    """The same for 1, 1.0, True and true. A long number stays as it is: a float would round it."""
    parts = (TRUTH_VALUES.get(part.lower(), part) for part in label.split("|"))
    return "|".join(
        repr(float(part)) if len(part) < 16 and NUMBER.fullmatch(part) else part for part in parts
    )


def places_in(known: Sequence[str], labels: Sequence[str]) -> Array:
    """Where each label is among the known ones, or -1. The same spelling wins."""
    exact = {label: place for place, label in enumerate(known)}
    if all(label in exact for label in labels):
        return np.array([exact[label] for label in labels], dtype=np.int64)
    free = set(known) - set(labels)
    loose = {_meaning(label): place for label, place in exact.items() if label in free}
    return np.array([exact.get(label, loose.get(_meaning(label), -1)) for label in labels])


def looks_misspelt(label: str, right: str) -> bool:
    """Whether they differ only in case and spacing, or by a slip in one word. Labels that differ
    in a number or a short tag, as dose_2 or arm_b, are meant to."""
    ours = _words(label)
    theirs = _words(right)
    numbers = [[word for word in words if not word.isalpha()] for words in (ours, theirs)]
    if numbers[0] != numbers[1]:
        return False
    if "".join(ours) == "".join(theirs):
        return True
    if len(ours) != len(theirs):
        return False
    different = [pair for pair in zip(ours, theirs, strict=True) if pair[0] != pair[1]]
    first, second = different[0]
    slips = sum(max(len(first), len(second)) >= letters for letters in LETTERS_FOR_SLIPS)
    return len(different) == 1 and _within_slips(first, second, slips)


def _words(label: str) -> list[str]:
    return WORD.findall(BETWEEN_WORDS.sub(" ", label).casefold())


def _within_slips(first: str, second: str, slips: int) -> bool:
    """A slip adds, drops or changes a letter, or swaps two (the Damerau-Levenshtein distance)."""
    while first and first[:1] == second[:1]:
        first = first[1:]
        second = second[1:]
    if first == second or not slips:
        return first == second
    rests = [(first[1:], second), (first, second[1:]), (first[1:], second[1:])]
    if first[:2] == second[:2][::-1]:
        rests.append((first[2:], second[2:]))
    return any(_within_slips(*rest, slips - 1) for rest in rests)


def sorted_labels(labels: Sequence[str]) -> list[str]:
    """In the order of a classifier's classes: by value if all are numbers, else by letter."""
    if all(NUMBER.fullmatch(label) for label in labels):
        return sorted(labels, key=float)
    return sorted(labels)


def spelled(codes: Array, labels: tuple[str, ...] | None) -> Array:
    """The log's own labels: integers if they all are, and text otherwise."""
    if labels is None:
        return codes
    whole = all(label.removeprefix("-").isdecimal() for label in labels)
    return np.array([int(label) for label in labels] if whole else labels)[codes]


def coded(values: Array) -> tuple[Array, tuple[str, ...]]:
    """A code for each value, and a label for each code."""
    if values.dtype == object:
        values = values.astype(str)
    distinct, codes = np.unique(values, return_inverse=True)
    return codes, as_labels(distinct)
