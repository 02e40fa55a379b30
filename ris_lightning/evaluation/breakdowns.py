"""An answer by segment, and for further metrics.

Each is evaluated as a log of its own. So its fit gains the terms that matter to it, and it has its
own checks: a fit that is right on average can be wrong within a segment, or for another reward.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from ris_lightning.checks.base import OK, UNRELIABLE, Findings, worst
from ris_lightning.checks.fit import BETTER_THAN_THE_FIT
from ris_lightning.episodes import rows_of, with_columns
from ris_lightning.errors import InputError
from ris_lightning.estimators.uncertain import Sampling
from ris_lightning.evaluation.answer import Answer, shown
from ris_lightning.evaluation.decision import UNCLEAR, decide, is_away_from_zero
from ris_lightning.evaluation.results import Inheritance
from ris_lightning.evaluation.stages import Assessment, assess
from ris_lightning.models.behavior.selection.hints import LOGGED_TERM
from ris_lightning.progress import hushed, working
from ris_lightning.reporting.report import Estimate, Metric, Report, Segment
from ris_lightning.thresholds import SMALL_SHARE

NOTHING = Estimate(math.nan)
UNKNOWN_DENOMINATOR = "Its denominator cannot be told from 0, so the ratio could be anything."


def with_breakdowns(report: Report, whole: Assessment) -> Report:
    context = whole.context
    if not (context.segments or context.metrics):
        return report
    with working("Evaluating each segment and metric", context.is_slow), hushed():
        return replace(report, segments=dict(_segments(whole)), metrics=_metrics(whole))


def _segments(whole: Assessment) -> Iterator[tuple[str, Segment]]:
    log = whole.weighted.evidence.log
    inheritance = _inheritance(whole)
    if inheritance["ris"].among(["values"]).verdict != OK:
        log = replace(log, episodes=with_columns(log.episodes, q=None, v=None))
    minimize = whole.context.settings.minimize
    segments = whole.context.segments
    for label, (chosen, context) in segments.items():
        rows = rows_of(log.episodes, chosen)
        own = replace(
            log,
            episodes=log.episodes.select(chosen),
            target=log.target.select(rows),
            behavior=None if log.behavior is None else log.behavior.select(rows),
        )
        size = context.units.weights.copies
        try:
            answer = assess(own, context, {}, inheritance).results.answer
        except InputError as error:
            yield label, _segment(size, NOTHING, NOTHING, UNCLEAR, UNRELIABLE, [str(error)])
        else:
            yield label, segment_of(answer, size, minimize, len(segments))


def _inheritance(whole: Assessment) -> Inheritance:
    """A fit that needed the logged probabilities as a term has no fault, but a segment's fit may
    not see that it needs them."""
    inheritance = whole.results.inheritance
    selection = whole.candidates[0].evidence.selection
    if selection is not None and LOGGED_TERM in selection.terms:
        inheritance["ris"]["logged_probabilities"] = [BETTER_THAN_THE_FIT]
    return inheritance


def segment_of(answer: Answer, size: int, minimize: bool, count: int) -> Segment:
    """One of `count`, with `size` episodes."""
    findings = answer.findings
    verdict = findings.verdict
    # Each gets its share of the 5%, so that a false decision in any of them is as rare as that.
    decision = decide(answer.lift(1 - SMALL_SHARE / count), verdict, minimize)
    return _segment(size, answer.recommended, answer.lift(), decision, verdict, _reasons(findings))


def _segment(
    size: int, found: Estimate, lift: Estimate, decision: str, verdict: str, warnings: list[str]
) -> Segment:
    return Segment(size, found.value, found.low, found.high, lift, decision, verdict, warnings)


def _reasons(findings: Findings) -> list[str]:
    """For a verdict that is not `ok`. The whole log's report states the assumptions."""
    grave = {name: [f for f in own if f.verdict != OK] for name, own in findings.items()}
    return Findings(grave).warnings()


def _metrics(whole: Assessment) -> dict[str, Metric]:
    log = whole.weighted.evidence.log
    origin = log.episodes.origin
    assert origin is not None
    answers: dict[str, Answer | str] = {}
    for column, context in whole.context.metrics.items():
        episodes = with_columns(log.episodes, rewards=context.episodes.rewards, q=None, v=None)
        try:
            answers[column] = assess(replace(log, episodes=episodes), context, {}).results.answer
        except InputError as error:
            answers[column] = str(error)
    return metrics_of(origin.metrics.asked, answers, whole.context.settings.has_intervals)


def metrics_of(
    asked: Mapping[str, tuple[str, ...]], answers: Mapping[str, Answer | str], has_intervals: bool
) -> dict[str, Metric]:
    """`answers` has each column's, or the reason that it has none."""
    found = {}
    for name, columns in asked.items():
        own = [answers[column] for column in columns]
        answered = [part for part in own if isinstance(part, Answer)]
        if reasons := [part for part in own if isinstance(part, str)]:
            found[name] = _metric(NOTHING, NOTHING, UNRELIABLE, reasons)
        elif len(answered) == 2:
            found[name] = _ratio(answered[0], answered[1], has_intervals)
        else:
            (part,) = answered
            findings = part.findings
            found[name] = _metric(
                part.recommended, part.lift(), findings.verdict, _reasons(findings)
            )
    return found


def _metric(found: Estimate, lift: Estimate, verdict: str, warnings: list[str]) -> Metric:
    return Metric(found.value, found.low, found.high, lift, verdict, warnings)


def _ratio(above: Answer, below: Answer, has_intervals: bool) -> Metric:
    """Of the two expected returns, by the delta method."""
    parts = above, below
    verdict = worst(part.findings.verdict for part in parts)
    warnings = list(dict.fromkeys(w for part in parts for w in _reasons(part.findings)))
    of_target = [part.estimate for part in parts]
    of_log = [part.logged for part in parts]
    if not all(is_away_from_zero(own[1], below.sampling) for own in (of_target, of_log)):
        return _metric(NOTHING, NOTHING, UNRELIABLE, [*warnings, UNKNOWN_DENOMINATOR])
    units = [part.sampling.units for part in parts]
    if not np.array_equal(units[0].unit_of_steps(), units[1].unit_of_steps()):
        # A cluster was suspected for one of them, so their resamples do not pair up.
        of_target, of_log = ([replace(e, draws=None) for e in own] for own in (of_target, of_log))
    ratio = of_target[0] / of_target[1]
    lift = ratio - of_log[0] / of_log[1]
    fewest = min(units, key=lambda each: each.count)
    sampling = Sampling(fewest, scale=above.sampling.scale / below.sampling.scale)
    value, change = (shown(each, sampling, has_intervals) for each in (ratio, lift))
    return _metric(value, change, verdict, warnings)
