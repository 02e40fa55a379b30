"""Every estimator under one set of weights, with what is known of its error."""

import math
from dataclasses import replace

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.checks.base import Setting, Weighting
from ris_lightning.episodes import Episodes, cut_steps
from ris_lightning.errors import require
from ris_lightning.estimators.contributions import linearise
from ris_lightning.estimators.importance import Outcomes
from ris_lightning.estimators.resampling import (
    Refits,
    resample_fixed,
    resample_refitting,
)
from ris_lightning.estimators.uncertain import UNBOUNDED, Sampling, Uncertain
from ris_lightning.estimators.weights import episode_log_weights
from ris_lightning.evaluation.settings import Settings
from ris_lightning.models.behavior.base import BehaviorFit
from ris_lightning.models.behavior.counts import CountFit
from ris_lightning.models.behavior.mixture import EpisodeMixture
from ris_lightning.models.dropout import Dropout
from ris_lightning.models.values.baseline import with_baseline
from ris_lightning.units import Units

# By default, as many resamples as a few seconds' work allows, within these bounds.
USUAL_RESAMPLES, FEWEST_RESAMPLES, RESAMPLING_BUDGET = 400, 40, 1e8
FEWEST_EPISODES_A_PARAMETER = 20
KEPT_CELLS = 8e6  # resamples × steps; up to this, the refits are kept for other targets
SMALL_LOG = 1_000  # episodes
MOST_COUNTED_STEPS = 20_000
UNSEEN_EVENTS = 3.69  # the most that are expected, with 97.5% confidence, when none occurred


def sampling_of(outcomes: Outcomes, settings: Settings) -> Sampling:
    episodes = outcomes.episodes
    returns = outcomes.returns[~cut_steps(episodes)[episodes.offsets[1:] - 1]]
    returns = returns if len(returns) else outcomes.returns
    least, most = float(returns.min()), float(returns.max())
    bounds, scale = settings.bounds, (most - least) or abs(most) or 1.0
    if bounds is None:
        # A return that is the sum of several steps' clicks is not held to 1.
        once = not np.delete(episodes.rewards, episodes.offsets[1:] - 1).any()
        bounds = (0.0, 1.0) if once and ((returns == 0) | (returns == 1)).all() else UNBOUNDED
    require(
        bounds[0] - 1e-9 * scale <= least and most <= bounds[1] + 1e-9 * scale,
        f"--return-range is {bounds[0]:g} to {bounds[1]:g}, but the log's returns run from "
        f"{least:g} to {most:g}.",
    )
    return Sampling(Units.of(episodes, settings.seed), bounds, scale)


def resample_count(episodes: Episodes, fit: BehaviorFit | None, asked: int | None) -> int:
    """By default, resample only where an estimate is too far from linear in its episodes."""
    if len(episodes) < 2:
        return 0
    if asked is None:
        if fit is None or (episodes.origin and episodes.origin.clusters is not None):
            return 0
        crowded = len(episodes) < min(fit.parameters() * FEWEST_EPISODES_A_PARAMETER, SMALL_LOG)
        counted = isinstance(fit, CountFit) and len(episodes) < episodes.steps <= MOST_COUNTED_STEPS
        affordable = RESAMPLING_BUDGET / fit.cost
        if not (crowded or counted or isinstance(fit, EpisodeMixture)):
            return 0
        if affordable < FEWEST_RESAMPLES:
            return 0
        asked = int(min(affordable, USUAL_RESAMPLES))
    return 2 * math.ceil(asked / 2)


def estimates_under(
    outcomes: Outcomes, weighting: Weighting, sampling: Sampling
) -> dict[str, Uncertain]:
    fit, ess = weighting.fit, weighting.diagnostics.ess
    parts = linearise(outcomes, weighting.log_ratios, None if fit is None else fit.explained)
    counted = np.isfinite(episode_log_weights(outcomes.episodes.offsets, weighting.log_ratios))
    slack = _slack_if_constant(outcomes.returns[counted], ess, sampling)
    return {
        name: Uncertain(value, influence, ess, slack=slack)
        for name, (value, influence) in parts.items()
    }


def _slack_if_constant(returns: Array, ess: float, sampling: Sampling) -> tuple[float, float]:
    """Returns that never vary show no error, but a few episodes might have gone otherwise."""
    if not len(returns) or np.ptp(returns) > 0:
        return 0.0, 0.0
    share = UNSEEN_EVENTS / (ess + UNSEEN_EVENTS)
    below, above = (abs(bound - float(returns[0])) for bound in sampling.bounds)
    return (
        share * (below if below < math.inf else sampling.scale),
        share * (above if above < math.inf else sampling.scale),
    )


def with_draws(
    found: dict[str, Uncertain], setting: Setting, weighting: Weighting, resamples: int
) -> dict[str, Uncertain]:
    """The same estimates, each with its value in every resample."""
    outcomes, fit, units = setting.outcomes, weighting.fit, setting.sampling.units
    if resamples == 0 or weighting.diagnostics.ess == 0:
        return found
    if fit is None:
        drawn = resample_fixed(outcomes, weighting.log_ratios, units, resamples)
    elif isinstance(fit, EpisodeMixture) or resamples * outcomes.episodes.steps > KEPT_CELLS:
        numerators = setting.log.target.log_prob
        numerators = numerators if setting.cuts is None else numerators + setting.cuts.log_factors
        drawn = resample_refitting(
            outcomes, lambda counts: numerators - fit.log_prob(counts), units, resamples
        )
    else:
        key = "refits", fit, setting.suspected_cluster
        refits = setting.shared.once(
            key, lambda: Refits.of(outcomes, fit.log_prob(), fit.log_prob, units, resamples)
        )
        drawn = refits.draws(outcomes, weighting.log_ratios)
    return {name: replace(each, draws=drawn[name]) for name, each in found.items()}


def logged_value(
    outcomes: Outcomes, cuts: Dropout | None, units: Units | None = None, resamples: int = 0
) -> Uncertain:
    """The logged policy's mean return, where whole episodes stand in for any that were cut."""
    returns, count = outcomes.returns, len(outcomes.returns)
    if cuts is None:
        found = Uncertain(float(returns.mean()), (returns - returns.mean()) / count, count)
        if units is None or not resamples:
            return found
        means = [counts @ returns / counts.sum(axis=1) for counts in units.halves(resamples)]
        return replace(found, draws=np.concatenate(means))
    plain, factors = (
        Outcomes(with_baseline(outcomes.episodes, outcomes.gamma), outcomes.gamma),
        cuts.log_factors,
    )
    draws = resample_fixed(plain, factors, units, resamples)["wdr"] if units and resamples else None
    value, influence = linearise(plain, factors)["wdr"]
    return Uncertain(value, influence, count - cuts.episodes, draws)
