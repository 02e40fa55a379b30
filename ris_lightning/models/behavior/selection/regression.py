"""Growing a regression: test it against every candidate, add the best, and repeat."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ris_lightning.arrays import Array
from ris_lightning.errors import InputError
from ris_lightning.models.behavior.base import BehaviorFit
from ris_lightning.models.behavior.design import Design, RegressionFit
from ris_lightning.models.behavior.least_squares import GaussianFit
from ris_lightning.models.behavior.regression import RegressionModel
from ris_lightning.models.behavior.selection.base import Selection
from ris_lightning.models.behavior.selection.score_test import (
    ScoreTest,
    bonferroni_bar,
    minus_log_p,
    outcome_residuals,
)
from ris_lightning.models.behavior.selection.screening import Screen
from ris_lightning.models.behavior.shaped import ShapedFit
from ris_lightning.models.behavior.terms import Term
from ris_lightning.models.variables import Variable
from ris_lightning.units import Units

MOST_TERMS = 12
SPARE_TERMS = 3  # tried beyond those, to see whether they would matter
MOST_COMPONENTS = 4
FEWEST_STEPS_A_PARAMETER = 8


class Candidates(NamedTuple):
    """What a search draws on."""

    variables: list[Variable]
    outcome: Array  # (N,) a term that predicts it needs less evidence
    units: Units


class _Stage(NamedTuple):
    model: RegressionModel
    plain: Design  # with no terms
    columns: tuple[Array, ...]  # of each term
    fit: RegressionFit

    def changed(self, model: RegressionModel, *new_columns: Array) -> "_Stage":
        columns = (*self.columns, *new_columns)
        fit = model.solve_design(model.with_columns(self.plain, columns))
        return _Stage(model, self.plain, columns, fit)

    def selection(self) -> Selection:
        terms = self.model.terms
        names = [t.name if t.part == "mean" else f"{t.part}: {t.name}" for t in terms]
        if self.model.components > 1:
            names.append(f"shape: {self.model.components} normals")
        of_mean = (own for t, own in zip(terms, self.columns, strict=True) if t.part == "mean")
        return Selection(self.model, self.fit, tuple(names), tuple(of_mean))


def penalised_likelihood(fit: BehaviorFit, design_effect: float) -> float:
    """Schwarz's criterion, for choosing between fits of different kinds."""
    log_prob = fit.log_prob()
    return float(log_prob.sum()) / design_effect - fit.parameters() * math.log(len(log_prob)) / 2


def select_terms(
    model: RegressionModel, design: Design, candidates: Candidates, start: RegressionFit | None
) -> Selection:
    """`design` is the model's on the log, and `start` its fit if that is at hand."""
    model = replace(model, excludes=True)
    if start is None or start.separated:
        start = model.solve_design(design)
    kept = last = _Stage(model, design, (), start)
    limits: list[str] = []
    stages = islice(_stages(kept, candidates, limits), MOST_TERMS + SPARE_TERMS)
    for count, last in enumerate(stages, 1):
        if count <= MOST_TERMS:
            kept = last
    further = None if kept is last else last.selection()
    return kept.selection()._replace(limits=tuple(limits), further=further)


def _stages(stage: _Stage, candidates: Candidates, limits: list[str]) -> Iterator[_Stage]:
    """Each richer fit in turn. What could not be tested is added to `limits`."""
    variables = list(candidates.variables)
    paired = Screen(variables, stage.plain.outputs).most_paired if variables else 0
    if len(variables) > paired:
        limits.append(f"products among all but {paired} of the {len(variables)} variables")
    while stage.fit.parameters() * FEWEST_STEPS_A_PARAMETER <= stage.plain.targets.size:
        term = _best_term(stage, candidates._replace(variables=variables))
        try:
            richer = _with_term(stage, term) if term else _with_shape(stage, candidates.units)
        except InputError:  # the term fixes the action exactly, so it leaves no density
            limits.append("a term that predicts the action exactly")
            return
        if richer is None:
            return
        stage = richer
        if term and term.form != "linear":
            variables += _as_variable(term, stage.columns[-1][0])
        yield stage
    limits.append("further terms, since the log has too few steps for them")


def _with_term(stage: _Stage, term: Term) -> _Stage:
    return stage.changed(replace(stage.model, terms=(*stage.model.terms, term)), term.columns())


def _as_variable(term: Term, values: Array) -> list[Variable]:
    """So that a term can interact with the others."""
    variable = Variable(
        f"({term.name})",
        values,
        read=lambda episodes: term.columns_in(episodes)[0],
        sample=term.variables[0].sample,
        fitted=term.part == "mean",
        handicap=term.handicap,
    )
    return [variable] if len(variable.edges) else []


def _best_term(stage: _Stage, candidates: Candidates) -> Term | None:
    has_one_action = stage.plain.discrete and stage.plain.outputs == 1
    if has_one_action or not candidates.variables:
        return None
    parts = stage.fit.residuals()
    screen = Screen(candidates.variables, stage.plain.outputs)
    unexplained = outcome_residuals(candidates.outcome, parts["mean"])
    tried = {term.identity for term in stage.model.terms}
    merits: list[tuple[float, Term]] = []
    for part, residuals in parts.items():
        # The spread's terms are weighed against the actions alone.
        outcome = unexplained if part == "mean" else np.zeros_like(unexplained)
        test = ScoreTest(residuals, outcome, candidates.units)
        for finalist in screen.finalists(residuals, outcome):
            term = finalist._replace(part=part)
            if term.identity not in tried:
                tried.add(term.identity)
                merit = test.statistics(term.columns()).merit(screen.candidates * term.handicap)
                # A wrong mean shows in the spread too, but seldom the other way about.
                merits.append((merit if part == "mean" else merit / 2, term))
    most = max((merit for merit, _ in merits), default=0)
    # Terms that span the same columns tie, and rounding must not choose among them.
    return next((term for merit, term in merits if merit > most * (1 - 1e-6) > 0), None)


def _with_shape(stage: _Stage, units: Units) -> _Stage | None:
    """One more normal in the noise, if its histogram asks for one and the likelihood agrees."""
    fit = stage.fit
    model = stage.model
    if not isinstance(fit, GaussianFit | ShapedFit) or model.components == MOST_COMPONENTS:
        return None
    design_effect = units.design_effect(fit.normal_scores)
    tests = _normality_tests(fit.normal_scores)
    evidence = max(minus_log_p(statistic / design_effect, freedom) for statistic, freedom in tests)
    if evidence < bonferroni_bar(10):  # a mixture is slow to fit, so the bar is that of a search
        return None
    richer = stage.changed(replace(model, components=model.components + 1))
    scores = [penalised_likelihood(each, design_effect) for each in (fit, richer.fit)]
    return richer if scores[1] > scores[0] else None


def _normality_tests(scores: Array) -> Iterator[tuple[float, int]]:
    """χ² and its degrees of freedom, for (d, N) scores: Pearson's, and Jarque and Bera's."""
    dimensions, steps = scores.shape
    edges = np.array([-2.5, -2, -1.5, -1, -0.6, -0.2, 0.2, 0.6, 1, 1.5, 2, 2.5])
    expected = np.diff(ndtr(edges), prepend=0, append=1) * steps
    counts = [np.bincount(np.searchsorted(edges, z), minlength=len(expected)) for z in scores]
    yield ((counts - expected) ** 2 / expected).sum(), len(edges) * dimensions
    squares = scores * scores
    skewness = (scores * (squares - 3)).sum(axis=1)
    kurtosis = (squares * (squares - 6) + 3).sum(axis=1)
    yield (skewness**2 / 6 + kurtosis**2 / 24).sum() / steps, 2 * dimensions
