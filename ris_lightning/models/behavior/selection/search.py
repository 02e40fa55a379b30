"""A behavior model of each kind, together with what testing it against the log finds."""

import math
from dataclasses import replace

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.episodes import Episodes
from ris_lightning.estimators.diagnostics import diagnose
from ris_lightning.models.behavior.choice import anchored_model, plain_model
from ris_lightning.models.behavior.counts import CountModel
from ris_lightning.models.behavior.design import Design, PlainDesigner, RegressionFit
from ris_lightning.models.behavior.mixture import EpisodeMixture, MixtureModel
from ris_lightning.models.behavior.regression import RegressionModel, solve
from ris_lightning.models.behavior.selection.base import Selection
from ris_lightning.models.behavior.selection.counts import select_splits
from ris_lightning.models.behavior.selection.regression import (
    Candidates,
    penalised_likelihood,
    select_terms,
)
from ris_lightning.models.behavior.selection.score_test import minus_log_p
from ris_lightning.models.variables import Variables
from ris_lightning.scores import Scores
from ris_lightning.thresholds import MIN_SAMPLE, PROOF_OF_MISFIT, TERM_SIGNIFICANCE

POWERS = {"logarithm": 0.0, "cube root": 1 / 3}
SLOW_TO_TEST = 50_000  # steps


def select_plain(name: str, history: int, variables: Variables, grow: bool) -> Selection:
    """Counts or a linear fit. If it may not `grow`, what it lacks goes in `further`."""
    episodes = variables.episodes
    model = plain_model(name, episodes, history)
    if isinstance(model, CountModel):
        counts = model.solve(episodes)
        grown = select_splits(model, counts, variables)
        return _chosen(Selection(model, counts), grown, variables, grow)
    design = model.design(episodes)
    fit = model.solve_design(design)
    grown = select_terms(model, design, _candidates(variables), fit)
    if grown.terms and not episodes.discrete and episodes.actions.min() > 0:
        grown = _with_best_power(grown, model, fit, variables)
    return _chosen(Selection(model, fit), grown, variables, grow)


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
        ess = diagnose(episodes.offsets, np.where(episodes.times < judged_steps, log_ratios, 0)).ess
        if ess < MIN_SAMPLE / 2:  # minutes would be spent on weights that cannot be used
            limit = "any term, since the log is long and its weights collapse"
            return named._replace(limits=(limit,))
    grown = select_terms(model, design, _candidates(variables), fit)
    return _chosen(named, _mixed(grown, episodes, target), variables, grow)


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
    design = Design(features, actions, chances.shape[1], logits, logits[..., None])
    model = RegressionModel(lambda _: design)  # the probabilities exist for this log alone
    better = select_terms(model, design, _candidates(variables), None)
    gain = float((better.fit.log_prob() - logits[np.arange(episodes.steps), actions]).sum())
    gain /= variables.units.design_effect(better.fit.residuals()["mean"].slopes)
    miscalibrated = minus_log_p(2 * gain, better.fit.parameters()) > -math.log(TERM_SIGNIFICANCE)
    further = better if better.terms or miscalibrated else None
    return Selection(better.model, better.fit, (), (), variables.left_out + better.limits, further)


def _candidates(variables: Variables) -> Candidates:
    return Candidates(variables.numeric, variables.outcome, variables.units)


def _chosen(named: Selection, grown: Selection, variables: Variables, grow: bool) -> Selection:
    limits = variables.left_out + grown.limits
    if grow:
        return grown._replace(limits=limits)
    return named._replace(limits=limits, further=grown if grown.terms else None)


def _mixed(selection: Selection, episodes: Episodes, target: Scores) -> Selection:
    return selection._replace(
        model=MixtureModel(selection.model, target),
        fit=EpisodeMixture(selection.fit, episodes, target.log_prob),
        further=selection.further and _mixed(selection.further, episodes, target),
    )


def _with_best_power(
    grown: Selection, model: RegressionModel, plain_fit: RegressionFit, variables: Variables
) -> Selection:
    """Positive amounts, such as doses and prices, are often normal on another scale."""
    episodes = variables.episodes
    assert isinstance(model.designer, PlainDesigner)
    designers = {name: model.designer.with_power(p, episodes) for name, p in POWERS.items()}
    likelihoods = {name: solve(own(episodes)).log_prob().sum() for name, own in designers.items()}
    name = max(likelihoods, key=likelihoods.__getitem__)
    # Far from 0 every power is nearly a line, and would win by chance half of the time.
    if likelihoods[name] < plain_fit.log_prob().sum() + PROOF_OF_MISFIT:
        return grown
    model = replace(model, designer=designers[name])
    other = select_terms(model, model.design(episodes), _candidates(variables), None)
    other = other._replace(terms=(f"shape: {name}", *other.terms))
    design_effect = variables.units.design_effect(plain_fit.residuals()["mean"].slopes)
    plain, transformed = (penalised_likelihood(each.fit, design_effect) for each in (grown, other))
    return other if transformed > plain + PROOF_OF_MISFIT else grown
