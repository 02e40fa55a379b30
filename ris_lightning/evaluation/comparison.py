"""Several targets on one log: their reports, their order, and which can be told apart."""

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

from ris_lightning.checks.base import OK, UNRELIABLE
from ris_lightning.episodes import Episodes
from ris_lightning.errors import InputError
from ris_lightning.estimators.multiplicity import simultaneous_level
from ris_lightning.estimators.uncertain import Sampling, Uncertain
from ris_lightning.evaluation.breakdowns import with_breakdowns
from ris_lightning.evaluation.context import LogContext
from ris_lightning.evaluation.decision import BETTER, decide, difference
from ris_lightning.evaluation.results import Results
from ris_lightning.evaluation.settings import Settings
from ris_lightning.evaluation.stages import assess
from ris_lightning.evaluation.summary import report_of
from ris_lightning.policies.base import Policy
from ris_lightning.policies.scoring import score
from ris_lightning.reporting.comparison import Best, Comparison, Difference
from ris_lightning.reporting.report import Estimate, Report
from ris_lightning.scores import Scores
from ris_lightning.thresholds import SMALL_SHARE

Target = Policy | Scores | None  # None stands for the log's own target columns


class Entry(NamedTuple):
    report: Report
    estimate: Uncertain
    logged: Uncertain  # the logged policy's value
    sampling: Sampling

    @classmethod
    def of(cls, report: Report, results: Results) -> "Entry":
        """It keeps none of the fits, since there may be many targets."""
        return cls(report, results.best.estimate, results.logged, results.sampling)


def comparison_of(
    episodes: Episodes, targets: Mapping[str, Target], behavior: Policy | None, settings: Settings
) -> Comparison:
    context = replace(LogContext.of(episodes, settings), is_shared=len(targets) > 1)
    entries: dict[str, Entry] = {}
    failed = {}
    # A target column is of no use to other targets, unless it shows whose q and v the log has.
    for_others = context.episodes if episodes.q is None else episodes
    for name, target in targets.items():
        try:
            own = episodes if target is None else for_others
            log = score(own, target, behavior, settings.target_deterministic)
            found = assess(log, context, {})
        except InputError as error:
            failed[name] = str(error)
        else:
            entries[name] = Entry.of(with_breakdowns(report_of(found), found), found.results)
    return ranked(entries, failed, settings.minimize)


def ranked(entries: Mapping[str, Entry], failed: dict[str, str], minimize: bool) -> Comparison:
    if not entries:
        raise InputError(next(iter(failed.values())))
    order = sorted(entries, key=lambda name: _place(entries[name].report, minimize))
    trusted = [name for name in order if entries[name].report.verdict != UNRELIABLE]
    # Each rival gets its share of the 5%, so the best is wrongly left out less often than that.
    level = 1 - SMALL_SHARE / max(len(trusted) - 1, 1)
    beaten = {
        b
        for a, b in combinations(trusted, 2)
        if decide(_gap(entries[a], entries[b], level), OK, minimize) == BETTER
    }
    rivals = [entries[name] for name in trusted]
    return Comparison(
        targets={name: entry.report for name, entry in entries.items()},
        ranking=order if trusted else [],
        could_be_best=[name for name in trusted if name not in beaten],
        differences=[
            Difference(a, b, **vars(_gap(entries[a], entries[b])))
            for a, b in combinations(order, 2)
        ],
        failed=failed,
        best=_best(trusted[0], rivals, minimize) if trusted else None,
    )


def _best(name: str, rivals: list[Entry], minimize: bool) -> Best:
    """The first of many is often first by luck, so its interval is one that holds for all."""
    first = rivals[0]
    lift = first.report.lift
    if len(rivals) > 1 and not math.isnan(lift.low):
        units = min((entry.sampling.units for entry in rivals), key=lambda each: each.count)
        influences = [units.totals((e.estimate - e.logged).influence) for e in rivals]
        wide = difference(
            first.estimate, first.logged, first.sampling, simultaneous_level(influences)
        )
        lift = Estimate(lift.value, min(lift.low, wide.low), max(lift.high, wide.high))
    return Best(name, lift, decide(lift, first.report.verdict, minimize))


def _place(report: Report, minimize: bool) -> tuple[bool, float]:
    loss = report.recommended.value if minimize else -report.recommended.value
    return report.verdict == UNRELIABLE, loss if math.isfinite(loss) else math.inf


def _gap(first: Entry, second: Entry, level: float = 0.95) -> Estimate:
    reports = first.report, second.report
    if any(r.verdict == UNRELIABLE or math.isnan(r.recommended.low) for r in reports):
        return Estimate(reports[0].recommended.value - reports[1].recommended.value)
    estimate = first.estimate
    sampling = first.sampling
    if sampling.units is not second.sampling.units:  # a cluster was suspected for one of them
        estimate = replace(estimate, draws=None)  # their resamples do not pair up
        sampling = min(sampling, second.sampling, key=lambda each: each.units.count)
    return difference(estimate, second.estimate, sampling, level)
