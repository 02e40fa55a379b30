"""Terms that a regression may gain."""

from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.episodes import Episodes
from ris_lightning.models.binned import Variable


class Term(NamedTuple):
    name: str
    form: Hashable  # with the variables, this tells one term from another
    variables: tuple[Variable, ...]
    transform: Callable[..., Array]  # from each variable's (N,) values to (k, N) columns
    part: str = "mean"  # or "spread"

    @property
    def identity(self) -> Hashable:
        return self.part, self.form, self.variables

    @property
    def handicap(self) -> float:
        return max(variable.handicap for variable in self.variables)

    def columns(self) -> Array:
        """In the log that the variables came from."""
        return self.transform(*(variable.values for variable in self.variables))

    def columns_in(self, episodes: Episodes) -> Array:
        return self.transform(*(variable.read(episodes) for variable in self.variables))


def linear(variable: Variable) -> Term:
    return Term(variable.name, "linear", (variable,), lambda x: variable.standardised(x)[None])


def product(first: Variable, second: Variable) -> Term:
    """With each factor that the regression lacks."""
    variables = (first,) if first is second else (first, second)

    def transform(*values: Array) -> Array:
        factors = [v.standardised(x) for v, x in zip(variables, values, strict=True)]
        lacking = [z for z, v in zip(factors, variables, strict=True) if not v.fitted]
        return np.array([factors[0] * factors[-1], *lacking])

    name = f"{first.name}^2" if first is second else f"{first.name}*{second.name}"
    return Term(name, "product", variables, transform)


def quadrants(first: Variable, second: Variable) -> Term:
    def transform(x: Array, y: Array) -> Array:
        above = x > first.middle, y > second.middle
        return np.array([above[0] & above[1], *above], dtype=np.float64)

    name = f"({first.name}>{first.middle:.3g})*({second.name}>{second.middle:.3g})"
    return Term(name, "quadrants", (first, second), transform)


def bends(variable: Variable, edge: int, slopes: Array) -> Iterator[Term]:
    """The ways that one variable may bend, given the edge where a step would help most."""
    name = variable.name
    alone = (variable,)
    if len(variable.edges) == 1:
        return
    cut = _sharpest_cut(variable, edge, slopes)
    yield Term(f"{name}>{cut:.4g}", ("step", cut), alone, lambda x: 1.0 * (x > cut)[None])
    yield product(variable, variable)
    if variable.few_valued:
        return
    places = np.linspace(0, len(variable.edges) - 1, 7)[1:-1].astype(int)
    knots = variable.edges[places, None].astype(np.float64)

    def spline(x: Array) -> Array:
        return np.vstack([x - knots[2], np.abs(x - knots)])

    yield Term(f"{name} as a spline", "spline", alone, spline)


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
