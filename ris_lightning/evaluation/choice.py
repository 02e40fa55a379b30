"""The choice of the estimate to recommend: the least estimated error, among those that pass."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ris_lightning.checks.base import OK, UNRELIABLE, VERDICTS, Findings, passed
from ris_lightning.episodes import countable, is_sequential
from ris_lightning.estimators.uncertain import Sampling, Uncertain
from ris_lightning.evaluation.checking import Evidence
from ris_lightning.evaluation.weighting import Weighting
from ris_lightning.models.behavior.counts import CountFit
from ris_lightning.models.behavior.selection.hints import Gain
from ris_lightning.tallies import Extremes
from ris_lightning.thresholds import CLEARLY_SMALLER, MOST_SHARE, SMALL_SAMPLE

MODEL = "model"  # the source of an estimate that is not from one set of weights alone


class Judged(NamedTuple):
    source: str  # the name of its weights, or MODEL
    estimator: str
    estimate: Uncertain
    findings: Findings


class Candidate(NamedTuple):
    """Of a log that is held whole."""

    evidence: Evidence
    findings: Findings

    @property
    def judged(self) -> Judged:
        evidence = self.evidence
        source = evidence.weighting.name if evidence.model is None else MODEL
        return Judged(source, evidence.estimator, evidence.estimate, self.findings)


def _least_error(estimates: Sequence[Uncertain]) -> int:
    """The first is the usual choice. Few effective episodes cannot show that another is better."""
    errors = [estimate.squared_error for estimate in estimates]
    best = int(np.argmin(errors))
    trusted = estimates[best].ess >= SMALL_SAMPLE or errors[0] == np.inf
    return best if trusted and errors[best] < CLEARLY_SMALLER * errors[0] else 0


def best_estimator(found: Mapping[str, Uncertain], weighting: Weighting) -> str:
    context = weighting.ratios.context
    names = eligible_estimators(found, weighting)
    return best_among(names, found, context.sampling, Extremes.of(context.returns))


def best_among(
    names: list[str], found: Mapping[str, Uncertain], sampling: Sampling, returns: Extremes
) -> str:
    bounds = sampling.bounds
    if not np.isfinite(bounds).all():
        bounds = returns.least, returns.most
    names = [name for name in names if sampling.contains(bounds, found[name].value)] or names
    return names[_least_error([found[name] for name in names])]


def eligible_estimators(found: Collection[str], weighting: Weighting) -> list[str]:
    """Those that move with a constant in the final reward. The usual choice comes first.

    `wpdis` does not if the episodes differ in length, or if their last steps may have no weight.
    `wdr` then stands in for it.
    """
    context = weighting.ratios.context
    usual_order = (
        ("wpdis", "wdr", "wis") if _q_adds_only_noise(weighting) else ("wdr", "wpdis", "wis")
    )
    names = [name for name in usual_order if name in found]
    ignores_last_steps = weighting.judged is not weighting.whole
    if "wdr" in found and (ignores_last_steps or np.ptp(context.episodes.lengths) > 0):
        names.remove("wpdis")
    if ignores_last_steps:  # the verdict does not cover its weights
        names.remove("wis")
    return names


def _q_adds_only_noise(weighting: Weighting) -> bool:
    """Whether the fit has stratified on all that a Q function sees, leaving it only its folds.

    `wpdis` is then the stratified mean, which a user can check by hand.
    """
    episodes = weighting.ratios.context.episodes
    stratified = isinstance(weighting.fit, CountFit) and countable(episodes)
    return stratified and not is_sequential(episodes)


def best_candidate(candidates: Sequence[Candidate]) -> Candidate:
    """A network can look healthy by the very rule that stopped it, so it never overrules other
    weights. Where there are only networks, the calibrated one comes first."""
    by_name = {each.evidence.weighting.name: each for each in candidates}
    if plain := [each.judged for each in candidates if not each.evidence.weighting.trained]:
        best = best_weights(plain, lambda: _gain_over_the_logged(by_name[plain[0].source].evidence))
        return by_name[best.source]
    soundest = [each.source for each in _soundest([each.judged for each in candidates])]
    return by_name["ris_calibrated" if "ris_calibrated" in soundest else soundest[0]]


def _soundest(judged: Sequence[Judged]) -> list[Judged]:
    verdict = min((each.findings.verdict for each in judged), key=VERDICTS.index)
    return [each for each in judged if each.findings.verdict == verdict]


def best_weights(judged: Sequence[Judged], gain: Callable[[], Gain | None]) -> Judged:
    """Of `ris` and any `ois`: the best verdict first, and then the least error.

    `gain` is the fit's, over the logged probabilities. A wrong fit's bias does not show in its
    error, so even a hint that the gain is too small makes `ois` the usual choice.
    """
    soundest = _soundest(judged)
    if len(soundest) > 1:
        found = gain()
        if found is not None and found.is_too_small(significance=MOST_SHARE):
            soundest.reverse()
    return soundest[_least_error([each.estimate for each in soundest])]


def _gain_over_the_logged(of_ris: Evidence) -> Gain | None:
    fit = of_ris.weighting.fit
    logged = of_ris.log.episodes.behavior_logp
    if fit is None or logged is None:
        return None
    return Gain.of(fit, logged, of_ris.context.units)


def with_model(
    weighted: Judged, modelled: Judged, kind: str, collapsed: bool, sampling: Sampling
) -> Judged:
    """The weights' estimate, that of a model of this `kind`, or a blend of the two."""
    verdict = weighted.findings.verdict
    model_verdict = modelled.findings.verdict
    if model_verdict == UNRELIABLE:  # then it is only a better guess, if even that
        only_sparse = modelled.findings.among(["counts"]).verdict == verdict == UNRELIABLE
        return modelled if collapsed or only_sparse else weighted
    if verdict == UNRELIABLE:
        return modelled
    if kind == "dynamics":
        return _blended(weighted, modelled.estimate, sampling)
    nearly_exact = sampling.standard_error(weighted.estimate) < sampling.resolution
    is_closer = not nearly_exact and _least_error([weighted.estimate, modelled.estimate]) == 1
    if verdict == OK:
        return _blended(weighted, modelled.estimate, sampling) if is_closer else weighted
    lacks_actions = weighted.findings.among(["overlap"]).verdict != OK
    return modelled if is_closer or lacks_actions or model_verdict == OK else weighted


def _blended(weighted: Judged, by_model: Uncertain, sampling: Sampling) -> Judged:
    """The mix with the least estimated error. Its interval and verdict remain the weights'.

    As in MAGIC (Thomas and Brunskill, 2016), a model outside that interval counts as biased.
    """
    by_weights = weighted.estimate
    below, above = sampling.margins(by_weights)
    gap = by_model.value - by_weights.value
    bias = max(gap - above, -gap - below, 0)
    variance = ((below + above) / 4) ** 2
    covariance = float(by_weights.influence @ by_model.influence)
    squared_gap = variance + by_model.squared_error + bias**2 - 2 * covariance
    share = float(np.clip((variance - covariance) / squared_gap, 0, 1)) if squared_gap > 0 else 0.0
    move = share * gap
    slack = by_weights.slack[0] + move, by_weights.slack[1] - move
    blend = replace(by_weights, value=by_weights.value + move, slack=slack)
    text = (
        f"A model of the system passed its checks and gives {by_model.value:.4g}. It makes up "
        f"{share:.0%} of the estimate. The interval still comes from the weights alone."
    )
    findings = Findings({**weighted.findings, "blend": [passed(text)]})
    return Judged(MODEL, "blend", blend, findings)
