"""Candidate terms for a regression, and the score test of one."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.models.behavior.base import Residuals
from ris_lightning.models.behavior.selection.significance import Trial
from ris_lightning.models.behavior.selection.variables import Variable

PIECE = 2**14


class Term(NamedTuple):
    name: str
    columns: Callable[[], Array]  # (k, N); made only for a term that is tried


def linear(variable: Variable) -> Term:
    return Term(variable.name, lambda: variable.standard()[None])


def product(first: Variable, second: Variable) -> Term:
    name = f"{first.name}^2" if first is second else f"{first.name}*{second.name}"

    def columns() -> Array:
        own, other = first.standard(), second.standard()
        return np.array(
            [own * other, *(z for z, v in ((own, first), (other, second)) if not v.fitted)]
        )

    return Term(name, columns if first is not second else lambda: columns()[:2])


def quadrants(first: Variable, second: Variable) -> Term:
    cuts = [variable.edges[len(variable.edges) // 2] for variable in (first, second)]

    def columns() -> Array:
        above = first.values > cuts[0], second.values > cuts[1]
        return np.array([above[0] & above[1], *above], dtype=np.float64)

    return Term(f"({first.name}>{cuts[0]:.3g})*({second.name}>{cuts[1]:.3g})", columns)


def shapes(variable: Variable, edge: int, slopes: Array) -> Iterator[Term]:
    """The ways that one variable may bend, given the edge where a step would help most."""
    values, name = variable.values, variable.name
    if len(variable.edges) == 1:
        yield linear(variable)
        return
    cut = _sharpest_cut(variable, edge, slopes)
    yield Term(f"{name}>{cut:.4g}", lambda: 1.0 * (values > cut)[None])
    yield product(variable, variable)
    if variable.few_valued:
        levels = np.arange(1, len(variable.edges) + 1)[:, None]
        yield Term(f"{name} by level", lambda: 1.0 * (variable.bins == levels))
        return
    knots = variable.edges[np.linspace(0, len(variable.edges) - 1, 7)[1:-1].astype(int)]
    middle = knots[2]
    yield Term(f"|{name}-{middle:.3g}|", lambda: np.abs(values - middle)[None].astype(np.float64))
    yield Term(f"{name} as a spline", lambda: np.vstack([values, np.abs(values - knots[:, None])]))


def _sharpest_cut(variable: Variable, edge: int, slopes: Array) -> float:
    """A rule's threshold seldom falls on a quantile, so look among the values on either side."""
    near = np.flatnonzero((variable.bins == edge) | (variable.bins == edge + 1))
    if variable.few_valued or len(near) < 2:
        return float(variable.edges[edge])
    near = near[np.argsort(variable.values[near], kind="stable")]
    beyond = slopes[:, variable.bins > edge + 1].sum(axis=1, keepdims=True)
    above = beyond + slopes[:, near].sum(axis=1, keepdims=True) - slopes[:, near].cumsum(axis=1)
    values = variable.values[near]
    strength = (above**2).sum(axis=0)[:-1] * (values[1:] > values[:-1])
    return float(values[strength.argmax()])


def weighted_gram(basis: Array, weights: Array) -> Array:
    """basis diag(weights) basisᵀ, with no copy of the whole basis."""
    gram = np.zeros((len(basis), len(basis)))
    for at in range(0, len(weights), PIECE):
        piece = basis[:, at : at + PIECE]
        gram += (piece * weights[at : at + PIECE].astype(basis.dtype)) @ piece.T
    return gram


class Tester:
    """Rao's score test of new columns, against one part of a fit and against the outcome."""

    def __init__(self, residuals: Residuals, outcome: Array) -> None:
        self.residuals, self.outcome = residuals, outcome
        self.variances = np.broadcast_to(residuals.variances, residuals.slopes.shape)

    @cached_property
    def _projection(self) -> tuple[Array, Array]:
        weights = self.variances.sum(axis=0)
        gram = weighted_gram(self.residuals.basis, weights)
        return weights, np.linalg.pinv(gram, 1e-10, hermitian=True)

    def trial(self, columns: Array) -> Trial:
        (weights, inverse), basis = self._projection, self.residuals.basis
        slopes, steps = self.residuals.slopes, len(weights)
        sizes = np.sqrt(columns**2 @ weights)[:, None]
        new = columns / np.where(sizes > 0, sizes, 1)
        new -= (new * weights) @ basis.T @ inverse @ basis
        strengths, axes = np.linalg.eigh(weighted_gram(new, weights))
        new = axes[:, strengths > 1e-7].T @ new
        if not len(new):
            return Trial(0.0, 1, 0.0, 1, steps)
        # Either variance alone is too small for some rare action or heavy tail, so take the larger.
        statistic = sum(
            min(_chi_square(new, slope, variance), _chi_square(new, slope, slope**2))
            for slope, variance in zip(slopes, self.variances, strict=True)
        )
        free = self.residuals.freedom
        plain = columns - (columns @ basis.T / steps) @ basis  # the basis is whitened
        of_outcome = _chi_square(plain, self.outcome, self.outcome**2)
        return Trial(statistic * free / len(slopes), free * len(new), of_outcome, len(new), steps)


def _chi_square(columns: Array, slope: Array, variance: Array) -> float:
    score = columns @ slope
    return float(score @ np.linalg.pinv(weighted_gram(columns, variance), 1e-9, True) @ score)


def outcome_residuals(outcome: Array, parts: dict[str, Residuals]) -> Array:
    """What the fit's terms and the action leave unexplained of the outcome, with variance 1."""
    basis, slopes = parts["mean"].basis, parts["mean"].slopes
    left = outcome - (basis @ outcome / len(outcome)) @ basis
    left -= np.linalg.lstsq(slopes @ slopes.T, slopes @ left, rcond=1e-9)[0] @ slopes
    spread = left.std()
    return left / spread if spread > 1e-9 * np.abs(outcome).max() else np.zeros_like(left)
