"""One target's report from a log in batches, with its segments and its metrics."""

from collections.abc import Mapping
from dataclasses import replace

from ris_lightning.evaluation.action_shares import names_of_actions
from ris_lightning.evaluation.answer import Answer
from ris_lightning.evaluation.batches.census import Doubts
from ris_lightning.evaluation.batches.judging import Judge
from ris_lightning.evaluation.batches.pooling import Pooled
from ris_lightning.evaluation.batches.recipes import Question
from ris_lightning.evaluation.batches.reports import chosen, whole_report
from ris_lightning.evaluation.breakdowns import metrics_of, segment_of
from ris_lightning.evaluation.comparison import Entry
from ris_lightning.origin import Origin


def entry_of(pooled: Mapping[Question, Pooled], failed: Mapping[str, str], origin: Origin) -> Entry:
    """From one target's questions, and the metrics that failed. The origin is the sample's."""
    doubts = Doubts.of(origin.notes)
    own = {q: chosen(Judge(each, doubts)) for q, each in pooled.items()}
    whole = next(each for q, each in own.items() if q.metric is None and q.segment is None)
    settings = whole.judge.pooled.recipe.settings
    answer = whole.answer
    labels = [] if origin.segments is None else origin.segments.labels
    parts = {q.segment: each for q, each in own.items() if q.segment is not None}
    segments = {
        label: segment_of(
            parts[label].answer,
            parts[label].judge.pooled.census.episodes,
            answer.findings,
            len(parts),
            settings.minimize,
        )
        for label in sorted(
            parts, key=lambda label: labels.index(label) if label in labels else len(labels)
        )
    }
    answers: dict[str, Answer | str] = {
        q.metric: each.answer for q, each in own.items() if q.metric
    }
    metrics = metrics_of(
        origin.metrics.asked,
        answers | dict(failed),
        settings.resamples != 0,
    )
    report = replace(
        whole_report(whole, names_of_actions(origin)), segments=segments, metrics=metrics
    )
    return Entry(report, answer.estimate, answer.logged, answer.sampling)
