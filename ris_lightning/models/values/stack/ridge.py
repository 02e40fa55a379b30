"""A ridge regression of the outcome: what all actions share, each one's own line, and the codes."""

from dataclasses import dataclass, replace

import numpy as np

from ris_lightning.arrays import Array, dense_codes, pieces
from ris_lightning.models.base import Fitted, Model, counted
from ris_lightning.models.values.stack.bases import Basis, Curves, Lines
from ris_lightning.models.values.stack.cases import ACTIONS_AN_OPTION, Cases
from ris_lightning.models.values.stack.levels import LevelEffects
from ris_lightning.models.values.stack.shrinkage import block_ridge

MOST_GRAM_CELLS = 2e6  # of all the actions' own lines together


@dataclass(frozen=True, eq=False)
class _FittedRidge(Fitted[Cases]):
    basis: Basis
    intercept: float
    shared: Array  # a coefficient for each column of the basis
    spread: float  # of the shared part
    varying: Array  # the places of the numbers whose slopes vary by action
    own: Array  # (actions + 1, regressors) the last, of zeros, is for an action that it never saw
    levels: LevelEffects

    def predict(self, episodes: Cases) -> Array:
        parts = (episodes.select(piece) for piece in pieces(len(episodes)))
        return np.vstack([self._predict(part) for part in parts])

    def _predict(self, cases: Cases) -> Array:
        labels = cases.labels.clip(max=len(self.own) - 1)
        of_levels = self.levels.of(cases)
        if not cases.has_amounts:
            return self._of_labels(cases.numbers, of_levels, labels)
        by_option = [
            self._of_labels(cases.inputs(option), of_levels, labels[:, [option]])
            for option in range(cases.options)
        ]
        return np.hstack(by_option)

    def _of_labels(self, numbers: Array, of_levels: Array, labels: Array) -> Array:
        """(N, options). Where there are few actions, one product predicts them all."""
        blocks = self.basis.blocks(numbers)
        shared = _combined(blocks, self.shared) + of_levels
        regressors = self.regressors(blocks[0], shared)
        if len(self.own) <= ACTIONS_AN_OPTION * labels.shape[1]:
            own = np.take_along_axis(self.own @ regressors, labels.T, axis=0)
        else:
            own = np.array([np.einsum("nk,kn->n", self.own[each], regressors) for each in labels.T])
        own += shared + self.intercept
        return own.T

    def regressors(self, lines: Array, shared: Array) -> Array:
        """An action's effect often grows with the shared part, so that is one of them."""
        return np.vstack([np.ones(len(shared)), shared / self.spread, lines[self.varying]])


def _combined(blocks: list[Array], coefficients: Array) -> Array:
    parts = np.split(coefficients, np.cumsum([len(block) for block in blocks[:-1]]))
    total = np.zeros(blocks[0].shape[1])
    for part, block in zip(parts, blocks, strict=True):
        # A block may be in single precision, which cannot hold rewards of every size.
        scale = 2.0 ** np.frexp(np.abs(part).max(initial=0))[1]
        total += scale * ((part / scale).astype(block.dtype) @ block).astype(np.float64)
    return total


@dataclass(frozen=True)
class Ridge(Model[Cases]):
    curved: bool

    def fit(self, episodes: Cases, weights: Array) -> _FittedRidge:
        cases, weights = counted(episodes, weights)
        numbers = cases.inputs()
        labels = cases.labels[:, 0]
        intercept = float(np.average(cases.outcomes, weights=weights))
        outcomes = cases.outcomes - intercept
        within = _within_actions(outcomes[None], labels, weights)[0]
        basis: Basis = Curves.of(numbers, within) if self.curved else Lines.of(numbers)
        blocks = basis.blocks(numbers)
        shared_fit = _SharedFit(blocks, labels, weights)
        coefficients, shared = shared_fit.solve(outcomes)
        left = _within_actions((outcomes - shared)[None], labels, weights)[0]
        levels = LevelEffects.fit(cases, left, weights)
        if levels.by_column:
            coefficients, shared = shared_fit.solve(outcomes - levels.of(cases))
            shared += levels.of(cases)

        level = float(np.average(outcomes - shared, weights=weights))
        room = int(np.sqrt(MOST_GRAM_CELLS / (labels.max() + 1))) if labels.any() else 0
        strongest = np.argsort(-np.abs(coefficients[: len(blocks[0])]), kind="stable")
        spread = max(float(shared.std()), 1e-9 * float(outcomes.std())) or 1.0
        varying = np.sort(strongest[:room])
        own = np.zeros((1, 2 + len(varying)))
        fitted = _FittedRidge(basis, intercept + level, coefficients, spread, varying, own, levels)
        if not labels.any():
            return fitted
        regressors = fitted.regressors(blocks[0], shared)
        own = _own_lines(regressors, outcomes - shared - level, labels, weights)
        return replace(fitted, own=np.vstack([own, fitted.own]))


def _within_actions(columns: Array, labels: Array, weights: Array) -> Array:
    """(k, N) less each action's mean."""
    codes = dense_codes(labels)
    counts = np.bincount(codes, weights)
    centred = np.empty(columns.shape)
    for own, column in zip(centred, columns, strict=True):
        own[:] = column - (np.bincount(codes, weights * column) / counts)[codes]
    return centred


class _SharedFit:
    """It is made within each action, so that no feature takes the credit for an action's effect."""

    def __init__(self, blocks: list[Array], labels: Array, weights: Array) -> None:
        self.blocks = blocks
        self.roots = np.sqrt(weights)
        self.labels = labels
        self.weights = weights
        self.columns = _within_actions(np.vstack(blocks), labels, weights)
        self.columns *= self.roots
        self.gram = self.columns @ self.columns.T

    def solve(self, outcomes: Array) -> tuple[Array, Array]:
        """The coefficients, and their (N,) fitted values."""
        y = _within_actions(outcomes[None], self.labels, self.weights)[0] * self.roots
        codes = np.repeat(np.arange(len(self.blocks)), [len(block) for block in self.blocks])
        rows = self.weights.sum() - len(np.unique(self.labels))
        coefficients = block_ridge(self.gram[None], (self.columns @ y)[None], y @ y, rows, codes)[0]
        return coefficients, _combined(self.blocks, coefficients)


def _own_lines(regressors: Array, residuals: Array, labels: Array, weights: Array) -> Array:
    """(actions, regressors)"""
    order = np.argsort(labels, kind="stable")
    columns = (np.vstack([regressors, residuals]) * np.sqrt(weights)).T[order]
    groups = np.split(columns, np.bincount(labels).cumsum()[:-1])
    grams = np.array([group.T @ group for group in groups])
    blocks = np.arange(len(regressors)).clip(max=2)
    total = grams[:, -1, -1].sum()
    return block_ridge(grams[:, :-1, :-1], grams[:, :-1, -1], total, weights.sum(), blocks)
