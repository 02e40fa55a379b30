"""The passes that estimate. Influences need the log's sums, so others may have to find those."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ris_lightning.evaluation.batches.recipes import Expansion, Question, Recipe
from ris_lightning.evaluation.batches.refitting import Passes
from ris_lightning.evaluation.batches.tallying import QuestionTally, tallies_of
from ris_lightning.evaluation.batches.views import View
from ris_lightning.models.refits.base import Refit
from ris_lightning.models.refits.newton import NewtonRefit

# A sample with so many effective episodes gives sums that leave a standard error right to 1%.
AMPLE_SAMPLE = 10_000
STEPS_A_COEFFICIENT = 100  # and with so many steps, the same for the regression on the scores
FAIR_SAMPLE = 100  # with fewer, its sums are not even a start
SAFETY = 10  # a pass that reads only a share of the log takes so many times an ample sample


class _Start(NamedTuple):
    recipe: Recipe
    passes: int  # that must come before the last: for the sums, and for the moments
    growth: float = math.inf  # how many times the sample's rows they need


def estimated(
    passes: Passes, recipes: Mapping[Question, Recipe]
) -> dict[Question, tuple[Recipe, QuestionTally]]:
    starts = {
        question: _from_the_sample(view, question, recipe)
        for segment, view in passes.sample_views().items()
        for question, recipe in recipes.items()
        if question.segment == segment
    }
    recipes = dict(recipes) | {question: own.recipe for question, own in starts.items()}
    starts = {question: _Start(recipe, 2) for question, recipe in recipes.items()} | starts

    def totals(label: str, questions: Iterable[Question], share: float) -> dict[Any, Any]:
        own = {question: recipes[question] for question in questions}
        return passes.thinned(share).total(
            label, partial(tallies_of, own), {q.segment for q in own}
        )

    for left in (2, 1):
        if active := {question: own for question, own in starts.items() if own.passes >= left}:
            rows = max(own.growth for own in active.values()) * passes.log.sample.episodes.steps
            share = min(rows / passes.log.rows, 1)
            for question, tally in totals("Summing the weights", active, share).items():
                recipes[question] = _expanded_at(tally, recipes[question], {}, share)
    return {q: (recipes[q], tally) for q, tally in totals("Estimating", recipes, 1).items()}


def _from_the_sample(view: View, question: Question, recipe: Recipe) -> _Start:
    """With the recipe expanded at the sample's sums, if those will do."""
    refits = recipe.refits("ris")
    if not all(isinstance(refit, NewtonRefit) for refit in refits):
        return _Start(recipe, 2)  # counts are cheap, and exact if the sums are
    tally = tallies_of({question: recipe}, view)[question]
    weights = (own.weights.get("judged", own.weights["whole"]) for own in tally.diagnoses.values())
    ess = min(
        float(np.exp(2 * own.log_sums[0] - own.log_sums[1])) if own.positive else 0
        for own in weights
    )
    if ess < FAIR_SAMPLE:
        return _Start(recipe, 2)
    parameters = sum(refit.parameters for refit in refits)
    growth = max(AMPLE_SAMPLE / ess, STEPS_A_COEFFICIENT * parameters / view.episodes.steps)
    if growth <= 1:
        of_sample = {refit: refit.applied(view).tally() for refit in refits}
        return _Start(_expanded_at(tally, recipe, of_sample), 0)
    sums = {
        name: Expansion(own.sums.widened(recipe.longest), [])
        for name, own in tally.estimations.items()
    }
    return _Start(replace(recipe, expansions=sums), 1, SAFETY * growth)


def _expanded_at(
    tally: QuestionTally, recipe: Recipe, of_sample: Mapping[Refit, object], share: float = 1
) -> Recipe:
    """The tally is of a `share` of the log; or of the sample, with each refit's own tally."""
    expansions = {}
    for weights, own in tally.estimations.items():
        pairs = zip(recipe.refits(weights), own.moments, strict=True)
        coefficients = [
            refit.coefficients(np.nan_to_num(moments[:-2] / share), of_sample.get(refit))
            for refit, moments in pairs
        ]
        expansions[weights] = Expansion(own.sums.widened(recipe.longest), coefficients)
    return replace(recipe, expansions=expansions)
