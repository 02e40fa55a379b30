"""Growing a regression: test it against every candidate, add the best, and repeat."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.errors import InputError
from ris_lightning.models.behavior.design import Design, RegressionFit
from ris_lightning.models.behavior.regression import RegressionModel
from ris_lightning.models.behavior.selection.base import Selection
from ris_lightning.models.behavior.selection.families import with_families
from ris_lightning.models.behavior.selection.floor import may_explore
from ris_lightning.models.behavior.selection.score_test import (
    ScoreTest,
    outcome_residuals,
)
from ris_lightning.models.behavior.selection.screening import Screen
from ris_lightning.models.behavior.selection.shape import with_shape
from ris_lightning.models.behavior.selection.stage import Candidates, Stage, penalised_likelihoods
from ris_lightning.models.behavior.terms import Term
from ris_lightning.models.binned import Variable

MOST_TERMS = 12
SPARE_TERMS = 3  # tried beyond those, to see whether they would matter
FEWEST_STEPS_A_PARAMETER = 8
MOST_SEARCHED_ACTIONS = 24  # a single term costs a parameter for each


def select_terms(
    model: RegressionModel, design: Design, candidates: Candidates, start: RegressionFit | None
) -> Selection:
    """`design` is the designer's on the log, and `start` the model's fit if that is at hand."""
    model = replace(model, excludes=True)
    if start is None or start.separated:
        start = model.solve_design(design)
    return grown(Stage(model, design, start), candidates)


def grown(stage: Stage, candidates: Candidates) -> Selection:
    """A missing floor and missing terms mimic each other, so a floor gets a search of its own."""
    units = candidates.units
    found = _Search(candidates).run(stage)
    stages = [stage] if found.stage is stage else [stage, found.stage]
    if not any(may_explore(each, units) for each in stages):
        return found.selection
    floored = _Search(candidates).run(stage.changed(replace(stage.model, explores=True)))
    slopes = stage.fit.residuals()["mean"].slopes
    plain, exploring = penalised_likelihoods([found.stage.fit, floored.stage.fit], units, slopes)
    return floored.selection if exploring > plain else found.selection


class _Found(NamedTuple):
    stage: Stage
    selection: Selection


class _Search:
    def __init__(self, candidates: Candidates) -> None:
        self.candidates = candidates._replace(variables=list(candidates.variables))
        self.limits: list[str] = []  # what could not be tested

    def run(self, stage: Stage) -> _Found:
        """Single terms come first, since a family's shrinkage would blur a sharp one."""
        stage = self._with_terms(stage, MOST_TERMS)
        if (richer := with_families(stage, self.candidates, self.limits)) is not None:
            stage = self._with_terms(richer, MOST_TERMS)
        further = stage
        if len(stage.model.terms) == MOST_TERMS:
            further = self._with_terms(stage, MOST_TERMS + SPARE_TERMS)
        selection = stage.selection()._replace(
            limits=tuple(dict.fromkeys(self.limits)),
            further=None if further is stage else further.selection(),
        )
        return _Found(stage, selection)

    def _with_terms(self, stage: Stage, most: int) -> Stage:
        units = self.candidates.units
        while self._has_room(stage):
            term = _best_term(stage, self.candidates) if len(stage.model.terms) < most else None
            try:
                richer = self._with_term(stage, term) if term else with_shape(stage, units)
            except InputError:  # the term fixes the action exactly, so it leaves no density
                self.limits.append("a term that predicts the action exactly")
                return stage
            if richer is None:
                return stage
            stage = richer
        return stage

    def _has_room(self, stage: Stage) -> bool:
        plain = stage.plain
        variables = self.candidates.variables
        if plain.discrete and plain.outputs > MOST_SEARCHED_ACTIONS:
            self.limits.append("single terms, since there are too many actions for them")
            return False
        weights = self.candidates.units.step_weights
        numbers = weights.effective * (1 if plain.discrete else plain.outputs)
        if stage.fit.parameters() * FEWEST_STEPS_A_PARAMETER > numbers:
            self.limits.append("further terms, since the log has too few steps for them")
            return False
        paired = Screen(variables, plain.outputs, weights).most_paired if variables else 0
        if len(variables) > paired and not stage.model.terms:
            self.limits.append(f"products among all but {paired} of the {len(variables)} variables")
        return True

    def _with_term(self, stage: Stage, term: Term) -> Stage:
        stage = stage.changed(replace(stage.model, terms=(*stage.model.terms, term)))
        if term.form != "linear":
            self.candidates.variables.extend(_as_variable(term, stage.columns[-1][0]))
        return stage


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


def _best_term(stage: Stage, candidates: Candidates) -> Term | None:
    if stage.plain.has_one_action or not candidates.variables:
        return None
    parts = stage.fit.residuals()
    weights = candidates.units.step_weights
    screen = Screen(candidates.variables, stage.plain.outputs, weights)
    unexplained = outcome_residuals(candidates.outcome, parts["mean"], weights)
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
