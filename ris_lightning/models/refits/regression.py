"""A regression on one batch: its columns, its scores, and the sums for a Newton step."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array, pieces
from ris_lightning.models.refits.base import Applied, Steps
from ris_lightning.models.refits.design_effect import DesignEffects
from ris_lightning.models.refits.likelihoods import Likelihood, Point
from ris_lightning.tallies import Tally


class Posed(NamedTuple):
    """A fit to a sample, on a batch."""

    rows: Array | slice  # the n steps that it is about
    likelihood: Likelihood
    own: Array  # (columns, n) the fit's own regressors, on a scale of about 1
    row_bytes: float = 0  # that posing it needs
    unmoved: int = 0  # parameters of the fit that the likelihood leaves as they are


@dataclass(frozen=True, eq=False)
class NewtonTally(Tally):
    log_likelihood: float
    gradient: Array
    information: Array
    squared_scores: Array  # of all rows: the information's diagonal, if the fit is right
    rows: int
    informed_rows: int  # those behind the information
    design_effects: DesignEffects


class ColumnLayout(NamedTuple):
    """The columns are a constant, the fit's own, and then some of the basis."""

    outputs: int
    directions: int
    own: int
    basis: slice
    has_spreads: bool  # whether the second half of the outputs are spreads

    @property
    def width(self) -> int:
        return 1 + self.own + self.basis.stop - self.basis.start

    @property
    def size(self) -> int:
        return self.outputs * self.width + self.directions

    def first(self, columns: int, spread_columns: int | None = None) -> Array:
        """Marks the directions, and the parameters of so many first columns."""
        counts = np.full(self.outputs, columns)
        if self.has_spreads and spread_columns is not None:
            counts[self.outputs // 2 :] = spread_columns
        of_columns = np.arange(self.width) < counts[:, None]
        return np.r_[of_columns.ravel(), np.ones(self.directions, dtype=bool)]


class AppliedRegression(Applied):
    def __init__(
        self,
        steps: Steps,
        posed: Posed,
        layout: ColumnLayout,
        parameters: Array,
        informed_share: float,
    ) -> None:
        self.layout = layout
        self.parameters = parameters
        self.informed_share = informed_share
        self.steps = steps
        self.rows = posed.rows
        self.likelihood = posed.likelihood
        self.weights = steps.step_weights.values[self.rows]
        constant = np.ones((1, len(self.weights)))
        parts = constant, posed.own[: layout.own], steps.basis[layout.basis][:, self.rows]
        self.columns = np.vstack(parts, dtype=np.float32)

    @cached_property
    def _point(self) -> Point:
        return self.likelihood.at(self.parameters, self.columns)

    def _at_every_step(self, values: Array) -> Array:
        if isinstance(self.rows, slice):
            return values
        found = np.zeros((*values.shape[:-1], self.steps.episodes.steps))
        found[..., self.rows] = values
        return found

    @property
    def log_prob(self) -> Array:
        return self._at_every_step(self._point.log_prob)

    @property
    def residuals(self) -> Array:
        return self._at_every_step(self._point.residuals)

    def tally(self) -> NewtonTally:
        weights = self.weights
        chances = self._informing_chances()
        # A systematic sample: the rows at which the running total passes a whole number.
        informed = np.flatnonzero(np.diff(np.r_[0.5, chances].cumsum() // 1))
        information = np.zeros((self.layout.size,) * 2)
        if len(informed):
            information = self.likelihood.information(
                self.parameters, self.columns, weights / chances, informed
            )
        return NewtonTally(
            log_likelihood=float(weights @ self._point.log_prob),
            gradient=self.moments(np.ones((1, self.steps.episodes.steps)))[0],
            information=information,
            squared_scores=self._squared_scores(),
            rows=len(weights),
            informed_rows=len(informed),
            design_effects=self._design_effects(),
        )

    def _design_effects(self) -> DesignEffects:
        groups = self.steps.cluster_groups
        if groups is None:
            return DesignEffects.without_clusters(self.weights)
        first = self._point.residuals[:1].sum(axis=0)  # which is 0 if no output is refitted
        return DesignEffects.with_clusters(self.weights, groups[self.rows], first)

    def _informing_chances(self) -> Array:
        """(n,) of each row to count in the information. A rare level or an outlier has more."""
        # A segment's few rows may all be used.
        share = self.informed_share * self.steps.whole_rows / max(len(self.weights), 1)
        own = self.columns[: 1 + self.layout.own]
        leverages = np.einsum("kn,kn->n", own, own).astype(np.float64)
        usual = leverages.mean() if len(leverages) else 1
        chances = (share * (leverages / usual).clip(min=1)).clip(max=1)
        return np.where(self._point.is_surprising, 1, chances)

    def _squared_scores(self) -> Array:
        point = self._point
        squares = (point.residuals**2 * self.weights).astype(np.float32)
        total = np.zeros((len(squares), len(self.columns)))
        for piece in pieces(len(self.weights), len(self.columns)):
            total += squares[:, piece] @ np.square(self.columns[:, piece]).T
        return np.r_[total.ravel(), point.along**2 @ self.weights]

    def moments(self, values: Array) -> Array:
        weighted = values[:, self.rows] * self.weights
        sizes = np.abs(weighted).max(axis=1, keepdims=True, initial=1e-300)  # for single precision
        scaled = (weighted / sizes).astype(np.float32)
        residuals = self._point.residuals.astype(np.float32)
        # All outputs at once, so that the columns are read from memory only once.
        total = np.zeros((len(scaled) * len(residuals), len(self.columns)))
        for piece in pieces(len(self.weights), len(total)):
            products = scaled[:, None, piece] * residuals[:, piece]
            total += products.reshape(len(total), products.shape[-1]) @ self.columns[:, piece].T
        return np.c_[total.reshape(len(scaled), -1) * sizes, weighted @ self._point.along.T]

    def explained(self, coefficients: Array) -> Array:
        layout = self.layout
        sizes = np.abs(coefficients).max(axis=1, keepdims=True, initial=1e-300)
        by_output, slopes = np.split(coefficients / sizes, [layout.outputs * layout.width], axis=1)
        by_output = by_output.reshape(-1, layout.width).astype(np.float32)
        residuals = self._point.residuals.astype(np.float32)
        found = slopes @ self._point.along
        for piece in pieces(len(self.weights), len(by_output)):
            own = residuals[:, piece]
            moves = (by_output @ self.columns[:, piece]).reshape(len(found), *own.shape)
            found[:, piece] += np.einsum("kon,on->kn", moves, own)
        return self._at_every_step(found * sizes)
