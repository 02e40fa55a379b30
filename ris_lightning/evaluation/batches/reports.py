"""One target's report from a log in batches, with its segments and its metrics."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from ris_lightning.checks.base import OK
from ris_lightning.checks.weights import check_whole_episodes
from ris_lightning.evaluation.action_shares import are_known, as_shares
from ris_lightning.evaluation.answer import Answer
from ris_lightning.evaluation.batches.census import Doubts
from ris_lightning.evaluation.batches.judging import Judge
from ris_lightning.evaluation.batches.pooling import Pooled
from ris_lightning.evaluation.batches.recipes import Question
from ris_lightning.evaluation.breakdowns import metrics_of, segment_of
from ris_lightning.evaluation.comparison import Entry
from ris_lightning.evaluation.decision import UNCLEAR
from ris_lightning.evaluation.results import Results
from ris_lightning.evaluation.sensitivity import sensitivity_within
from ris_lightning.models.refits.counts import CountRefit
from ris_lightning.origin import Origin
from ris_lightning.reporting.report import Report, Segment

NO_DYNAMICS = (
    "Learnt dynamics might answer where the weights cannot, but a log in batches gets none. Raise "
    "--max-memory, or evaluate a random part of the episodes."
)


def entry_of(pooled: Mapping[Question, Pooled], failed: Mapping[str, str], origin: Origin) -> Entry:
    """From one target's questions, and the metrics that failed. The origin is the sample's."""
    doubts = Doubts.of(origin.notes)
    whole = next(
        Judge(own, doubts) for q, own in pooled.items() if q.metric is None and q.segment is None
    )
    by_segment = {}
    by_metric: dict[str, Answer | str] = dict(failed)
    for question, own in pooled.items():
        if question.segment is not None:
            judge = Judge(own, doubts, whole.results.inheritance)
            by_segment[question.segment] = judge.results
        elif question.metric is not None:
            by_metric[question.metric] = Judge(own, doubts).results.answer
    report = replace(
        _report(whole, origin),
        segments=_segments(by_segment, whole.results, origin),
        metrics=metrics_of(origin.metrics.asked, by_metric, whole.results.settings.has_intervals),
    )
    return Entry.of(report, whole.results)


def _segments(parts: Mapping[str, Results], whole: Results, origin: Origin) -> dict[str, Segment]:
    """In the sample's order, and then any that it lacks."""
    known = () if origin.segments is None else origin.segments.labels
    labels = [label for label in dict.fromkeys([*known, *parts]) if label in parts]
    minimize = whole.settings.minimize
    return {
        label: segment_of(parts[label].answer, parts[label].episodes, minimize, len(parts))
        for label in labels
    }


def _report(judge: Judge, origin: Origin) -> Report:
    """The sample's, with all that the sums of the batches know better."""
    pooled = judge.pooled
    results = judge.results
    of_sample = pooled.pilot.report
    fields = results.report_fields()
    weights = results.weighted.source
    is_trusted = results.trusts_weights
    bound = pooled.pilot.bounds[weights] if is_trusted else None
    strongest = of_sample.sensitivity["feature"], of_sample.sensitivity["feature_gamma"]
    is_decided = fields["decision"] != UNCLEAR
    whole = pooled.weights(weights, "whole")
    knows_shares = are_known(pooled.pilot.has_exact_shares, is_trusted, whole)
    return replace(
        of_sample,
        **fields,
        steps=pooled.census.steps,
        logged_return=pooled.logged_return,
        warnings=_warnings(pooled, results),
        sensitivity=sensitivity_within(bound, strongest, fields["lift"], is_decided),
        returns=of_sample.returns if is_trusted else {"quantiles": {}, "cvar": {}},
        actions=as_shares(pooled.tally.diagnoses[weights].actions, origin, knows_shares),
        diagnostics={name: pooled.weights(name, "whole").diagnostics for name in pooled.estimates},
        method=_method(judge),
        _profiles={
            name: own._replace(ess_by_step=pooled.ess_by_step(name))
            for name, own in of_sample._profiles.items()
        },
    )


def _warnings(pooled: Pooled, results: Results) -> list[str]:
    weights = results.weighted.source
    of_whole_episodes = None
    if pooled.recipe.judged_steps < pooled.recipe.longest:
        error = partial(pooled.whole_weight_error, weights)
        of_whole_episodes = check_whole_episodes(pooled.weights(weights, "whole"), error)
    # The Q function knows only what the sample does, so it is held to the sample's error.
    direct_error = pooled.pilot.error if pooled.pilot.report.verdict == OK else None
    warnings = results.warnings(of_whole_episodes, direct_error)
    if results.collapsed and pooled.pilot.suits_dynamics:
        warnings.append(NO_DYNAMICS)
    return warnings


def _method(judge: Judge) -> dict[str, Any]:
    pooled = judge.pooled
    of_sample = pooled.pilot.report
    refits = pooled.recipe.behavior
    terms = [term for refit in refits if isinstance(refit, CountRefit) for term in refit.terms]
    checked = [name for name in judge.results.best.findings if name in judge.sample_checks]
    return of_sample.method | {
        "terms": list(dict.fromkeys([*of_sample.method["terms"], *terms])),
        "lost": pooled.census.lost,
        "batches": {
            "sample_episodes": of_sample.episodes,
            "sample_steps": of_sample.steps,
            "sample_checks": checked,
        },
    }
