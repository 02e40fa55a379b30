"""An assessment as a `Report`."""

import math
from collections.abc import Mapping
from typing import Any

from ris_lightning.checks.base import COLLAPSED_ESS, UNRELIABLE
from ris_lightning.checks.running import Findings, warnings
from ris_lightning.estimators.diagnostics import ess_by_step
from ris_lightning.estimators.uncertain import Uncertain
from ris_lightning.evaluation.decision import UNCLEAR, decide, difference, episodes_needed
from ris_lightning.evaluation.robustness import balance_of, returns_of, sensitivity_of
from ris_lightning.evaluation.settings import Settings
from ris_lightning.evaluation.stages import Assessment
from ris_lightning.evaluation.weighing import fit_name
from ris_lightning.reporting.report import Details, Estimate, Recommendation, Report, WeightProfile
from ris_lightning.scores import Amounts
from ris_lightning.threads import one_thread


@one_thread()
def report_of(assessment: Assessment) -> Report:
    setting, best, weighted = assessment.setting, assessment.best, assessment.weighted
    episodes, outcomes, verdict = setting.log.episodes, setting.outcomes, best.findings.verdict
    estimates, (source, estimator) = _estimates(assessment), _recommended(assessment)
    recommended = estimates[source][estimator]
    lift = Estimate(recommended.value - setting.logged.value)
    if not math.isnan(recommended.low):
        lift = difference(best.evidence.estimate, setting.logged, setting.sampling)
    decision = decide(lift, verdict)
    more_would_help = decision == UNCLEAR and verdict != UNRELIABLE and estimator != "dynamics"
    judged = {c.evidence.weighting.name: c for c in assessment.candidates}
    return Report(
        episodes=len(episodes),
        steps=episodes.steps,
        logged_return=float(outcomes.returns.mean()),
        recommended=Recommendation(source, estimator, **vars(recommended)),
        lift=lift,
        decision=decision,
        episodes_needed=episodes_needed(lift, len(episodes)) if more_would_help else None,
        verdict=verdict,
        warnings=warnings(best.findings, _other_findings(assessment)),
        checks=best.findings.listed(),
        sensitivity=sensitivity_of(weighted, lift, decision != UNCLEAR),
        returns=returns_of(weighted),
        estimates=estimates,
        diagnostics={w.name: w.diagnostics for w in setting.weightings},
        verdicts={name: candidate.findings.verdict for name, candidate in judged.items()},
        model=_model(assessment),
        method=_method(assessment),
        _profiles={
            name: WeightProfile(
                c.evidence.log_weights,
                ess_by_step(outcomes.blocks, c.evidence.weighting.log_ratios),
            )
            for name, c in judged.items()
        },
        _details=_details(assessment),
    )


def _has_q_function(assessment: Assessment) -> bool:
    return assessment.q_fit not in ("none", "baseline")


def _estimates(assessment: Assessment) -> dict[str, dict[str, Estimate]]:
    setting, best = assessment.setting, assessment.best.evidence

    def shown(found: Mapping[str, Uncertain]) -> dict[str, Estimate]:
        return {
            name: Estimate(each.value, *setting.sampling.interval(each))
            if assessment.settings.resamples != 0 and each.ess > 0
            else Estimate(each.value)
            for name, each in found.items()
        }

    estimates = {weights: shown(found) for weights, found in assessment.estimates.items()}
    by_model = {}
    if _has_q_function(assessment) and setting.outcomes.first_values is not None:
        # Resampling cannot show a Q function's error, so the direct estimate has no interval.
        by_model["dm"] = Estimate(float(setting.outcomes.first_values.mean()))
    if assessment.modelled is not None and (model := assessment.modelled.evidence.model):
        by_model |= shown(model.estimates)
    if best.model is not None:
        by_model |= shown({best.estimator: best.estimate})
    return estimates | ({"model": by_model} if by_model else {})


def _recommended(assessment: Assessment) -> tuple[str, str]:
    best = assessment.best.evidence
    if best.model is not None:
        return "model", best.estimator
    enough = len(best.episodes) >= COLLAPSED_ESS
    if best.weighting.collapsed and enough and _has_q_function(assessment):
        return "model", "dm"  # a rough guess, under the weights' own verdict
    return best.weighting.name, best.estimator


def _other_findings(assessment: Assessment) -> dict[str, Findings]:
    if isinstance(assessment.setting.log.target, Amounts) and assessment.modelled is not None:
        return {}  # such a target never has weights, so their faults are no news
    judged = {c.evidence.weighting.name: c.findings for c in assessment.candidates}
    others = {name: findings for name, findings in judged.items() if name in ("ris", "ois")}
    if (
        assessment.modelled is not None
        and (found := assessment.modelled.findings).verdict == UNRELIABLE
    ):
        others["model"] = found.among(name for name in found if name != "model_alone")
    return others


def _model(assessment: Assessment) -> dict[str, Any] | None:
    if (modelled := assessment.modelled) is None or (model := modelled.evidence.model) is None:
        return None
    return {"kind": model.kind, "verdict": modelled.findings.verdict, **model.diagnostics}


def _details(assessment: Assessment) -> Details:
    evidence, usual = assessment.weighted.evidence, vars(Settings())
    log_ratios = evidence.weighting.policy_log_ratios
    keywords = ", ".join(
        f"{name}={value!r}"
        for name, value in vars(assessment.settings).items()
        if name == "seed" or repr(value) != repr(usual[name])
    )
    sample = log_ratios[evidence.setting.variables.units.summary_rows].copy()
    return Details(evidence.weighting.name, sample, balance_of(evidence), keywords)


def _method(assessment: Assessment) -> dict[str, Any]:
    setting, settings = assessment.setting, assessment.settings
    episodes, tested = setting.log.episodes, setting.weightings[0].tested
    intervals = "resamples" if assessment.resamples else "influence"
    return {
        "fit": fit_name(setting.log, settings),
        "terms": list(tested.terms) if tested else [],
        "history": int(settings.history),
        "actions": "discrete" if episodes.discrete else "continuous",
        "gamma": float(settings.gamma),
        "q_fit": "dynamics" if settings.q_fit == "dynamics" else assessment.q_fit,
        "intervals": "none" if settings.resamples == 0 else intervals,
        "resamples": assessment.resamples,
        "refitted": [w.name for w in setting.weightings if w.fit is not None],
        "seed": int(settings.seed),
        "target_mode": setting.log.target_mode,
        "notes": [note.text for note in episodes.origin.notes] if episodes.origin else [],
    }
