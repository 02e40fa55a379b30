"""An assessment as a `Report`."""

from functools import partial
from typing import Any

from ris_lightning.checks.weights import check_whole_episodes, mean_weight_error
from ris_lightning.episodes import lost_steps
from ris_lightning.estimators.diagnostics import ess_by_step
from ris_lightning.estimators.distribution import return_distribution
from ris_lightning.evaluation.action_shares import action_shares
from ris_lightning.evaluation.decision import (
    UNCLEAR,
)
from ris_lightning.evaluation.sensitivity import sensitivity_of
from ris_lightning.evaluation.settings import Settings
from ris_lightning.evaluation.stages import Assessment
from ris_lightning.evaluation.weighting import fit_name
from ris_lightning.reporting.report import Details, Report, WeightProfile
from ris_lightning.scores import Amounts
from ris_lightning.threads import one_thread

SHOWN_COPIES = 100_000  # of a counted log's episodes, in a histogram of the weights


@one_thread()
def report_of(assessment: Assessment) -> Report:
    context = assessment.context
    results = assessment.results
    weighted = assessment.weighted
    cases = context.units.weights
    fields = results.report_fields()
    weightings = [candidate.evidence.weighting for candidate in assessment.candidates]
    blocks = weighted.evidence.outcomes.blocks
    drawn = slice(None) if cases.counts is None else context.units.sample(1, SHOWN_COPIES)
    return Report(
        **fields,
        steps=context.units.step_weights.copies,
        logged_return=float(cases.mean(context.returns)),
        warnings=_warnings(assessment),
        sensitivity=sensitivity_of(weighted, fields["lift"], fields["decision"] != UNCLEAR),
        returns=_returns(assessment),
        actions=action_shares(weighted.evidence, results.trusts_weights),
        diagnostics={weighting.name: weighting.diagnostics for weighting in weightings},
        method=_method(assessment),
        _profiles={
            w.name: WeightProfile(w.whole.logs[drawn], ess_by_step(blocks, w.log_ratios, cases))
            for w in weightings
        },
        _details=_details(assessment),
    )


def _warnings(assessment: Assessment) -> list[str]:
    results = assessment.results
    evidence = assessment.weighted.evidence
    if isinstance(evidence.log.target, Amounts) and results.model is not None:
        # Such a target never has weights, so their faults are no news.
        return results.best.findings.warnings()
    whole = evidence.weighting.whole
    of_whole_episodes = None
    if whole is not evidence.weighting.judged:
        error = partial(mean_weight_error, whole, assessment.context.units)
        of_whole_episodes = check_whole_episodes(whole, error)
    return results.warnings(of_whole_episodes, direct_error=0)


def _returns(assessment: Assessment) -> dict[str, dict[str, float]]:
    context = assessment.context
    if not assessment.results.trusts_weights:
        return {"quantiles": {}, "cvar": {}}
    order = context.order_of_returns
    weights = assessment.weighted.evidence.weighting.judged
    return return_distribution(
        context.returns[order],
        weights.logs[order],
        weights.copies.at(order),
        context.settings.minimize,
    )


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
    evidence = assessment.weighted.evidence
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
        "intervals": intervals if settings.has_intervals else "none",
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
