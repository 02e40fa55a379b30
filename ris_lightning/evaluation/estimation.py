"""Every estimator under one set of weights, with what is known of its error."""

import math
from dataclasses import replace

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.episodes import with_columns
from ris_lightning.estimators.contributions import earnings, linearise
from ris_lightning.estimators.importance import Outcomes
from ris_lightning.estimators.resampling import Draws, resample_fixed, resample_refitting
from ris_lightning.estimators.sums import DOUBLY_ROBUST_ESTIMATORS, WHOLE_EPISODE_ESTIMATORS
from ris_lightning.estimators.uncertain import Sampling, Uncertain
from ris_lightning.evaluation.weighting import Weighting
from ris_lightning.models.behavior.mixture import EpisodeMixture
from ris_lightning.tallies import Extremes

KEPT_CELLS = 8e6  # resamples × steps; up to this, the refits are kept for other targets
UNSEEN_EVENTS = -math.log(0.025)  # the most that are expected, at 97.5%, when none occurred
ERROR_CORRELATION = 0.5  # of a shrunken behavior fit and a Q function, tuned on random worlds
WIDENING_FOR_MISSED_TERMS = 1.15  # tuned on random worlds
Estimates = dict[str, dict[str, Uncertain]]  # by weights, and then by estimator


def estimates_under(outcomes: Outcomes, weighting: Weighting) -> dict[str, Uncertain]:
    sampling = weighting.ratios.context.sampling
    counted = Extremes.of(outcomes.returns[np.isfinite(weighting.judged.logs)])
    below, above = slack_if_constant(counted, weighting.judged.diagnostics.ess, sampling)
    bias_without_q, bias_with_q = _bias_from_shrinkage(outcomes, weighting)
    widening = WIDENING_FOR_MISSED_TERMS if _may_miss_terms(weighting) else 1.0
    found = {}
    for name, own in linearise(outcomes, weighting.log_ratios, weighting.explained).items():
        weights = weighting.whole if name in WHOLE_EPISODE_ESTIMATORS else weighting.judged
        bias = bias_with_q if name in DOUBLY_ROBUST_ESTIMATORS else bias_without_q
        slack = below + bias, above + bias
        found[name] = Uncertain(*own, weights.diagnostics.ess, slack=slack, widening=widening)
    return found


def _may_miss_terms(weighting: Weighting) -> bool:
    """Whether we chose the fit's form, among endless functions of the features.

    Terms too slight for either model to find leave a bias, which nothing in the log predicts.
    """
    context = weighting.ratios.context
    is_ours = weighting.fit is not None and context.settings.fit is None
    return (is_ours or context.has_unseen_rewards) and context.episodes.observations is not None


def _bias_from_shrinkage(outcomes: Outcomes, weighting: Weighting) -> tuple[float, float]:
    """Without a Q function, and with one.

    The bias is the product of the errors of the two models. Where the log can settle its families
    only in part, each error is about √(parameters / episodes), and the two are often alike.
    """
    selection = None if weighting.behavior is None else weighting.behavior.selection
    if selection is None or not selection.shrunken or weighting.judged.collapsed:
        return 0.0, 0.0
    units = weighting.ratios.context.units
    ratios = units.step_weights.times(np.exp(weighting.log_ratios - weighting.log_ratios.max()))

    def bias(earned: Array) -> float:
        deviations = earned - np.average(earned, weights=ratios)
        spread = math.sqrt(np.average(deviations**2, weights=ratios))
        return ERROR_CORRELATION * spread * selection.shrunken / units.weights.effective

    biases = [bias(earned) for _, earned, _ in earnings(outcomes)]
    return biases[0], biases[-1]


def slack_if_constant(returns: Extremes, ess: float, sampling: Sampling) -> tuple[float, float]:
    """Returns that never vary show no error, but a few episodes might have gone otherwise.

    `returns` are those of the episodes that have any weight.
    """
    if returns.least != returns.most:
        return 0.0, 0.0
    share = UNSEEN_EVENTS / (ess + UNSEEN_EVENTS)
    below, above = (abs(bound - returns.least) for bound in sampling.bounds)
    return (
        share * (below if below < math.inf else sampling.scale),
        share * (above if above < math.inf else sampling.scale),
    )


def with_draws(
    found: dict[str, Uncertain], outcomes: Outcomes, weighting: Weighting, resamples: int
) -> dict[str, Uncertain]:
    """The same estimates, each with its value in every resample."""
    if resamples == 0 or weighting.judged.diagnostics.ess == 0:
        return found
    draws = _draws(outcomes, weighting, resamples)
    return {name: replace(each, draws=draws[name]) for name, each in found.items()}


def _draws(outcomes: Outcomes, weighting: Weighting, resamples: int) -> Draws:
    ratios = weighting.ratios
    fit = weighting.fit
    units = ratios.context.units
    if fit is None or weighting.behavior is None:
        return resample_fixed(outcomes, weighting.log_ratios, units, resamples)
    follows_target = isinstance(fit, EpisodeMixture) or ratios.copies is not None
    if follows_target or resamples * outcomes.episodes.steps > KEPT_CELLS:
        return resample_refitting(
            outcomes, lambda counts: ratios.under(fit.log_prob(counts)), units, resamples
        )
    return weighting.behavior.refits.draws(outcomes, weighting.log_ratios)


def weighted_advantage(outcomes: Outcomes, weighting: Weighting) -> Uncertain:
    """`wpdis`, with q − v in place of each reward."""
    episodes = outcomes.episodes
    assert episodes.q is not None and episodes.v is not None
    advantages = with_columns(episodes, rewards=episodes.q - episodes.v, q=None, v=None)
    found = linearise(
        Outcomes(advantages, outcomes.gamma), weighting.log_ratios, weighting.explained
    )
    return Uncertain(*found["wpdis"], weighting.judged.diagnostics.ess)
