"""The choice of the estimate to recommend: the least estimated error, among those that pass."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ris_lightning.checks.base import OK, UNRELIABLE, VERDICTS, Findings, passed
from ris_lightning.episodes import countable, is_sequential
from ris_lightning.estimators.uncertain import Uncertain
from ris_lightning.evaluation.checking import Evidence
from ris_lightning.evaluation.weighting import Weighting
from ris_lightning.models.behavior.counts import CountFit
from ris_lightning.models.behavior.selection.hints import explains_better
from ris_lightning.thresholds import CLEARLY_SMALLER, MOST_SHARE, SMALL_SAMPLE


class Candidate(NamedTuple):
    evidence: Evidence
    findings: Findings


def _least_error(estimates: Sequence[Uncertain]) -> int:
    """The first is the usual choice. Few effective episodes cannot show that another is better."""
    errors = [estimate.squared_error for estimate in estimates]
    best = int(np.argmin(errors))
    trusted = estimates[best].ess >= SMALL_SAMPLE or errors[0] == np.inf
    return best if trusted and errors[best] < CLEARLY_SMALLER * errors[0] else 0


def best_estimator(found: Mapping[str, Uncertain], weighting: Weighting) -> str:
    """Only estimators that move with a constant in the final reward are considered.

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
    sampling = context.sampling
    bounds = sampling.bounds
    if not np.isfinite(bounds).all():
        bounds = context.returns.min(), context.returns.max()
    names = [name for name in names if sampling.contains(bounds, found[name].value)] or names
    return names[_least_error([found[name] for name in names])]


def _q_adds_only_noise(weighting: Weighting) -> bool:
    """Whether the fit has stratified on all that a Q function sees, leaving it only its folds."""
    episodes = weighting.ratios.context.episodes
    stratified = isinstance(weighting.fit, CountFit) and countable(episodes)
    return stratified and not is_sequential(episodes)


def recommend(candidates: Sequence[Candidate]) -> Candidate:
    """The best verdict first, and then the least error.

    A network can look healthy by the very rule that stopped it, so it never overrules other
    weights. Where there are only networks, the calibrated one comes first.
    """
    plain = [each for each in candidates if not each.evidence.weighting.trained]
    candidates = plain or candidates
    verdict = min((each.findings.verdict for each in candidates), key=VERDICTS.index)
    level = [each for each in candidates if each.findings.verdict == verdict]
    if not plain:
        return next((c for c in level if c.evidence.weighting.name == "ris_calibrated"), level[0])
    if len(level) > 1 and _doubts_the_fit(level[0].evidence):
        level.reverse()
    return level[_least_error([each.evidence.estimate for each in level])]


def _doubts_the_fit(of_ris: Evidence) -> bool:
    """A wrong fit's bias does not show in its error, so a hint makes `ois` the usual choice."""
    fit = of_ris.weighting.fit
    logged = of_ris.log.episodes.behavior_logp
    if fit is None or logged is None:
        return False
    return explains_better(logged, fit, of_ris.context.units, significance=MOST_SHARE)


def with_model(weighted: Candidate, modelled: Candidate) -> Candidate:
    """The weights' estimate, the model's, or a blend of the two."""
    evidence = weighted.evidence
    verdict = weighted.findings.verdict
    model_verdict = modelled.findings.verdict
    if model_verdict == UNRELIABLE:  # then it is only a better guess, if even that
        only_sparse = modelled.findings.among(["counts"]).verdict == verdict == UNRELIABLE
        return modelled if evidence.weighting.judged.collapsed or only_sparse else weighted
    if verdict == UNRELIABLE:
        return modelled
    assert modelled.evidence.model is not None
    if modelled.evidence.model.kind == "dynamics":
        return _blended(weighted, modelled.evidence)
    sampling = evidence.context.sampling
    nearly_exact = sampling.standard_error(evidence.estimate) < sampling.resolution
    closer = not nearly_exact and _least_error([evidence.estimate, modelled.evidence.estimate])
    if verdict == OK:
        return _blended(weighted, modelled.evidence) if closer else weighted
    lacks_actions = weighted.findings.among(["overlap"]).verdict != OK
    return modelled if closer or lacks_actions or model_verdict == OK else weighted


def _blended(weighted: Candidate, modelled: Evidence) -> Candidate:
    """The mix with the least estimated error. Its interval and verdict remain the weights'.

    As in MAGIC (Thomas and Brunskill, 2016), a model outside that interval counts as biased.
    """
    by_weights = weighted.evidence.estimate
    by_model = modelled.estimate
    sampling = modelled.context.sampling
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
    evidence = replace(weighted.evidence, estimator="blend", estimate=blend, model=modelled.model)
    return Candidate(evidence, findings)
