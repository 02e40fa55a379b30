"""Invariances: what must not matter to `evaluate` and `compare` does not."""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from numpy.random import Generator

from ris_lightning import Report, compare, evaluate, read_log
from ris_lightning.logs.batches.base import Sizes
from ris_lightning.logs.layout import Layout
from ris_lightning.logs.unread import UnreadLog
from studies.batched import in_batches
from studies.batteries.agreement import ROUNDING, Claim, close, same, same_values
from studies.batteries.logs import Log
from studies.batteries.outcomes import (
    MISSED_INTERVALS,
    MOST_ERRORS,
    Outcome,
    generator,
    standard_error,
)
from studies.batteries.random_logs import draw_log
from studies.batteries.transformations import TRANSFORMATIONS, Transformation
from studies.batteries.writing import WRITERS, as_function, episodes_of, table_of, target_of

SLOW_SHARE = 0.25  # of the cases are run on a log that trains a network
SCALES = {"in batches": 10}  # a real budget gives a sample of thousands, and not of hundreds


def run(case: str, seed: int, quick: bool = False) -> list[Outcome]:
    """No outcome means that the case does not suit this seed's log. A quick run has no network."""
    log = _log_of(seed, quick, SCALES.get(case, 1))
    rng = generator(seed, case)
    if log.trains_network and log.form != "target_prob" and rng.random() > SLOW_SHARE:
        return []
    try:
        claims = list(CHECKS[case](log, rng))
    except Exception as error:  # a crash is one case's failure, and must not hide the others
        claims = [("is accepted", False, repr(error), 0)]
    return [
        Outcome(case, seed, claim, bool(held), f"{detail} ({log})", allowance)
        for claim, held, detail, allowance in claims
    ]


@lru_cache(maxsize=32)
def _log_of(seed: int, quick: bool, scale: int) -> Log:
    return draw_log(generator(seed, "log"), networks=not quick, scale=scale)


def _report(log: Log) -> Report:
    return evaluate(episodes_of(log), target_of(log), gamma=log.gamma)


_first_report = lru_cache(maxsize=32)(_report)  # every case of a seed starts from it


def transformed(transformation: Transformation, log: Log, rng: Generator) -> Iterator[Claim]:
    if transformation.suits(log):
        changed = transformation.apply(log, rng)
        agree = same if transformation.is_exact(log) else close
        reports = _first_report(log), _report(changed)
        yield from agree(*reports, changed.reward_factor, changed.return_shift)


def in_compare(log: Log, rng: Generator, with_behavior: bool = False) -> Iterator[Claim]:
    if log.trains_network and log.form == "target_prob":
        return  # the rivals would train one
    episodes = episodes_of(log)
    targets = {f"rival {place}": as_function(log, rule) for place, rule in enumerate(log.rivals)}
    targets["target"] = target_of(log)
    behavior = _behavior(log) if with_behavior else None
    alone = {n: evaluate(episodes, each, behavior, gamma=log.gamma) for n, each in targets.items()}
    names = rng.permutation(list(targets)).tolist()
    for order in (names, names[::-1]):
        together = compare(episodes, {n: targets[n] for n in order}, behavior, gamma=log.gamma)
        yield "is accepted", not together.failed, str(together.failed), 0
        for name, report in together.targets.items():
            yield from same(alone[name], report)


def _behavior(log: Log) -> Callable[..., object]:
    """The logger, less any term that is not in the table."""
    effects = {name: each for name, each in log.logger.effects.items() if name in log.shown}
    return as_function(log, replace(log.logger, effects=effects))


def in_compare_with_q(log: Log, rng: Generator) -> Iterator[Claim]:
    """The columns are a rough model of the target, which is given as a policy of its own."""
    if log.has_doses or log.trains_network:
        return
    probabilities = log.target.probabilities(log.columns, log.rows)
    actions = log.columns["action"]
    values = np.bincount(actions, log.columns["reward"]) / np.bincount(actions)
    columns = log.columns | {"q": values[actions], "v": probabilities @ values}
    log = replace(log, columns=columns, shown=(*log.shown, "q", "v"))
    yield from in_compare(log, rng)


def logger_as_target(log: Log, rng: Generator) -> Iterator[Claim]:
    form = "target_prob" if log.has_doses or log.form == "target_prob" else "target_probs"
    report = _report(replace(log, target=log.logger, form=form))
    lift = report.lift
    rounding = ROUNDING * standard_error(report.recommended)
    detail = f"{lift.value:.3g} [{lift.low:.3g}, {lift.high:.3g}], {report.verdict}"
    yield "is not unreliable", report.verdict != "unreliable", detail, 0
    yield "has no lift", abs(lift.value) <= MOST_ERRORS * standard_error(lift) + rounding, detail, 0
    yield "is unclear", report.decision == "unclear", detail, MISSED_INTERVALS


def minimized(log: Log, rng: Generator) -> Iterator[Claim]:
    usual = _first_report(log)
    turned = evaluate(episodes_of(log), target_of(log), gamma=log.gamma, minimize=True)
    yield from same(usual, turned)
    decisions = {usual.decision, turned.decision}
    yield "turns round", decisions in ({"unclear"}, {"better", "worse"}), str(decisions), 0


def broken_down(log: Log, rng: Generator) -> Iterator[Claim]:
    """A lone segment, and a metric that copies the reward, are the whole answer again."""
    extra = {"site": np.zeros(log.rows, int), "copy": log.columns["reward"]}
    episodes = episodes_of(log, extra, by="site", metric="copy")
    report = evaluate(episodes, target_of(log), gamma=log.gamma)
    yield from same(_first_report(log), report)
    parts: list[Any] = [report.segments["0"], report.metrics["copy"]]
    for part in parts:
        yield from same(
            report, replace(report, recommended=part, lift=part.lift, verdict=part.verdict)
        )


def zeros_as_blanks(log: Log, rng: Generator) -> Iterator[Claim]:
    if log.has_clicks:
        blank = (log.columns["reward"] == 0) & (rng.random(log.rows) < 0.5)
        extra = {"reward": np.where(blank, np.nan, log.columns["reward"]), "left": 0 * blank}
        episodes = episodes_of(log, extra, blank_rewards="zero", censored="left")
        yield from same(_first_report(log), evaluate(episodes, target_of(log), gamma=log.gamma))


def counted(log: Log, rng: Generator) -> Iterator[Claim]:
    """A few episodes have a second copy. More would be exact twins beyond all reason."""
    episode = log.columns["episode"]
    counts = 1 + (rng.random(len(log.lengths)) < 0.1)
    twins = counts[episode] > 1
    columns = {name: np.r_[own, own[twins]] for name, own in log.columns.items()}
    ids = np.unique(episode[twins], return_inverse=True)[1]
    columns["episode"] = np.r_[episode, len(counts) + ids]
    episodes = episodes_of(log, {"n": counts[episode]}, count="n")
    short = evaluate(episodes, target_of(log), gamma=log.gamma)
    yield from close(_report(replace(log, columns=columns)), short)


def rescaled_weights(log: Log, rng: Generator) -> Iterator[Claim]:
    weights = rng.lognormal(0, 0.5, len(log.lengths))[log.columns["episode"]]
    logs = (episodes_of(log, {"w": weights * scale}, weight="w") for scale in (1, 2**20))
    first, second = (evaluate(own, target_of(log), gamma=log.gamma) for own in logs)
    yield from same(first, second)


def as_one_stage(log: Log, rng: Generator) -> Iterator[Claim]:
    if log.lengths.max() == 1 and log.form.startswith("target_"):
        episodes = episodes_of(log, episode=None, action=None, stage="action=")
        yield from close(_first_report(log), evaluate(episodes))


def in_files_and_batches(log: Log, rng: Generator, fit: str | None = None) -> Iterator[Claim]:
    """Its rows are dealt into files, and a third of its episodes are the sample."""
    if fit == "counts" and (log.features or log.has_doses):
        return
    form = "target_prob" if fit == "counts" else "function" if log.form == "array" else log.form
    log = replace(log, form=form)
    table, roles = table_of(log)
    kind = rng.choice(["parquet", "feather", "csv", "csv.gz", "jsonl"])
    settings: dict[str, Any] = {"gamma": log.gamma, "fit": fit}
    with tempfile.TemporaryDirectory() as folder:
        for day, part in enumerate(pl.DataFrame(table).iter_slices(log.rows // 3 + 1)):
            WRITERS[kind](part, Path(folder, f"day-{day}.{kind}"))
        whole = evaluate(read_log(folder, **roles), target_of(log), **settings)
        sizes = Sizes(log.rows // 3, log.rows // 4, log.rows // 2)
        batched = in_batches(UnreadLog(folder, Layout(**roles)), sizes, target_of(log), **settings)
    counts = [(own.episodes, own.steps) for own in (whole, batched)]
    yield "has exact counts", counts[0] == counts[1], str(counts), 0
    if fit is None:
        yield from close(whole, batched)
    else:
        yield from same_values(whole, batched)


CHECKS: dict[str, Callable[[Log, Generator], Iterator[Claim]]] = {
    **{name: partial(transformed, each) for name, each in TRANSFORMATIONS.items()},
    "compare": in_compare,
    "compare with a behavior policy": partial(in_compare, with_behavior=True),
    "compare with q and v": in_compare_with_q,
    "minimize": minimized,
    "segments and metrics": broken_down,
    "zeros as blanks": zeros_as_blanks,
    "counts": counted,
    "rescaled weights": rescaled_weights,
    "as one stage": as_one_stage,
    "in batches": in_files_and_batches,
    "in batches, by counts": partial(in_files_and_batches, fit="counts"),
    "logger as target": logger_as_target,
}
CASES = list(CHECKS)
