"""An assessment as a `Report`."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from ris_lightning.checks.base import UNRELIABLE, Findings, warnings
from ris_lightning.checks.estimate import check_agreement
from ris_lightning.episodes import lost_steps
from ris_lightning.estimators.diagnostics import ess_by_step
from ris_lightning.estimators.distribution import return_distribution
from ris_lightning.estimators.sums import WHOLE_EPISODE_ESTIMATORS
from ris_lightning.estimators.uncertain import Uncertain
from ris_lightning.evaluation.action_shares import action_shares
from ris_lightning.evaluation.answer import Answer, shown
from ris_lightning.evaluation.checking import WHOLE_EPISODE_CHECKS, run_checks
from ris_lightning.evaluation.decision import (
    UNCLEAR,
    decide,
    episodes_needed,
    relative_lift,
    target_may_be_the_logger,
)
from ris_lightning.evaluation.sensitivity import sensitivity_of
from ris_lightning.evaluation.settings import Settings
from ris_lightning.evaluation.stages import Assessment
from ris_lightning.evaluation.weighting import fit_name
from ris_lightning.models.values.choice import BASELINES
from ris_lightning.reporting.report import Details, Estimate, Recommendation, Report, WeightProfile
from ris_lightning.scores import Amounts
from ris_lightning.threads import one_thread
from ris_lightning.thresholds import MIN_SAMPLE

SHOWN_COPIES = 100_000  # of a counted log's episodes, in a histogram of the weights


@one_thread()
def report_of(assessment: Assessment) -> Report:
    context = assessment.context
    best = assessment.best
    weighted = assessment.weighted
    cases = context.units.weights
    estimates = _estimates(assessment)
    conclusion = conclusion_of(
        answer_of(assessment), *_recommended(assessment), cases.copies, context.settings.minimize
    )
    weightings = [candidate.evidence.weighting for candidate in assessment.candidates]
    blocks = best.evidence.outcomes.blocks
    drawn = slice(None) if cases.counts is None else context.units.sample(1, SHOWN_COPIES)
    return Report(
        episodes=cases.copies,
        steps=context.units.step_weights.copies,
        logged_return=float(cases.mean(context.returns)),
        **conclusion,
        warnings=warnings(best.findings, _other_findings(assessment)),
        sensitivity=sensitivity_of(weighted, conclusion["lift"], conclusion["decision"] != UNCLEAR),
        returns=_returns(assessment),
        actions=action_shares(weighted.evidence, weighted.findings.verdict != UNRELIABLE),
        estimates=estimates,
        diagnostics={weighting.name: weighting.diagnostics for weighting in weightings},
        verdicts={c.evidence.weighting.name: c.findings.verdict for c in assessment.candidates},
        model=_model(assessment),
        method=_method(assessment),
        _profiles={
            w.name: WeightProfile(w.whole.logs[drawn], ess_by_step(blocks, w.log_ratios, cases))
            for w in weightings
        },
        _details=_details(assessment),
    )


def conclusion_of(
    answer: Answer, source: str, estimator: str, episodes: int, minimize: bool
) -> dict[str, Any]:
    """The fields of a report that follow from its answer."""
    verdict = answer.findings.verdict
    lift = answer.lift()
    decision = decide(lift, verdict, minimize)
    more_would_help = decision == UNCLEAR and verdict != UNRELIABLE and estimator != "dynamics"
    return {
        "recommended": Recommendation(source, estimator, **vars(answer.recommended)),
        "lift": lift,
        "relative_lift": relative_lift(lift, answer.estimate, answer.logged, answer.sampling),
        "decision": decision,
        "episodes_needed": episodes_needed(lift, episodes) if more_would_help else None,
        "verdict": verdict,
        "checks": answer.findings.listed(),
    }


def answer_of(assessment: Assessment) -> Answer:
    context = assessment.context
    evidence, findings = assessment.best
    source, estimator = _recommended(assessment)
    if estimator == "dm":
        recommended = _estimates(assessment)[source][estimator]
    else:
        recommended = shown(evidence.estimate, context.sampling, context.settings.resamples != 0)
    logged = context.logged_value(assessment.resamples)
    may_be_the_logger = partial(target_may_be_the_logger, evidence)
    return Answer(
        recommended, evidence.estimate, logged, context.sampling, findings, may_be_the_logger
    )


def _direct_estimate(assessment: Assessment) -> float | None:
    first_values = assessment.best.evidence.outcomes.first_values
    if first_values is None or assessment.q_fit in BASELINES:
        return None
    return float(assessment.context.units.weights.mean(first_values))


def _estimates(assessment: Assessment) -> dict[str, dict[str, Estimate]]:
    context = assessment.context
    best = assessment.best.evidence

    def all_shown(found: Mapping[str, Uncertain]) -> dict[str, Estimate]:
        has_intervals = context.settings.resamples != 0
        return {name: shown(each, context.sampling, has_intervals) for name, each in found.items()}

    estimates = {weights: all_shown(found) for weights, found in assessment.estimates.items()}
    by_model = {}
    if (direct := _direct_estimate(assessment)) is not None:
        by_model["dm"] = Estimate(direct)  # resampling cannot show a Q function's error
    if assessment.modelled is not None and (model := assessment.modelled.evidence.model):
        by_model |= all_shown(model.estimates)
    if best.model is not None:
        by_model |= all_shown({best.estimator: best.estimate})
    return estimates | ({"model": by_model} if by_model else {})


def _recommended(assessment: Assessment) -> tuple[str, str]:
    best = assessment.best.evidence
    if best.model is not None:
        return "model", best.estimator
    can_guess = (
        best.context.units.weights.copies >= MIN_SAMPLE and _direct_estimate(assessment) is not None
    )
    if best.weighting.judged.collapsed and can_guess:
        return "model", "dm"  # a rough guess, under the weights' own verdict
    return best.weighting.name, best.estimator


def _other_findings(assessment: Assessment) -> dict[str, Findings]:
    """Of the estimates that are shown but not recommended, by how a warning names them."""
    best = assessment.best
    modelled = assessment.modelled
    if isinstance(best.evidence.log.target, Amounts) and modelled is not None:
        return {}  # such a target never has weights, so their faults are no news
    others = {
        f"the {name} weights": candidate.findings
        for candidate in assessment.candidates
        if (name := candidate.evidence.weighting.name) in ("ris", "ois")
    }
    weighted = assessment.weighted.evidence
    if weighted.weighting.whole is not weighted.weighting.judged:
        others["whole-episode weights"] = _whole_episode_findings(assessment)
    if modelled is not None and (found := modelled.findings).verdict == UNRELIABLE:
        others["the model"] = found.among(name for name in found if name != "model_alone")
    direct = _direct_estimate(assessment)
    if direct is not None and best.findings.verdict != UNRELIABLE:
        finding = check_agreement(direct, 0, best.evidence.estimate, assessment.context.sampling)
        others["the Q function alone"] = Findings.of({"agreement": finding})
    return others


def _whole_episode_findings(assessment: Assessment) -> Findings:
    """Of `is` and `wis`, where the verdict has judged only the first steps' weights."""
    weighted = assessment.weighted.evidence
    findings = run_checks(WHOLE_EPISODE_CHECKS, weighted)
    if findings.failures():
        return findings
    sampling = assessment.context.sampling
    found = assessment.estimates[weighted.weighting.name]
    errors = {name: sampling.standard_error(found[name]) for name in WHOLE_EPISODE_ESTIMATORS}
    best = assessment.best.evidence.estimate
    return Findings.of(
        {n: check_agreement(found[n].value, errors[n], best, sampling) for n in errors}
    )


def _returns(assessment: Assessment) -> dict[str, dict[str, float]]:
    context = assessment.context
    weighted = assessment.weighted
    if weighted.findings.verdict == UNRELIABLE:
        return {"quantiles": {}, "cvar": {}}
    order = context.order_of_returns
    weights = weighted.evidence.weighting.judged
    ordered = context.returns[order], weights.logs[order], weights.copies.at(order)
    return return_distribution(*ordered, context.settings.minimize)


def _model(assessment: Assessment) -> dict[str, Any] | None:
    if (modelled := assessment.modelled) is None or (model := modelled.evidence.model) is None:
        return None
    return {"kind": model.kind, "verdict": modelled.findings.verdict, **model.diagnostics}


def _details(assessment: Assessment) -> Details:
    context = assessment.context
    weighting = assessment.weighted.evidence.weighting
    usual = vars(Settings())
    keywords = ", ".join(
        f"{name}={value!r}"
        for name, value in vars(context.settings).items()
        if name == "seed" or repr(value) != repr(usual[name])
    )
    log_ratios = weighting.policy_log_ratios
    balance = context.feature_sample.balance(weighting.ratios.target_logp, log_ratios)
    return Details(weighting.name, log_ratios[context.units.summary_rows].copy(), balance, keywords)


def _method(assessment: Assessment) -> dict[str, Any]:
    settings = assessment.context.settings
    evidence = assessment.best.evidence
    episodes = evidence.log.episodes
    origin = episodes.origin
    intervals = "resamples" if assessment.resamples else "influence"
    return {
        "fit": fit_name(evidence.log, settings),
        "terms": list(evidence.selection.terms) if evidence.selection else [],
        "history": int(settings.history),
        "actions": "discrete" if episodes.discrete else "continuous",
        "gamma": float(settings.gamma),
        "q_fit": "dynamics" if settings.q_fit == "dynamics" else assessment.q_fit,
        "intervals": "none" if settings.resamples == 0 else intervals,
        "resamples": assessment.resamples,
        "refitted": [] if evidence.ris.fit is None else ["ris"],
        "minimize": bool(settings.minimize),
        "reward": origin.reward if origin else "reward",
        "action": "|".join(origin.action if origin else ()) or "action",
        "lost": assessment.context.units.step_weights.count(lost_steps(episodes)),
        "weighted": assessment.context.units.weights.sampling is not None,
        "by": list(origin.segments.columns) if origin and origin.segments else [],
        "seed": int(settings.seed),
        "target_mode": evidence.log.target_mode,
        "notes": [note.text for note in origin.notes] if origin else [],
        "batches": None,
    }
