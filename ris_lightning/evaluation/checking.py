"""The lists of checks, and what each is given."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

from ris_lightning.arrays import Array
from ris_lightning.checks import models
from ris_lightning.checks.actions import check_clipping
from ris_lightning.checks.base import Finding, Findings
from ris_lightning.checks.case_weights import check_case_weights
from ris_lightning.checks.clusters import check_clusters
from ris_lightning.checks.columns import check_unused_columns
from ris_lightning.checks.copying import check_copying
from ris_lightning.checks.cuts import check_cuts, check_window
from ris_lightning.checks.empty_levels import check_empty_levels
from ris_lightning.checks.estimate import Events, check_events, check_range, floored_error
from ris_lightning.checks.fit import (
    NETWORK_FIT,
    check_fit,
    check_logged_probabilities,
    check_target_as_term,
)
from ris_lightning.checks.inputs import check_policies, check_reading
from ris_lightning.checks.overlap import check_overlap
from ris_lightning.checks.seen import check_seen
from ris_lightning.checks.weights import (
    check_effective_episodes,
    check_mean_weight,
    check_tail,
    mean_weight_error,
)
from ris_lightning.episodes import is_sequential
from ris_lightning.estimators.importance import Outcomes, estimate
from ris_lightning.estimators.uncertain import Uncertain
from ris_lightning.evaluation.context import LogContext
from ris_lightning.evaluation.weighting import Weighting
from ris_lightning.models.behavior.hurdle import HurdleFit
from ris_lightning.models.behavior.selection.base import Selection
from ris_lightning.models.behavior.selection.hints import TARGET_TERM
from ris_lightning.models.values.base import Modelled
from ris_lightning.policies.scoring import ScoredLog
from ris_lightning.scores import is_whole
from ris_lightning.tallies import Extremes


@dataclass(frozen=True, eq=False)
class Evidence:
    """An estimate under judgement, and what it rests on."""

    context: LogContext
    log: ScoredLog
    outcomes: Outcomes
    ris: Weighting
    weighting: Weighting  # `ris` again, if the estimate is a model's
    estimator: str
    estimate: Uncertain
    model: Modelled | None = None

    @property
    def selection(self) -> Selection | None:
        """What testing the `ris` fit found."""
        return None if self.ris.behavior is None else self.ris.behavior.selection


Checks = Mapping[str, Callable[[Evidence], Finding | Iterable[Finding]]]


def _fit(e: Evidence) -> Finding | Iterable[Finding]:
    def shift_under(log_prob: Array) -> float:
        moved = estimate(e.outcomes, e.weighting.ratios.under(log_prob))[e.estimator]
        return (moved - e.estimate.value) / floored_error(e.estimate, e.context.sampling)

    if e.weighting.trained:
        return NETWORK_FIT
    return check_fit(e.log.episodes, e.selection if e.weighting is e.ris else None, shift_under)


def _copying(e: Evidence) -> Finding:
    copies = e.weighting.ratios.copies
    return check_copying(copies and copies.weights, e.context.units.step_weights.total)


def _overlap(e: Evidence) -> Iterator[Finding]:
    yield check_overlap(e.weighting.overlap)
    yield from check_empty_levels(e.log.target, e.weighting.overlap)
    if e.weighting is e.ris and e.selection and TARGET_TERM in e.selection.terms[:1]:
        shared = e.context.behavior
        without_it = replace(e.ris, log_prob=shared.log_prob, behavior=shared).overlap
        yield from check_target_as_term(e.log.target.log_prob, e.selection, without_it)


def _unused_columns(e: Evidence) -> Iterable[Finding]:
    if e.weighting.behavior is None or is_whole(e.log.behavior):
        return check_unused_columns(e.context.variables, None)
    return e.weighting.behavior.unused_columns


def _mean_weight(e: Evidence) -> Finding:
    weights = e.weighting.judged
    error = partial(mean_weight_error, weights, e.context.units)
    return check_mean_weight(weights, error, e.weighting.overlap.lacks_actions)


def _window(e: Evidence) -> list[Finding]:
    return check_window(e.context.episodes, e.context.settings.horizon)


def _model(e: Evidence) -> Modelled:
    assert e.model is not None
    return e.model


# A cause comes before its symptoms, since the first warning is the one that people read.
WEIGHT_CHECKS: Checks = {
    "policies": lambda e: check_policies(e.log.target, e.log.behavior),
    "reading": lambda e: check_reading(e.context.episodes.origin),
    "case_weights": lambda e: check_case_weights(
        e.context.units.weights, e.context.episodes.origin
    ),
    "leakage": lambda e: e.context.leakage,
    "copying": _copying,
    "clipping": lambda e: check_clipping(
        e.context.episodes.actions,
        e.log.target.log_prob,
        isinstance(e.ris.fit, HurdleFit),
        e.context.units.step_weights,
    ),
    "fit": _fit,
    "effective_episodes": lambda e: check_effective_episodes(e.weighting.judged),
    "overlap": _overlap,
    "seen": lambda e: check_seen(e.context.dropout, e.weighting.overlap),
    "tail": lambda e: check_tail(e.weighting.by_stakes),
    "mean_weight": _mean_weight,
    "logged_probabilities": lambda e: check_logged_probabilities(
        e.log.episodes.behavior_logp, e.selection, e.context.units, e.weighting.name
    ),
    "unused_columns": lambda e: [*_unused_columns(e), *e.context.causes_of_losses],
    "cuts": lambda e: [check_cuts(e.context.dropout, e.context.episodes), *_window(e)],
    "clusters": lambda e: check_clusters(
        None if e.context.units.clusters is None else e.context.units.count,
        e.context.suspected_cluster,
    ),
    "events": lambda e: check_events(
        e.weighting.judged, partial(Events.of, e.context.returns, e.weighting.judged)
    ),
    "range": lambda e: check_range(
        e.estimate, e.context.sampling, None if e.model else Extremes.of(e.context.returns)
    ),
}


def _as_for_weights(*names: str) -> Checks:
    return {name: WEIGHT_CHECKS[name] for name in names}


_OF_ANY_MODEL: Checks = {
    **_as_for_weights("policies", "reading", "leakage", "copying", "logged_probabilities"),
    **_as_for_weights("unused_columns", "seen", "clusters", "case_weights"),
    "horizon": lambda e: (
        _window(e) or models.check_horizon(_model(e).diagnostics["unfinished_share"])
    ),
}
MODEL_CHECKS: Mapping[str, Checks] = {
    "counts": {
        **_OF_ANY_MODEL,
        "markov": lambda e: models.check_markov(_model(e).dependences.on_the_past),
        "steadiness": lambda e: models.check_steadiness(_model(e).dependences.on_time),
        "counts": lambda e: models.check_counts(
            _model(e).diagnostics, e.context.units.weights.copies
        ),
        "model_alone": lambda e: models.check_counts_alone(
            is_sequential(e.context.episodes), e.selection
        ),
        **_as_for_weights("events", "range"),
    },
    "dynamics": {
        **_OF_ANY_MODEL,
        "model_alone": lambda _: models.DYNAMICS_ALONE,
        "held_out": lambda e: models.check_held_out(_model(e).diagnostics["unexplained_share"]),
        "memory": lambda e: models.check_memory(_model(e).diagnostics["memory_gain"]),
        "replay": lambda e: models.check_replay(
            _model(e).diagnostics, e.context.logged_value(0).value
        ),
        "calibration": lambda e: models.check_calibration(_model(e).diagnostics),
        "second_opinion": lambda e: models.check_second_opinion(_model(e).diagnostics),
        "straying": lambda e: models.check_straying(_model(e).diagnostics),
        **_as_for_weights("range"),
    },
}


def run_checks(checks: Checks, evidence: Evidence) -> Findings:
    return Findings.of({name: check(evidence) for name, check in checks.items()})
