"""The stages that follow scoring: fit -> model the values -> estimate -> check -> choose."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.checks.base import UNRELIABLE, Findings
from ris_lightning.checks.clusters import likeliest_cluster
from ris_lightning.checks.copying import find_copies
from ris_lightning.checks.target_column import vet_target_column
from ris_lightning.estimators.importance import Outcomes
from ris_lightning.evaluation.checking import MODEL_CHECKS, WEIGHT_CHECKS, Evidence, run_checks
from ris_lightning.evaluation.choice import Candidate, best_candidate, best_estimator
from ris_lightning.evaluation.context import LogContext
from ris_lightning.evaluation.decision import target_may_be_the_logger
from ris_lightning.evaluation.estimation import Estimates, estimates_under, with_draws
from ris_lightning.evaluation.modelling import model_of
from ris_lightning.evaluation.results import Inheritance, Results
from ris_lightning.evaluation.value_checking import check_values, usable_estimates
from ris_lightning.evaluation.values import FittedQ, with_values
from ris_lightning.evaluation.weighting import (
    Ratios,
    Weighting,
    fit_networks,
    lacks_the_zero_dose,
    weightings_of,
)
from ris_lightning.models.behavior.hurdle import is_given
from ris_lightning.models.values.choice import BASELINES, chosen_q_fit
from ris_lightning.policies.scoring import ScoredLog
from ris_lightning.progress import working
from ris_lightning.threads import one_thread


@dataclass(frozen=True, eq=False)
class Assessment:
    context: LogContext
    q_fit: str
    resamples: int
    candidates: list[Candidate]  # one for each weighting
    weighted: Candidate  # the best of those
    results: Results
    fitted_q: FittedQ | None


class _Estimated(NamedTuple):
    weightings: list[Weighting]
    outcomes: Outcomes
    estimates: Estimates
    fitted_q: FittedQ | None


@one_thread()
def assess(
    log: ScoredLog,
    context: LogContext,
    network_fits: Mapping[str, Array],
    inheritance: Inheritance | None = None,
) -> Assessment:
    """`network_fits` adds candidates for the weights: log-probabilities by name. A segment has
    an `inheritance` from the whole log."""
    inherited = defaultdict(Findings, inheritance or {})
    log = vet_target_column(log, context.units)
    settings = context.settings
    names_fit = isinstance(settings.fit, str)
    q_fit = chosen_q_fit(log.episodes, log.target, settings.q_fit, context.judged_steps, names_fit)
    if settings.fit == "mlp":
        network_fits = fit_networks(log, settings)
    weightings, outcomes, estimates, fitted_q = _estimate(log, context, q_fit, network_fits)
    lead = estimates["ris"][best_estimator(estimates["ris"], weightings[0])]
    if column := likeliest_cluster(context.groupings, lead.influence, context.units.weights):
        context = context.clustered_by[column]
        weightings, outcomes, estimates, fitted_q = _estimate(log, context, q_fit, network_fits)

    ris = weightings[0]
    resamples = ris.resamples
    with working("Resampling and checking", context.is_slow):
        for each in weightings:
            estimates[each.name] = with_draws(estimates[each.name], outcomes, each, resamples)
        values = check_values(log, q_fit, outcomes, weightings, estimates)
        candidates: list[Candidate] = []
        for weighting in weightings:
            found = estimates[weighting.name]
            estimator = best_estimator(usable_estimates(found, values), weighting)
            evidence = Evidence(context, log, outcomes, ris, weighting, estimator, found[estimator])
            findings = Findings({**run_checks(WEIGHT_CHECKS, evidence), "values": [values]})
            if weighting.trained and candidates:
                findings = _with_the_logs_gaps(findings, candidates[0].findings)
            candidates.append(Candidate(evidence, findings.inheriting(inherited[weighting.name])))

    weighted = best_candidate(candidates)
    modelled = None
    if (model := model_of(weighted)) is not None:
        estimate = model.estimates[model.best]
        evidence = Evidence(context, log, outcomes, ris, ris, model.best, estimate, model)
        findings = run_checks(MODEL_CHECKS[model.kind], evidence)
        modelled = Candidate(evidence, findings.inheriting(inherited["ris"])).judged
    direct = None
    if outcomes.first_values is not None and q_fit not in BASELINES:
        direct = float(context.units.weights.mean(outcomes.first_values))
    results = Results(
        settings=settings,
        sampling=context.sampling,
        episodes=context.units.weights.copies,
        estimates=estimates,
        by_weights={each.evidence.weighting.name: each.judged for each in candidates},
        weighted=weighted.judged,
        collapsed=weighted.evidence.weighting.judged.collapsed,
        model=model,
        modelled=modelled,
        direct=direct,
        logged=context.logged_value(resamples),
        may_be_the_logger=partial(target_may_be_the_logger, weighted.evidence),
    )
    return Assessment(context, q_fit, resamples, candidates, weighted, results, fitted_q)


def _estimate(
    log: ScoredLog, context: LogContext, q_fit: str, network_fits: Mapping[str, Array]
) -> _Estimated:
    target_logp = log.target.log_prob
    if lacks_the_zero_dose(log):
        target_logp = np.where(is_given(log.episodes), target_logp, -np.inf)
    ratios = Ratios(context, target_logp, find_copies(log.target, context.variables))
    weightings = weightings_of(log, ratios, network_fits)
    episodes, fitted_q = with_values(log, q_fit, weightings[0])
    outcomes = Outcomes(episodes, context.settings.gamma)
    with working("Estimating", context.is_slow):
        estimates = {each.name: estimates_under(outcomes, each) for each in weightings}
    return _Estimated(weightings, outcomes, estimates, fitted_q)


def _with_the_logs_gaps(findings: Findings, of_ris: Findings) -> Findings:
    """A network that has barely learnt allows every action, and so hides what the log lacks."""
    gaps = of_ris.among(["overlap"])
    return Findings({**findings, **gaps}) if gaps.verdict == UNRELIABLE else findings
