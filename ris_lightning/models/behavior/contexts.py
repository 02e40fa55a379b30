"""A softmax with a floor, on a log's distinct contexts. It never holds every action's probability
in all of them at once, so it suits thousands of actions."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ris_lightning.arrays import Array, pieces, row_hashes

SINGLE_PRECISION_CELLS = 2e6  # contexts × actions


class Regressors(NamedTuple):
    """Of N steps. The logits are offset + W dense + Σ W[codes] + Σ_e slope_e direction_e."""

    dense: Array  # (p, N)
    codes: Array  # (c, N) each one's column of W, counted from the end of the dense ones
    levels: int  # how many such columns there are
    offset: Array | None  # (N, actions)
    directions: Array  # (N, actions, e)

    def distinct(self) -> tuple[Array, Array]:
        """The first step of each distinct context, and each step's context."""
        steps = self.dense.shape[1]
        if self.offset is not None or self.directions.size:
            return np.arange(steps), np.arange(steps)
        keys = row_hashes([*self.dense, *self.codes])
        return np.unique(keys, return_index=True, return_inverse=True)[1:]


class Run(NamedTuple):
    """Some contexts, and the steps that were logged in them."""

    dense: Array  # (p, contexts)
    codes: Any  # sparse (contexts, levels), or None
    offset: Array | None  # (actions, contexts)
    directions: Array  # (e, actions, contexts)
    steps: Array  # their places in the log
    contexts: Array  # (steps,)
    taken: Array  # (steps,)


class Coefficients(NamedTuple):
    weights: Array  # (actions, p + levels)
    slopes: Array  # (e,)


class ContextSoftmax:
    def __init__(self, regressors: Regressors, taken: Array, actions: int) -> None:
        self.steps = len(taken)
        self.actions = actions
        self.width = len(regressors.dense)
        self.shape = actions, self.width + regressors.levels
        firsts, contexts = regressors.distinct()
        self.cells = len(firsts) * actions
        self.kind = np.float32 if self.cells > SINGLE_PRECISION_CELLS else np.float64
        self.runs = list(self._runs(regressors, firsts, contexts, taken))

    def _runs(
        self, regressors: Regressors, firsts: Array, contexts: Array, taken: Array
    ) -> Iterator[Run]:
        order = np.argsort(contexts, kind="stable")
        starts = np.r_[0, np.bincount(contexts).cumsum()]
        for piece in pieces(len(firsts), self.actions):
            rows = firsts[piece]
            steps = order[starts[piece.start] : starts[piece.start + len(rows)]]
            offset = regressors.offset
            yield Run(
                np.ascontiguousarray(regressors.dense[:, rows], self.kind),
                self._sparse(regressors.codes[:, rows], regressors.levels),
                None if offset is None else np.ascontiguousarray(offset[rows].T, self.kind),
                np.ascontiguousarray(regressors.directions[rows].T, self.kind),
                steps,
                contexts[steps] - piece.start,
                taken[steps],
            )

    def _sparse(self, codes: Array, levels: int) -> Any:
        from scipy.sparse import csr_array  # slow to load

        if not len(codes):
            return None
        starts = np.arange(codes.shape[1] + 1) * len(codes)
        ones = np.ones(codes.size, self.kind)
        return csr_array((ones, codes.T.ravel(), starts), shape=(codes.shape[1], levels))

    def correction(self, run: Run, coefficients: Coefficients) -> Array:
        """(actions, contexts) what the coefficients add to the logits."""
        weights = coefficients.weights.astype(self.kind, copy=False)
        logits = weights[:, : self.width] @ run.dense
        if run.codes is not None:
            logits += (run.codes @ weights[:, self.width :].T).T
        for slope, direction in zip(coefficients.slopes, run.directions, strict=True):
            logits += slope * direction
        return logits

    def softmax(self, run: Run, coefficients: Coefficients) -> Array:
        logits = self.correction(run, coefficients)
        if run.offset is not None:
            logits += run.offset
        logits -= logits.max(axis=0)
        np.exp(logits.clip(min=-60, out=logits), out=logits)  # denormal numbers are slow
        logits /= logits.sum(axis=0)
        return logits

    def zeros(self) -> Coefficients:
        return Coefficients(np.zeros(self.shape), np.zeros(len(self.runs[0].directions)))

    def add_pulled_back(self, total: Coefficients, run: Run, by_logit: Array) -> None:
        """Adds a gradient with respect to the logits, as one with respect to the coefficients."""
        total.weights[:, : self.width] += by_logit @ run.dense.T
        if run.codes is not None:
            total.weights[:, self.width :] += (run.codes.T @ by_logit.T).T
        total.slopes[:] += np.tensordot(run.directions, by_logit, 2)

    def summed_errors(self, run: Run, softmax: Array, weights: Array) -> Array:
        """(actions, contexts) Σ weight × (the indicator of the action taken − the softmax)."""
        errors = softmax * np.bincount(run.contexts, -weights).astype(self.kind)
        np.add.at(errors, (run.taken, run.contexts), weights.astype(self.kind))
        return errors
