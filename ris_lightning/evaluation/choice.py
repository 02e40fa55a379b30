"""The choice of the estimate to recommend: the least estimated error, among those that pass."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ris_lightning.checks.base import OK, UNRELIABLE, VERDICTS, Concern, Evidence
from ris_lightning.checks.estimate import within
from ris_lightning.checks.running import Findings
from ris_lightning.checks.weights import LOW_ESS
from ris_lightning.estimators.importance import Outcomes
from ris_lightning.estimators.uncertain import Sampling, Uncertain
from ris_lightning.thresholds import ROUNDING

# An estimated error is noisy, so the usual choice gives way only to a clearly smaller one.
CLEARLY_LESS = 0.7


class Candidate(NamedTuple):
    evidence: Evidence
    findings: Findings


def _least_error(estimates: Sequence[Uncertain]) -> int:
    """The first is the usual choice. Few effective episodes cannot show that another is better."""
    errors = [estimate.squared_error for estimate in estimates]
    best = int(np.argmin(errors))
    trusted = estimates[best].ess >= LOW_ESS or errors[0] == np.inf
    return best if trusted and errors[best] < CLEARLY_LESS * errors[0] else 0


def best_estimator(found: Mapping[str, Uncertain], outcomes: Outcomes, sampling: Sampling) -> str:
    """Only estimators that move with a constant in the final reward are considered.

    `wpdis` does not if the episodes differ in length, and `wdr` then stands in for it.
    """
    names = ["wdr", "wpdis", "wis"] if "wdr" in found else ["wpdis", "wis"]
    if "wdr" in found and np.ptp(outcomes.episodes.lengths) > 0:
        names.remove("wpdis")
    logged = outcomes.returns.min(), outcomes.returns.max()
    bounds = sampling.bounds if np.isfinite(sampling.bounds).all() else logged
    names = [name for name in names if within(found[name].value, bounds, sampling)] or names
    return names[_least_error([found[name] for name in names])]


def recommend(candidates: Sequence[Candidate]) -> Candidate:
    """The best verdict first, and a network's weights last. Of those, the calibrated come first."""

    def rank(candidate: Candidate) -> tuple[int, bool]:
        return VERDICTS.index(candidate.findings.verdict), candidate.evidence.weighting.trained

    # A network can look healthy by the very rule that stopped it, so it cannot rescue a collapse.
    plain = [c for c in candidates if not c.evidence.weighting.trained]
    if any(candidate.evidence.weighting.collapsed for candidate in plain):
        candidates = plain
    level = [c for c in candidates if rank(c) == min(map(rank, candidates))]
    if level[0].evidence.weighting.trained:
        return next((c for c in level if c.evidence.weighting.name == "ris_calibrated"), level[0])
    return level[_least_error([candidate.evidence.estimate for candidate in level])]


def with_model(weighted: Candidate, modelled: Candidate) -> Candidate:
    """The weights' estimate, the model's, or a blend of the two."""
    ours, model = weighted.evidence, modelled.evidence.model
    verdict, its_verdict = weighted.findings.verdict, modelled.findings.verdict
    assert model is not None
    if its_verdict == UNRELIABLE:  # then it is only a better guess, if even that
        only_sparse = modelled.findings.among(["counts"]).verdict == verdict == UNRELIABLE
        return modelled if ours.weighting.collapsed or only_sparse else weighted
    if verdict == UNRELIABLE:
        return modelled
    if model.kind == "dynamics":
        return _blended(weighted, modelled.evidence)
    nearly_exact = ours.standard_error < 1000 * ROUNDING * ours.setting.sampling.scale
    closer = not nearly_exact and _least_error([ours.estimate, modelled.evidence.estimate])
    if verdict == OK:
        return _blended(weighted, modelled.evidence) if closer else weighted
    lacks_actions = weighted.findings.among(["overlap"]).verdict != OK
    return modelled if closer or lacks_actions or its_verdict == OK else weighted


def _blended(weighted: Candidate, modelled: Evidence) -> Candidate:
    """The mix with the least estimated error. Its interval and verdict remain the weights'.

    As in MAGIC (Thomas and Brunskill, 2016), a model outside that interval counts as biased.
    """
    by_weights, by_model = weighted.evidence.estimate, modelled.estimate
    below, above = modelled.setting.sampling.margins(by_weights)
    gap = by_model.value - by_weights.value
    bias = max(gap - above, -gap - below, 0)
    variance, common = ((below + above) / 4) ** 2, float(by_weights.influence @ by_model.influence)
    apart = variance + by_model.squared_error + bias**2 - 2 * common
    share = float(np.clip((variance - common) / apart, 0, 1)) if apart > 0 else 0.0
    move, (low, high) = share * gap, by_weights.slack
    blend = replace(by_weights, value=by_weights.value + move, slack=(low + move, high - move))
    text = (
        f"A model of the system passed its checks and gives {by_model.value:.4g}. It makes up "
        f"{share:.0%} of the estimate. The interval still comes from the weights alone."
    )
    findings = Findings({**weighted.findings, "blend": [Concern.remark(text)]})
    evidence = replace(weighted.evidence, estimator="blend", estimate=blend, model=modelled.model)
    return Candidate(evidence, findings)
