"""Whether the behavior probabilities, fitted or logged, explain the actions."""

import math
from collections.abc import Iterator

from ris_lightning.arrays import Array
from ris_lightning.checks.base import CAUTION, OK, Concern, Evidence
from ris_lightning.estimators.importance import estimate
from ris_lightning.thresholds import NEGLIGIBLE_SHIFT, ROUNDING

PROOF_OF_MISFIT = 3.0  # nats by which logged probabilities beat a fit that should contain them


def check_fit(evidence: Evidence) -> Iterator[Concern]:
    episodes, weighting = evidence.episodes, evidence.weighting
    if weighting.trained:
        yield Concern(
            CAUTION,
            "A network's weights depend on where training stopped, and its interval does not "
            "show that. Compare them with the default fit's.",
        )
        return
    if (tested := weighting.tested) is None:
        yield Concern.remark("These weights use the given behavior policy, so nothing is fitted.")
        return
    if all(c is None for c in (episodes.states, episodes.observations, episodes.behavior_logp)):
        yield Concern(
            OK,
            "The log has no state, so this assumes that the behavior policy looked at nothing. "
            "If it did look, name what it saw with --state or --obs.",
        )
    if tested.terms:
        yield Concern.remark(
            f"The log asked for these terms, and they were added: {_few(tested.terms)}."
        )
    if tested.limits:
        yield Concern.remark(f"The fit was not tested against {'; '.join(tested.limits)}.")
    if tested.further is None:
        return
    lacking = [term for term in tested.further.terms if term not in tested.terms]
    cause = f"The fit misses how the actions depend on {_few(lacking)}"
    cause = cause if lacking else "The classifier's probabilities are not calibrated"
    shift = _shift(evidence, tested.further.fit.log_prob())
    if not abs(shift) <= NEGLIGIBLE_SHIFT:
        remedy = "Leave out --fit, so that the default fit adds what is missing."
        if tested.terms:
            remedy = "Add features that express the rule, or log the behavior probabilities."
        size = f"by {abs(shift):.1f} standard errors" if math.isfinite(shift) else "far"
        yield Concern(CAUTION, f"{cause}, and mending that moves the estimate {size}. {remedy}")
    else:
        yield Concern.remark(f"{cause}, but mending that barely moves the estimate.")


def _few(terms: tuple[str, ...] | list[str]) -> str:
    return ", ".join(terms[:12]) + (", ..." if len(terms) > 12 else "")


def _shift(evidence: Evidence, log_prob: Array) -> float:
    """How far other behavior probabilities move the estimate, in its standard errors."""
    setting = evidence.setting
    log_ratios = setting.log.target.log_prob - log_prob
    if setting.cuts is not None:
        log_ratios += setting.cuts.log_factors
    moved = estimate(setting.outcomes, log_ratios)[evidence.estimator] - evidence.estimate.value
    return moved / max(evidence.standard_error, 1000 * ROUNDING * setting.sampling.scale)


def check_logged_probabilities(evidence: Evidence) -> Iterator[Concern]:
    """Where the fit and the logged probabilities disagree, doubt the one that explains less."""
    logged, ris = evidence.episodes.behavior_logp, evidence.setting.weightings[0]
    if logged is None or ris.tested is None:
        yield Concern.remark("There is not both a fit and a given behavior policy to compare.")
        return
    fit = (ris.tested.further or ris.tested).fit
    start = "The logged behavior probabilities disagree with the fit, and explain the actions"
    if evidence.weighting.name == "ois":
        # Twice the gain of a fit over the true probabilities is χ².
        gain, free = float((fit.log_prob() - logged).sum()), fit.parameters()
        if gain - free / 2 > 5 + 5 * math.sqrt(free / 2) + 5 * len(ris.tested.terms):
            yield Concern(
                CAUTION, f"{start} worse. Check that they belong to the policy that acted."
            )
    elif (
        evidence.weighting is ris and (logged - (ris.fit or fit).log_prob()).sum() > PROOF_OF_MISFIT
    ):
        yield Concern(
            CAUTION,
            f"{start} better. The behavior policy saw or did something that the fit cannot, so "
            "prefer the ois weights.",
        )
