"""The pooled sums and the sample's report, as the report of the whole log."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from ris_lightning.checks.base import OK, UNRELIABLE, Findings, warnings
from ris_lightning.checks.estimate import check_agreement
from ris_lightning.checks.weights import check_effective_episodes, check_tail
from ris_lightning.evaluation.action_shares import as_shares
from ris_lightning.evaluation.answer import Answer, shown
from ris_lightning.evaluation.batches.judging import Judge
from ris_lightning.evaluation.choice import (
    Choice,
    Judged,
    best_among,
    best_weights,
    blended,
    weights_or_model,
)
from ris_lightning.evaluation.decision import UNCLEAR
from ris_lightning.evaluation.sensitivity import sensitivity_within
from ris_lightning.evaluation.summary import conclusion_of
from ris_lightning.models.refits.counts import CountRefit
from ris_lightning.models.values.choice import BASELINES
from ris_lightning.reporting.report import Estimate, Report
from ris_lightning.thresholds import MIN_SAMPLE, MOST_SHARE


class Chosen(NamedTuple):
    judge: Judge
    answer: Answer
    source: str
    estimator: str
    by_weights: dict[str, Judged]
    weights: str  # the best of those
    modelled: Judged | None


def chosen(judge: Judge) -> Chosen:
    pooled = judge.pooled
    sampling = pooled.sampling
    returns = pooled.census.earnings[pooled.question.metric].extremes
    estimators = {
        name: best_among(pooled.pilot.eligible[name], found, sampling, returns)
        for name, found in pooled.estimates.items()
    }
    by_weights = {
        name: Judged(pooled.estimates[name][estimator], judge.of_weights(name, estimator))
        for name, estimator in estimators.items()
    }
    place = best_weights(
        list(by_weights.values()), lambda: judge.gain_over("behavior").is_too_small(MOST_SHARE)
    )
    source = weights = list(by_weights)[place]
    best = by_weights[weights]
    estimator = estimators[weights]
    collapsed = judge.overlaps[weights].weights.collapsed
    modelled = None
    if pooled.model is not None:
        modelled = Judged(pooled.model[0], judge.of_the_model(*pooled.model))
        choice = weights_or_model(best, modelled, "counts", collapsed, sampling)
        if choice is Choice.MODEL:
            source, estimator, best = "model", "mis", modelled
        elif choice is Choice.BLEND:
            source, estimator, best = "model", "blend", blended(best, modelled.estimate, sampling)
    recommended = shown(best.estimate, sampling, pooled.recipe.settings.resamples != 0)
    if (
        source != "model"
        and collapsed
        and _has_direct(judge)
        and pooled.census.episodes >= MIN_SAMPLE
    ):
        source, estimator, recommended = "model", "dm", Estimate(pooled.direct)
    answer = Answer(
        recommended,
        best.estimate,
        pooled.logged,
        sampling,
        best.findings,
        judge.target_may_be_the_logger,
    )
    return Chosen(judge, answer, source, estimator, by_weights, weights, modelled)


def _has_direct(judge: Judge) -> bool:
    return judge.pooled.recipe.method.q_fit not in ("none", *BASELINES)


def whole_report(found: Chosen, action_names: Mapping[str, str]) -> Report:
    pooled = found.judge.pooled
    census = pooled.census
    of_sample = pooled.pilot.report
    minimize = pooled.recipe.settings.minimize
    conclusion = conclusion_of(
        found.answer, found.source, found.estimator, census.episodes, minimize
    )
    is_trusted = found.by_weights[found.weights].findings.verdict != UNRELIABLE
    bound = pooled.pilot.bounds[found.weights] if is_trusted else None
    strongest = of_sample.sensitivity["feature"], of_sample.sensitivity["feature_gamma"]
    knows_shares = pooled.pilot.has_exact_shares or (
        is_trusted and not pooled.weights(found.weights, "whole").collapsed
    )
    model = None
    if found.modelled is not None and pooled.model is not None:
        model = {"kind": "counts", "verdict": found.modelled.findings.verdict, **pooled.model[1]}
    return replace(
        of_sample,
        episodes=census.episodes,
        steps=census.steps,
        logged_return=pooled.logged_return,
        **conclusion,
        warnings=warnings(found.answer.findings, _other_findings(found)),
        sensitivity=sensitivity_within(
            bound, strongest, conclusion["lift"], conclusion["decision"] != UNCLEAR
        ),
        returns=of_sample.returns if is_trusted else {"quantiles": {}, "cvar": {}},
        actions=as_shares(
            pooled.tally.diagnoses[found.weights].actions, action_names, knows_shares
        ),
        estimates=_estimates(found),
        diagnostics={name: pooled.weights(name, "whole").diagnostics for name in found.by_weights},
        verdicts={name: own.findings.verdict for name, own in found.by_weights.items()},
        model=model,
        method=_method(found),
        _profiles={
            name: own._replace(ess_by_step=pooled.ess_by_step(name))
            for name, own in of_sample._profiles.items()
        },
    )


def _estimates(found: Chosen) -> dict[str, dict[str, Estimate]]:
    pooled = found.judge.pooled
    has_intervals = pooled.recipe.settings.resamples != 0
    estimates = {
        weights: {name: shown(each, pooled.sampling, has_intervals) for name, each in own.items()}
        for weights, own in pooled.estimates.items()
    }
    by_model = {"dm": Estimate(pooled.direct)} if _has_direct(found.judge) else {}
    if found.modelled is not None:
        by_model["mis"] = shown(found.modelled.estimate, pooled.sampling, has_intervals)
    if found.estimator == "blend":
        by_model["blend"] = found.answer.recommended
    return estimates | ({"model": by_model} if by_model else {})


def _other_findings(found: Chosen) -> dict[str, Findings]:
    pooled = found.judge.pooled
    others = {f"the {name} weights": own.findings for name, own in found.by_weights.items()}
    if pooled.recipe.judged_steps < pooled.recipe.longest:
        whole = pooled.weights(found.weights, "whole")
        of_whole = {
            "effective_episodes": check_effective_episodes(whole),
            "tail": check_tail(whole),
        }
        others["whole-episode weights"] = Findings.of(of_whole)
    if found.modelled is not None and (own := found.modelled.findings).verdict == UNRELIABLE:
        others["the model"] = own.among(name for name in own if name != "model_alone")
    is_sound = found.answer.findings.verdict != UNRELIABLE and pooled.pilot.report.verdict == OK
    if _has_direct(found.judge) and is_sound:
        # The Q function knows only what the sample does, so it is held to the sample's error.
        error = pooled.pilot.error
        finding = check_agreement(pooled.direct, error, found.answer.estimate, pooled.sampling)
        others["the Q function alone"] = Findings.of({"agreement": finding})
    return others


def _method(found: Chosen) -> dict[str, Any]:
    pooled = found.judge.pooled
    of_sample = pooled.pilot.report
    refits = pooled.recipe.behavior
    terms = [term for refit in refits if isinstance(refit, CountRefit) for term in refit.terms]
    checked = [name for name in found.answer.findings if name in found.judge.sample_checks]
    return of_sample.method | {
        "terms": list(dict.fromkeys([*of_sample.method["terms"], *terms])),
        "lost": pooled.census.lost,
        "batches": {
            "sample_episodes": of_sample.episodes,
            "sample_steps": of_sample.steps,
            "sample_checks": checked,
        },
    }
