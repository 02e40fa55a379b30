"""Every estimator under one set of weights, with what is known of its error."""

import math
from dataclasses import replace

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.episodes import with_columns
from ris_lightning.estimators.contributions import linearise
from ris_lightning.estimators.diagnostics import EpisodeWeights
from ris_lightning.estimators.importance import Outcomes
from ris_lightning.estimators.resampling import Draws, resample_fixed, resample_refitting
from ris_lightning.estimators.sums import WHOLE_EPISODE_ESTIMATORS
from ris_lightning.estimators.uncertain import Sampling, Uncertain
from ris_lightning.evaluation.weighting import Weighting
from ris_lightning.models.behavior.mixture import EpisodeMixture

KEPT_CELLS = 8e6  # resamples × steps; up to this, the refits are kept for other targets
UNSEEN_EVENTS = -math.log(0.025)  # the most that are expected, at 97.5%, when none occurred
Estimates = dict[str, dict[str, Uncertain]]  # by weights, and then by estimator


def estimates_under(outcomes: Outcomes, weighting: Weighting) -> dict[str, Uncertain]:
    sampling = weighting.ratios.context.sampling
    slack = _slack_if_constant(outcomes.returns, weighting.judged, sampling)
    found = {}
    for name, own in linearise(outcomes, weighting.log_ratios, weighting.explained).items():
        weights = weighting.whole if name in WHOLE_EPISODE_ESTIMATORS else weighting.judged
        found[name] = Uncertain(own.value, own.influence, weights.diagnostics.ess, slack=slack)
    return found


def _slack_if_constant(
    returns: Array, weights: EpisodeWeights, sampling: Sampling
) -> tuple[float, float]:
    """Returns that never vary show no error, but a few episodes might have gone otherwise."""
    returns = returns[np.isfinite(weights.logs)]
    if not len(returns) or np.ptp(returns) > 0:
        return 0.0, 0.0
    share = UNSEEN_EVENTS / (weights.diagnostics.ess + UNSEEN_EVENTS)
    below, above = (abs(bound - float(returns[0])) for bound in sampling.bounds)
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
