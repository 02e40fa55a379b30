"""The passes that estimate. Influences need the log's sums, so the first may have to find those."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from ris_lightning.evaluation.batches.refitting import Passes
from ris_lightning.evaluation.batches.tallying import (
    Expansion,
    Question,
    QuestionTally,
    Recipe,
    tallies_of,
)
from ris_lightning.evaluation.batches.views import View
from ris_lightning.models.refits.base import Refit
from ris_lightning.models.refits.newton import NewtonRefit

# A sample with so many effective episodes gives sums that leave a standard error right to 1%.
AMPLE_SAMPLE = 10_000
STEPS_A_COEFFICIENT = 100  # and with so many steps, the same for the regression on the scores
FAIR_SAMPLE = 100  # with fewer, its sums are not even a start


def estimated(
    passes: Passes, recipes: Mapping[Question, Recipe]
) -> dict[Question, tuple[Recipe, QuestionTally]]:
    recipes = dict(recipes)
    left = dict.fromkeys(recipes, 3)  # passes: for the sums, the moments and the influences
    for segment, view in passes.sample_views().items():
        for question in (each for each in recipes if each.segment == segment):
            recipes[question], left[question] = _from_the_sample(view, question, recipes[question])

    found = {}
    while left:
        active = {question: recipes[question] for question in left}
        label = "Estimating" if max(left.values()) == 1 else "Summing the weights"
        totals = passes.total(label, partial(tallies_of, active), {q.segment for q in active})
        for question, tally in totals.items():
            left[question] -= 1
            if left[question]:
                recipes[question] = _expanded_at(tally, recipes[question], {})
            else:
                found[question] = recipes[question], tally
                del left[question]
    return found


def _from_the_sample(view: View, question: Question, recipe: Recipe) -> tuple[Recipe, int]:
    """The recipe, expanded at the sample's sums; and how many passes it then needs."""
    tally = tallies_of({question: recipe}, view)[question]
    weights = (own.weights.get("judged", own.weights["whole"]) for own in tally.diagnoses.values())
    ess = min(
        float(np.exp(2 * own.log_sums[0] - own.log_sums[1])) if own.positive else 0
        for own in weights
    )
    refits = recipe.refits("ris")
    # Counts are cheap, and exact if the sums are.
    if ess < FAIR_SAMPLE or not all(isinstance(refit, NewtonRefit) for refit in refits):
        return recipe, 3
    parameters = sum(refit.parameters for refit in refits)
    if ess >= AMPLE_SAMPLE and view.episodes.steps >= STEPS_A_COEFFICIENT * parameters:
        return _expanded_at(tally, recipe, {r: r.applied(view).tally() for r in refits}), 1
    sums = {
        name: Expansion(own.sums.widened(recipe.longest), [])
        for name, own in tally.estimations.items()
    }
    return replace(recipe, expansions=sums), 2


def _expanded_at(tally: QuestionTally, recipe: Recipe, of_sample: Mapping[Refit, object]) -> Recipe:
    """`of_sample` has each refit's own tally, if these are the sample's sums."""
    expansions = {}
    for weights, own in tally.estimations.items():
        pairs = zip(recipe.refits(weights), own.moments, strict=True)
        coefficients = [
            refit.coefficients(np.nan_to_num(moments[:-2]), of_sample.get(refit))
            for refit, moments in pairs
        ]
        expansions[weights] = Expansion(own.sums.widened(recipe.longest), coefficients)
    return replace(recipe, expansions=expansions)
