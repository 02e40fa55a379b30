"""The stages that follow scoring: fit -> model the values -> estimate -> check -> choose."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from ris_lightning.arrays import Array
from ris_lightning.checks.base import Evidence, Setting, Weighting
from ris_lightning.checks.episodes import likeliest_cluster, possible_clusters
from ris_lightning.checks.running import MODEL_CHECKS, Findings
from ris_lightning.checks.target_column import vet_target_column
from ris_lightning.episodes import require_within_horizon
from ris_lightning.estimators.importance import Outcomes
from ris_lightning.estimators.uncertain import Uncertain
from ris_lightning.evaluation.choice import Candidate, best_estimator, recommend, with_model
from ris_lightning.evaluation.estimation import (
    estimates_under,
    logged_value,
    resample_count,
    sampling_of,
    with_draws,
)
from ris_lightning.evaluation.modelling import model_of
from ris_lightning.evaluation.settings import Settings
from ris_lightning.evaluation.values import with_values
from ris_lightning.evaluation.weighing import cuts_of, is_slow, variables_of, weigh
from ris_lightning.models.values.choice import chosen_q_fit
from ris_lightning.policies.scoring import ScoredLog
from ris_lightning.progress import working
from ris_lightning.shared import Shared
from ris_lightning.threads import one_thread

Estimates = dict[str, dict[str, Uncertain]]  # by weights, and then by estimator


@dataclass(frozen=True, eq=False)
class Assessment:
    settings: Settings
    setting: Setting
    q_fit: str
    resamples: int
    estimates: Estimates
    candidates: list[Candidate]
    weighted: Candidate  # the best of those
    modelled: Candidate | None
    best: Candidate


@one_thread()
def assess(
    log: ScoredLog, settings: Settings, shared: Shared, network_fits: Mapping[str, Array]
) -> Assessment:
    require_within_horizon(log.episodes, settings.horizon)
    log = vet_target_column(log)
    q_fit = chosen_q_fit(log.episodes, log.target, settings.q_fit)
    weightings = weigh(log, settings, shared, network_fits)
    outcomes = _model_values(log, q_fit, weightings[0], settings, shared)
    setting = Setting(
        log,
        outcomes,
        weightings,
        variables_of(log.episodes, shared),
        sampling_of(outcomes, settings),
        cuts_of(log.episodes, shared),
        shared,
        shared.once("logged", lambda: logged_value(outcomes, cuts_of(log.episodes, shared))),
    )
    with working("Estimating and checking", is_slow(log.episodes)):
        setting, estimates, resamples = _estimate(setting, settings)
        candidates = [_check(setting, each, estimates[each.name]) for each in weightings]
    best = weighted = recommend(candidates)
    modelled = None
    if (model := model_of(setting, settings, weighted)) is not None:
        evidence = Evidence(setting, weightings[0], model.best, model.estimates[model.best], model)
        modelled = Candidate(evidence, Findings.of(evidence, MODEL_CHECKS[model.kind]))
        best = with_model(weighted, modelled)
    return Assessment(
        settings, setting, q_fit, resamples, estimates, candidates, weighted, modelled, best
    )


def _model_values(
    log: ScoredLog, q_fit: str, ris: Weighting, settings: Settings, shared: Shared
) -> Outcomes:
    terms = ris.tested.columns if ris.tested else ()
    given = log.episodes, log.target, q_fit, ris.log_ratios, terms, settings.gamma, settings.seed
    return Outcomes(with_values(*given), settings.gamma)


def _estimate(setting: Setting, settings: Settings) -> tuple[Setting, Estimates, int]:
    """If a column looks like a cluster, the setting that is returned allows for it."""
    outcomes, sampling, episodes = setting.outcomes, setting.sampling, setting.log.episodes
    found = {w.name: estimates_under(outcomes, w, sampling) for w in setting.weightings}
    resamples = resample_count(episodes, setting.weightings[0].fit, settings.resamples)
    if sampling.units.clusters is None:
        options = setting.shared.once("clusters", lambda: possible_clusters(episodes))
        lead = found["ris"][best_estimator(found["ris"], outcomes, sampling)]
        if name := likeliest_cluster(options, lead.influence):
            sampling = replace(sampling, units=replace(sampling.units, clusters=options[name][0]))
            setting = replace(setting, sampling=sampling, suspected_cluster=name)
    for each in setting.weightings:
        found[each.name] = with_draws(found[each.name], setting, each, resamples)
    key = "logged draws", resamples, setting.suspected_cluster
    logged = setting.shared.once(
        key, lambda: logged_value(outcomes, setting.cuts, sampling.units, resamples)
    )
    setting = replace(setting, logged=logged)
    return setting, found, resamples


def _check(setting: Setting, weighting: Weighting, found: dict[str, Uncertain]) -> Candidate:
    estimator = best_estimator(found, setting.outcomes, setting.sampling)
    evidence = Evidence(setting, weighting, estimator, found[estimator])
    return Candidate(evidence, Findings.of(evidence))
