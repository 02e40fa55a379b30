"""Testing whole families of terms, by Goeman's score test of whether their variance is 0."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.case_weights import CaseWeights
from ris_lightning.models.behavior import families
from ris_lightning.models.behavior.base import Residuals
from ris_lightning.models.behavior.design import Design
from ris_lightning.models.behavior.families import Family
from ris_lightning.models.behavior.penalised import PenalisedFit
from ris_lightning.models.behavior.regression import RegressionModel
from ris_lightning.models.behavior.selection.score_test import (
    bonferroni_bar,
    minus_log_p,
    weighted_gram,
)
from ris_lightning.models.behavior.selection.stage import Candidates, Stage
from ris_lightning.thresholds import SHORT_EPISODE
from ris_lightning.units import SUMMARY_STEPS

# A prior this much wider than the likeliest leaves less bias, and RIS cancels most of the noise.
UNDERSMOOTHING = 2.0
LEAST_VARIANCE_OF_A_FAMILY = 1e-8
MOST_FAMILY_CELLS = 1e8
FAMILY_CELL_BYTES = 36  # at the peak of a fit
MOST_FAMILY_WORK = 2e9  # steps × columns × actions


class FamilyEvidence(NamedTuple):
    minus_log_p: float
    variance: float  # of the coefficients, by the method of moments; at least its own error


def with_families(stage: Stage, candidates: Candidates, limits: list[str]) -> Stage | None:
    """With each family that the log asks for. One that it has no room for is added to `limits`."""
    plain = stage.plain
    if plain.has_one_action or np.diff(candidates.units.offsets).max() > SHORT_EPISODE:
        return None
    variables = [variable for variable in candidates.variables if variable.handicap == 1]
    tried = [
        *families.curves(variables, candidates.outcome),
        *map(families.levels, candidates.codes),
    ]
    steps = len(plain.targets)
    residuals = _in_units_of_the_prior(stage.fit.residuals()["mean"], plain)
    design_effect = candidates.units.design_effect(residuals.slopes)
    whole = slice(None), candidates.units.step_weights
    sample = candidates.units.weighted_steps(max(SUMMARY_STEPS, steps // 50))
    wanted = []
    for family in tried:
        rows, weights = whole if family.levels else sample
        found = _evidence(family, residuals, rows, weights, design_effect)
        if found.minus_log_p < bonferroni_bar(len(tried)):
            continue
        if not _is_affordable(family, plain):
            limits.append(f"{family.name} together, which seem to matter but are too many to fit")
        else:
            wanted.append(family._replace(variance=UNDERSMOOTHING * found.variance))
    return _fitted_with(stage, (*stage.model.families, *wanted)) if wanted else None


def _is_affordable(family: Family, plain: Design) -> bool:
    """Only a softmax keeps levels as codes."""
    columns = family.values(slice(1)).size if plain.discrete or not family.levels else family.levels
    cells = len(plain.targets) * columns
    work = cells * (plain.outputs if plain.discrete else columns / 20)
    return cells <= MOST_FAMILY_CELLS and work <= MOST_FAMILY_WORK


def _in_units_of_the_prior(residuals: Residuals, plain: Design) -> Residuals:
    slopes = residuals.slopes
    if not plain.discrete:
        deviations = [[plain.case_weights.deviation(own)] for own in slopes]
        return residuals._replace(slopes=slopes / deviations)
    if plain.outputs == 2:  # each action has coefficients of its own
        return residuals._replace(slopes=np.vstack([slopes, -slopes]))
    return residuals


def shrunken_start(
    model: RegressionModel, design: Design, given: list[Family], candidates: Candidates
) -> Stage:
    """A fit that has these families whether or not they pass a test."""
    held = tuple(family._replace(variance=LEAST_VARIANCE_OF_A_FAMILY) for family in given)
    model = replace(model, families=held)
    members = tuple(family.values() for family in given)
    fit = model.solve_design(model.with_columns(design, (), members))
    residuals = _in_units_of_the_prior(fit.residuals()["mean"], design)
    design_effect = candidates.units.design_effect(residuals.slopes)
    weights = candidates.units.step_weights
    widened = []
    for family in given:
        found = _evidence(family, residuals, slice(None), weights, design_effect)
        widened.append(family._replace(variance=UNDERSMOOTHING * found.variance))
    return _fitted_with(Stage(model, design, fit, (), members), tuple(widened))


def _fitted_with(stage: Stage, chosen: tuple[Family, ...]) -> Stage:
    """In a softmax, moments understate a large variance, so it grows until the fit agrees."""
    for _ in range(3):
        stage = stage.changed(replace(stage.model, families=chosen))
        if not isinstance(stage.fit, PenalisedFit):
            break
        likeliest = [stage.fit.likeliest_variance(place) for place in range(len(chosen))]
        pairs = list(zip(chosen, likeliest, strict=True))
        if all(variance <= family.variance for family, variance in pairs):
            break
        chosen = tuple(f._replace(variance=max(f.variance, UNDERSMOOTHING * v)) for f, v in pairs)
    return stage


def _evidence(
    family: Family,
    residuals: Residuals,
    rows: Array | slice,
    cases: CaseWeights,
    design_effect: float,
) -> FamilyEvidence:
    """The scores U have covariance V = G ⊗ C, so E |U|² = tr V + variance × tr V²."""
    plain_slopes = residuals.slopes[:, rows]
    slopes = cases.times(plain_slopes)
    weights = np.einsum("an,an->n", slopes, plain_slopes)
    values = family.values(rows)
    if family.levels:
        scores = np.array([np.bincount(values + 1, own) for own in slopes])
        gram = np.bincount(values + 1, weights)
        trace = float(gram.sum())
    else:
        columns = _residualised(values.T, residuals.basis[:, rows].astype(values.dtype), weights)
        scores = columns @ slopes.T.astype(values.dtype)
        gram = weighted_gram(columns, weights)
        trace = float(np.trace(gram))
    if trace <= 1e-6 * weights.sum():  # the fit can express the family already
        return FamilyEvidence(0.0, LEAST_VARIANCE_OF_A_FAMILY)
    between_actions = slopes @ plain_slopes.T / weights.sum()
    squares = float(np.square(gram).sum() * np.square(between_actions).sum())
    statistic = float(np.square(scores, dtype=np.float64).sum()) / design_effect
    evidence = minus_log_p(statistic * trace / squares, trace**2 / squares)  # by Satterthwaite
    variance = max(statistic - trace, math.sqrt(2 * squares)) * design_effect / squares
    return FamilyEvidence(float(evidence), variance)


def _residualised(columns: Array, basis: Array, weights: Array) -> Array:
    """(k, n) columns, less their weighted regression on the (p, n) basis."""
    inverse = np.linalg.pinv(weighted_gram(basis, weights), 1e-6, hermitian=True)
    projection = columns @ (basis * weights.astype(basis.dtype)).T @ inverse
    return columns - projection.astype(basis.dtype) @ basis
