"""The columns that a ridge regression is given."""

import math
from itertools import combinations
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import ndtri

from ris_lightning.arrays import Array, column_scales
from ris_lightning.models.normal_scores import NormalScores, bends
from ris_lightning.thresholds import SMALL_SHARE

MOST_BENT = 40  # features, and likewise below
MOST_PAIRED = 14  # all of whose pairs are used
MOST_SEARCHED = {2: 100, 3: 30}  # for products of so many factors
MOST_PRODUCTS = 24  # that the search may add


class Basis(Protocol):
    def blocks(self, numbers: Array) -> list[Array]:
        """(k, N) each, with variances near 1. The first has one row for each number."""


class Lines(NamedTuple):
    mean: Array
    deviation: Array

    @classmethod
    def of(cls, numbers: Array) -> "Lines":
        return cls(*column_scales(numbers))

    def blocks(self, numbers: Array) -> list[Array]:
        return [((numbers - self.mean) / self.deviation).T]


class Curves(NamedTuple):
    """Normal scores, their bends, and their products."""

    scores: NormalScores
    bent: Array  # the places of the features
    products: tuple[list[tuple[int, ...]], ...]  # blocks of the places of factors

    @classmethod
    def of(cls, numbers: Array, outcomes: Array) -> "Curves":
        """`outcomes` decide which features get room, and which products stand out."""
        scores = NormalScores.of(numbers)
        z = scores.apply(numbers)
        is_curved = scores.can_bend
        residuals = _standardised(outcomes)
        strengths = (z @ residuals) ** 2 + is_curved * ((z * z - 1) @ residuals) ** 2 / 2
        ranked = np.argsort(-strengths, kind="stable")
        additive = cls(scores, np.sort(ranked[is_curved[ranked]][:MOST_BENT]), ())
        columns = np.vstack([np.ones(len(numbers), np.float32), *additive._of_scores(z)])
        gram = (columns @ columns.T).astype(np.float64) + np.eye(len(columns))
        residuals = _standardised(residuals - np.linalg.solve(gram, columns @ residuals) @ columns)
        salient = _salient_products(z, residuals, ranked)
        pairs = combinations(sorted(ranked[:MOST_PAIRED]), 2)
        return additive._replace(products=(salient, [p for p in pairs if p not in salient]))

    def blocks(self, numbers: Array) -> list[Array]:
        return self._of_scores(self.scores.apply(numbers))

    def _of_scores(self, z: Array) -> list[Array]:
        products = [_products(z, block) for block in self.products if block]
        return [z, bends(z[self.bent]), *products]


def _products(z: Array, block: list[tuple[int, ...]]) -> Array:
    found = np.empty((len(block), z.shape[1]), np.float32)
    for own, (first, second, *others) in zip(found, block, strict=True):
        np.multiply(z[first], z[second], out=own)
        for place in others:
            own *= z[place]
    return found


def _standardised(values: Array) -> Array:
    return ((values - values.mean()) / (values.std() or 1)).astype(np.float32)


def _salient_products(z: Array, residuals: Array, ranked: Array) -> list[tuple[int, ...]]:
    """Those whose correlation with the residuals passes Bonferroni's bar, strongest first."""
    found: list[tuple[float, tuple[int, ...]]] = []
    for order, most in MOST_SEARCHED.items():
        places = np.sort(ranked[:most])
        factors = z[places]
        bar = -ndtri(SMALL_SHARE / max(math.comb(len(places), order), 1))
        for leading in combinations(range(len(places)), order - 2):
            first = leading[-1] + 1 if leading else 0
            weights = math.prod((factors[at] for at in leading), start=residuals)
            own = factors[first:]
            sums = (own * weights) @ own.T
            variances = (own * weights) ** 2 @ (own * own).T
            scores = np.triu(np.abs(sums) / np.sqrt(variances + 1e-6), 1)
            for pair in np.argwhere(scores > bar):
                members = places[[*leading, *(pair + first)]]
                found.append((scores[tuple(pair)], tuple(members)))
    return [members for _, members in sorted(found, reverse=True)[:MOST_PRODUCTS]]
