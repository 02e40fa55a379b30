"""Growing a regression: test it against every candidate, add the best, and repeat."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from ris_lightning.arrays import Array
from ris_lightning.errors import InputError
from ris_lightning.models.behavior.base import RegressionFit
from ris_lightning.models.behavior.design import Design, without_ruled_out
from ris_lightning.models.behavior.least_squares import GaussianFit
from ris_lightning.models.behavior.logistic import LogisticFit
from ris_lightning.models.behavior.selection.base import Mended
from ris_lightning.models.behavior.selection.screening import Screen
from ris_lightning.models.behavior.selection.significance import ORDER_HANDICAP, surprise
from ris_lightning.models.behavior.selection.terms import Tester, outcome_residuals
from ris_lightning.models.behavior.selection.variables import Variable, Variables
from ris_lightning.models.behavior.shaped import ShapedFit

MOST_TERMS, SPARE_TERMS = 12, 3
MOST_COMPONENTS = 4
FEWEST_STEPS_A_PARAMETER = 8
SHAPE_SIGNIFICANCE = 1e-3
SHAPE_EDGES = np.array([-2.5, -2, -1.5, -1, -0.6, -0.2, 0.2, 0.6, 1, 1.5, 2, 2.5])


@dataclass(frozen=True, eq=False)
class _Model:
    design: Design
    added: tuple[tuple[str, str, Array], ...] = ()  # each term's part, name and (k, N) columns
    components: int = 1

    def columns(self, part: str) -> Array:
        own = [columns for where, _, columns in self.added if where == part]
        return np.vstack([np.empty((0, len(self.design.targets))), *own]).T

    @cached_property
    def fit(self) -> RegressionFit:
        design, spread = self.design, self.columns("spread")
        if (mean := self.columns("mean")).size:
            design = replace(design, features=np.hstack([design.features, mean]))
        if design.discrete:
            return LogisticFit(without_ruled_out(design))
        if spread.size or self.components > 1:
            return ShapedFit(design, spread, self.components)
        return GaussianFit(design)

    def mended(self) -> Mended:
        names = [name if part == "mean" else f"{part}: {name}" for part, name, _ in self.added]
        names += [f"shape: {self.components} normals"] * (self.components > 1)
        return Mended(self.fit, tuple(names), self.columns("mean"))


def penalised_likelihood(fit: RegressionFit | Mended) -> float:
    """Schwarz's criterion, for choosing between fits of different kinds."""
    own = fit.fit if isinstance(fit, Mended) else fit
    log_prob = own.log_prob()
    return float(log_prob.sum()) - own.parameters() * math.log(len(log_prob)) / 2


def mend_regression(
    design: Design, variables: Variables, start: RegressionFit | None = None
) -> Mended:
    """`start` is the design's own fit, if that is at hand."""
    model, limits = _Model(design), list[str]()
    if start is not None:
        vars(model)["fit"] = start
    kept = model
    for count, model in enumerate(_growing(kept, variables, limits), 1):
        kept = model if count <= MOST_TERMS else kept
        if count == MOST_TERMS + SPARE_TERMS:
            break
    further = None if kept is model else model.mended()
    return kept.mended()._replace(limits=(*variables.left_out, *limits), further=further)


def _growing(model: _Model, variables: Variables, limits: list[str]) -> Iterator[_Model]:
    known = list(variables.numeric)
    if len(known) > (most := Screen(known, model.design.outputs).most_paired if known else 0):
        limits.append(f"products among all but {most} of the {len(known)} variables")
    while True:
        if model.fit.parameters() * FEWEST_STEPS_A_PARAMETER > model.design.targets.size:
            limits.append("further terms, since the log has too few steps for them")
            return
        try:
            richer = _with_best_term(model, known, variables.outcome) or _with_shape(model)
            if richer is None or richer.fit is None:
                return
        except InputError:  # the term fixes the action exactly, so it leaves no density
            limits.append("a term that predicts the action exactly")
            return
        if richer.added is not model.added:
            part, name, columns = richer.added[-1]
            new = Variable(f"({name})", columns[0], fitted=part == "mean")
            if all(v.name != name for v in known) and len(new.edges):
                known.append(new)  # so that it can interact with the others
        yield (model := richer)


def _with_best_term(model: _Model, known: list[Variable], outcome: Array) -> _Model | None:
    if not known or model.design.outputs == int(model.design.discrete):
        return None
    parts, screen = model.fit.residuals(), Screen(known, model.design.outputs)
    left, best, best_merit = outcome_residuals(outcome, parts), None, 0.0
    for part, residuals in parts.items():
        # The spread's terms are weighed against the actions alone.
        against = left if part == "mean" else np.zeros_like(left)
        tester = Tester(residuals, against)
        tried = {name for where, name, _ in model.added if where == part}
        for term in screen.finalists(residuals, against):
            if term.name not in tried:
                tried.add(term.name)
                columns = term.columns()
                handicap = ORDER_HANDICAP if " order" in term.name else 1
                merit = tester.trial(columns).merit(screen.candidates * handicap)
                # A wrong mean shows in the spread too, but seldom the other way about.
                merit /= 1 if part == "mean" else 2
                if merit > best_merit:
                    best, best_merit = (part, term.name, columns), merit
    return None if best is None else replace(model, added=(*model.added, best))


def _with_shape(model: _Model) -> _Model | None:
    """One more normal in the noise, if its histogram asks for one and the likelihood agrees."""
    fit = model.fit
    if not isinstance(fit, GaussianFit | ShapedFit) or model.components == MOST_COMPONENTS:
        return None
    scores = fit.normal_scores()
    expected = np.diff(ndtr(SHAPE_EDGES), prepend=0, append=1) * scores.shape[1]
    counts = [np.bincount(np.searchsorted(SHAPE_EDGES, z), minlength=len(expected)) for z in scores]
    histogram = surprise(
        ((counts - expected) ** 2 / expected).sum(), expected[1:].size * len(scores)
    )
    squares = scores * scores
    hermite = (scores * (squares - 3)).sum(1) ** 2 / 6 + (squares * (squares - 6) + 3).sum(
        1
    ) ** 2 / 24
    moments = surprise(hermite.sum() / scores.shape[1], 2 * len(scores))
    if max(histogram, moments) < -math.log(SHAPE_SIGNIFICANCE):
        return None
    richer = replace(model, components=model.components + 1)
    return richer if penalised_likelihood(richer.fit) > penalised_likelihood(fit) else None
