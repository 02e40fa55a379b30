"""A behavior model of each kind, together with what testing it against the log finds."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.episodes import Episodes, countable
from ris_lightning.estimators.diagnostics import diagnose
from ris_lightning.models.behavior import families
from ris_lightning.models.behavior.choice import anchored_model, default_fit, plain_model
from ris_lightning.models.behavior.counts import CountModel
from ris_lightning.models.behavior.design import Design, PlainDesigner, RegressionFit
from ris_lightning.models.behavior.hurdle import (
    HurdleFit,
    HurdleModel,
    has_mass_at_zero,
    is_given,
    whether_given,
)
from ris_lightning.models.behavior.mixture import EpisodeMixture, MixtureModel
from ris_lightning.models.behavior.regression import RegressionModel, solve
from ris_lightning.models.behavior.selection.base import Selection
from ris_lightning.models.behavior.selection.counts import select_splits
from ris_lightning.models.behavior.selection.families import shrunken_start
from ris_lightning.models.behavior.selection.regression import grown, select_terms
from ris_lightning.models.behavior.selection.score_test import minus_log_p
from ris_lightning.models.behavior.selection.stage import Candidates, penalised_likelihoods
from ris_lightning.models.variables import Variables
from ris_lightning.scores import Scores
from ris_lightning.thresholds import MIN_SAMPLE, PROOF_OF_MISFIT, TERM_SIGNIFICANCE

POWERS = {"logarithm": 0.0, "cube root": 1 / 3}
SLOW_TO_TEST = 50_000  # steps
FEW_PARAMETERS = 50
CROWDED_STEPS = 15  # for each parameter. With fewer, the slopes are shrunk
MOST_HESSIAN_WORK = 2e10  # multiplications
Start = Callable[[Design], Design]  # adds what is known of this log alone, such as an offset


def _as_it_is(design: Design) -> Design:
    return design


def select_plain(
    name: str, history: int, variables: Variables, grow: bool, start: Start = _as_it_is
) -> Selection:
    """Counts or a linear fit. If it may not `grow`, what it lacks goes in `further`."""
    episodes = variables.episodes
    model = plain_model(name, episodes, history)
    if isinstance(model, CountModel):
        counts = model.solve(episodes)
        split = select_splits(model, counts, variables)
        return _chosen(Selection(model, counts), split, variables, grow)
    assert isinstance(model.designer, PlainDesigner)
    if grow and has_mass_at_zero(episodes):
        return _select_hurdle(model.designer, history, variables)
    if grow and _is_crowded(model.designer, variables):
        shrunken = _select_shrunken(model.designer, variables, start)
        return shrunken._replace(limits=variables.left_out + shrunken.limits)
    design = start(model.design(episodes))
    fit = model.solve_design(design)
    candidates = _candidates(variables)
    richer = select_terms(model, design, candidates, fit)
    if not episodes.discrete:
        richer = _with_best_power(richer, fit, episodes, candidates, None)
    return _chosen(Selection(model, fit), richer, variables, grow)


def select_default(variables: Variables, history: int = 0) -> Selection:
    """The default fit where there is no anchor."""
    name = default_fit(countable(variables.episodes), has_anchor=False)
    return select_plain(name, history, variables, grow=True)


def _is_crowded(designer: PlainDesigner, variables: Variables) -> bool:
    """Whether a softmax has too many parameters for the log to settle, or to solve for exactly."""
    features = designer.features
    parameters = (len(features.actions) - 1) * (features.width + 1)
    weights = variables.units.step_weights
    if features.history or parameters <= FEW_PARAMETERS:
        return False
    if not variables.observed and not variables.coded:
        return False
    is_unsettled = parameters * CROWDED_STEPS > weights.effective
    return is_unsettled or weights.rows * parameters**2 > MOST_HESSIAN_WORK


def _select_shrunken(designer: PlainDesigner, variables: Variables, start: Start) -> Selection:
    model = RegressionModel(designer.without_features())
    given = [families.lines(variables.observed)] if variables.observed else []
    given += map(families.levels, variables.coded)
    design = start(model.design(variables.episodes))
    candidates = _candidates(variables)
    return grown(shrunken_start(model, design, given, candidates), candidates)


def _select_hurdle(designer: PlainDesigner, history: int, variables: Variables) -> Selection:
    episodes = variables.episodes
    whether = select_default(Variables(whether_given(episodes), variables.units), history)
    given = is_given(episodes)
    model = RegressionModel(replace(designer, filler=float(episodes.actions[given][0, 0])))
    design = model.design(episodes).at(given)
    rows = np.flatnonzero(given)
    at_doses = (variable.at(rows) for variable in variables.numeric)
    varied = [variable for variable in at_doses if len(variable.edges)]
    codes = tuple(variable.at(rows) for variable in variables.possible_codes)
    candidates = Candidates(varied, variables.outcome[rows], variables.units.of_steps(rows), codes)
    fit = model.solve_design(design)
    amount = select_terms(model, design, candidates, fit)
    amount = _with_best_power(amount, fit, episodes, candidates, given)

    def joined(first: Selection, second: Selection) -> Selection:
        assert isinstance(second.model, RegressionModel)
        terms = "a mass at 0", *(f"at 0: {term}" for term in first.terms), *second.terms
        limits = tuple(dict.fromkeys(first.limits + second.limits))
        both = HurdleFit(first.fit, second.fit, given)
        model = HurdleModel(first.model, second.model)
        return Selection(model, both, terms, limits, shrunken=first.shrunken + second.shrunken)

    found = joined(whether, amount)
    if whether.further or amount.further:
        return found._replace(further=joined(whether.further or whether, amount.further or amount))
    return found


def select_anchored(
    target: Scores,
    behavior: Scores | None,
    history: int,
    variables: Variables,
    grow: bool,
    judged_steps: int,
) -> Selection:
    """The weights that matter are those after `judged_steps`."""
    episodes = variables.episodes
    model = anchored_model(episodes, target, behavior, history)
    design = model.design(episodes)
    fit = model.solve_design(design)
    named = _mixed(Selection(model, fit), episodes, target)
    if episodes.steps >= SLOW_TO_TEST:
        log_ratios = target.log_prob - named.fit.log_prob()
        log_ratios = np.where(episodes.times < judged_steps, log_ratios, 0)
        ess = diagnose(episodes.offsets, log_ratios, variables.units.weights).ess
        if ess < MIN_SAMPLE / 2:  # minutes would be spent on weights that cannot be used
            limit = "any term, since the log is long and its weights collapse"
            return named._replace(limits=(limit,))
    richer = select_terms(model, design, _candidates(variables), fit)
    return _chosen(named, _mixed(richer, episodes, target), variables, grow)


def select_correction(chances: Array, variables: Variables) -> Selection:
    """A regression that corrects a classifier's (N, actions) probabilities, for the checks alone.

    It is `further` too if the log asks for it.
    """
    episodes = variables.episodes
    actions = variables.action.values
    logits = np.log(chances)
    features = np.empty((episodes.steps, len(variables.seen)))
    for place, variable in enumerate(variables.seen):
        features[:, place] = variable.standardised(variable.values)
    weights = variables.units.step_weights
    design = Design(
        features,
        targets=actions,
        outputs=chances.shape[1],
        offset=logits,
        directions=logits[..., None],
        weights=weights.given,
    )
    model = RegressionModel(lambda _: design)  # the probabilities exist for this log alone
    better = select_terms(model, design, _candidates(variables), None)
    gain = weights.sum(better.fit.log_prob() - logits[np.arange(episodes.steps), actions])
    gain /= variables.units.design_effect(better.fit.residuals()["mean"].slopes)
    miscalibrated = minus_log_p(2 * gain, better.fit.parameters()) > -math.log(TERM_SIGNIFICANCE)
    further = better if better.terms or miscalibrated else None
    return Selection(better.model, better.fit, (), variables.left_out + better.limits, further)


def _candidates(variables: Variables) -> Candidates:
    codes = tuple(variables.possible_codes)
    return Candidates(variables.numeric, variables.outcome, variables.units, codes)


def _chosen(named: Selection, richer: Selection, variables: Variables, grow: bool) -> Selection:
    limits = variables.left_out + richer.limits
    if grow:
        return richer._replace(limits=limits)
    return named._replace(limits=limits, further=richer if richer.terms else None)


def _mixed(selection: Selection, episodes: Episodes, target: Scores) -> Selection:
    return selection._replace(
        model=MixtureModel(selection.model, target),
        fit=EpisodeMixture(selection.fit, episodes, target.log_prob),
        further=selection.further and _mixed(selection.further, episodes, target),
    )


def _with_best_power(
    found: Selection,
    plain_fit: RegressionFit,
    episodes: Episodes,
    candidates: Candidates,
    rows: Array | None,
) -> Selection:
    """Positive amounts, such as doses and prices, are often normal on another scale."""
    assert isinstance(found.model, RegressionModel)
    designer = found.model.designer
    assert isinstance(designer, PlainDesigner)
    if not found.terms or designer.amounts(episodes).min() <= 0:
        return found
    designers = {name: designer.with_power(power, episodes) for name, power in POWERS.items()}

    def design(name: str) -> Design:
        return designers[name](episodes) if rows is None else designers[name](episodes).at(rows)

    weights = candidates.units.step_weights
    likelihoods = {name: weights.sum(solve(design(name)).log_prob()) for name in POWERS}
    name = max(likelihoods, key=likelihoods.__getitem__)
    # Far from 0 every power is nearly a line, and would win by chance half of the time.
    if likelihoods[name] < weights.sum(plain_fit.log_prob()) + PROOF_OF_MISFIT:
        return found
    other = select_terms(RegressionModel(designers[name]), design(name), candidates, None)
    other = other._replace(terms=(f"shape: {name}", *other.terms))
    slopes = plain_fit.residuals()["mean"].slopes
    plain, transformed = penalised_likelihoods([found.fit, other.fit], candidates.units, slopes)
    return other if transformed > plain + PROOF_OF_MISFIT else found
