"""Whole families of terms. Each member may be too slight to find, while their sum matters."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.episodes import Episodes
from ris_lightning.models.binned import Variable
from ris_lightning.models.normal_scores import NormalScores, bends

MOST_MULTIPLIED = 30  # variables, all of whose pairs make a family


class Family(NamedTuple):
    name: str
    variables: tuple[Variable, ...]
    transform: Callable[[Array], Array]  # from their (N, p) values to (N, k) columns or (N,) codes
    levels: int = 0  # if it gives codes
    variance: float = 0.0  # of its coefficients, once that has been estimated

    def values(self, rows: Array | slice = slice(None)) -> Array:
        """In the log that the variables came from."""
        return self.transform(np.array([variable.values[rows] for variable in self.variables]).T)

    def values_in(self, episodes: Episodes) -> Array:
        return self.transform(np.array([variable.read(episodes) for variable in self.variables]).T)


def lines(variables: Sequence[Variable]) -> Family:
    def transform(values: Array) -> Array:
        pairs = zip(variables, values.T, strict=True)
        return np.array([variable.standardised(own) for variable, own in pairs]).T

    return Family("shrunken slopes", tuple(variables), transform)


def levels(variable: Variable) -> Family:
    assert variable.labels is not None
    name = f"{variable.name} by level"
    return Family(name, (variable,), lambda values: values[:, 0], len(variable.labels))


def curves(variables: Sequence[Variable], outcome: Array) -> Iterator[Family]:
    """Those of normal scores. Where there is no room for all, the outcome's predictors get it."""
    if not variables:
        return
    sample = np.array([variable.values[variable.sample] for variable in variables], np.float64).T
    scores = NormalScores.of(sample)
    seen = outcome[variables[0].sample]
    ranked = np.argsort(-np.abs(scores.apply(sample) @ (seen - seen.mean())), kind="stable")

    def family(name: str, places: Array, members: Callable[[Array], Array]) -> Family:
        own = NormalScores([scores.knots[place] for place in np.sort(places)])
        chosen = tuple(variables[place] for place in np.sort(places))
        return Family(name, chosen, lambda values: members(own.apply(values)).T)

    curved = ranked[scores.can_bend[ranked]][: 4 * MOST_MULTIPLIED]
    if len(curved):
        yield family("all normal scores", curved, lambda z: z)
        yield family("all bends", curved, bends)
    if len(ranked) > 2:
        yield family("all products", ranked[:MOST_MULTIPLIED], _products)


def _products(scores: Array) -> Array:
    return np.vstack([own * scores[place + 1 :] for place, own in enumerate(scores[:-1])])
