"""Features in pairs: each report on a sound log is held against the exact values."""

import tempfile
from collections.abc import Iterator
from itertools import combinations
from pathlib import Path
from typing import Any

from ris_lightning import Report, evaluate
from ris_lightning.thresholds import SHORT_EPISODE
from studies.batteries.outcomes import (
    MISSED_INTERVALS,
    MOST_ERRORS,
    Outcome,
    generator,
    standard_error,
)
from studies.batteries.random_worlds import draw_world, made_deterministic
from studies.batteries.row_meanings import as_logged
from studies.batteries.simulation import simulate
from studies.batteries.target_forms import FORMS, call_without_target
from studies.batteries.world_features import CLASHES, FEATURES
from studies.batteries.worlds import World, exact_value, sees_last_action, sees_step, visits

CASES = [" + ".join(pair) for pair in combinations(FEATURES, 2) if pair not in CLASHES]
STEPS = 100_000
QUICK_STEPS = 30_000
# A dozen checks each raise a false alarm now and then, as does the search for terms.
FALSE_CAUTIONS = 0.05
FALSE_TERMS = 0.05
# `dm` has no interval. A right Q function is no noisier than the recommended estimate, and this
# many of that estimate's standard errors leave it as much again for the bias of smoothing.
DM_ERRORS = 2.0


def run(case: str, seed: int, quick: bool = False) -> list[Outcome]:
    """A quick run has a smaller log, and trains no network."""
    rng = generator(seed, case)
    world = draw_world(case.split(" + "), rng)
    form = _form_of(case, seed, world, quick)
    if FORMS[form].deterministic:
        world = made_deterministic(world)
    episodes = int((QUICK_STEPS if quick else STEPS) / visits(world, world.logger).sum())
    rows = as_logged(world, simulate(world, world.logger, episodes, rng), rng)
    with tempfile.TemporaryDirectory() as folder:
        call = call_without_target(world, rows, Path(folder))
        FORMS[form].give(call)
        try:
            report = evaluate(**call.arguments())
        except Exception as error:  # a crash is one case's failure, and must not hide the others
            return [Outcome(case, seed, "is accepted", False, f"{error!r} ({form})")]
    return [
        Outcome(case, seed, claim, bool(held), f"{detail} ({form})", allowance)
        for claim, held, detail, allowance in claims(world, report)
    ]


def _form_of(case: str, seed: int, world: World, quick: bool) -> str:
    """The forms take turns, so that a feature meets each of them among its pairs."""
    if quick and world.centres is not None and not 0 < (world.limit or 0) <= SHORT_EPISODE:
        return "target_prob"
    forms = [name for name, form in FORMS.items() if form.suits(world)]
    if world.is_wide:  # the others ask about the state by its own name
        forms = [name for name in forms if name.startswith("target_")]
    turn = seed + sum(list(FEATURES).index(name) for name in case.split(" + "))
    return forms[turn % len(forms)]


def claims(world: World, report: Report) -> Iterator[tuple[str, bool, str, float]]:
    """Each claim, whether it held, what was seen, and its allowance."""
    verdict = f"{report.verdict}: {' '.join(report.warnings[:1])}"
    yield "is not unreliable", report.verdict != "unreliable", verdict, 0
    yield "is ok", report.verdict == "ok", verdict, FALSE_CAUTIONS
    if not (sees_step(world.logger) or sees_last_action(world.logger)):
        terms = report.method["terms"]
        yield "a right fit gains no term", not terms, ", ".join(terms), FALSE_TERMS
    if report.verdict != "ok":
        return  # the warning is about the whole report
    value = exact_value(world, world.target)
    lift = value - exact_value(world, world.logger)
    answers: dict[str, tuple[Any, float]] = {
        "value": (report.recommended, value),
        "lift": (report.lift, lift),
    }
    for name, (estimate, truth) in answers.items():
        near, detail = _near(estimate, truth, standard_error(estimate))
        yield f"{name} is near the truth", near, detail, 0
        yield f"{name} is covered", estimate.low <= truth <= estimate.high, detail, MISSED_INTERVALS
    for source, estimates in report.estimates.items():
        for name, estimate in estimates.items():
            if not is_warned_of(source, name, report.warnings):
                error = standard_error(estimate)
                if name == "dm":
                    error = DM_ERRORS * standard_error(report.recommended)
                near, detail = _near(estimate, value, error)
                yield f"{source} {name} is near the truth", near, detail, 0


def is_warned_of(source: str, estimator: str, warnings: list[str]) -> bool:
    openings = ["With the model:" if source == "model" else f"With the {source} weights:"]
    if estimator == "dm":
        openings.append("With the Q function alone:")
    if estimator in ("is", "wis"):
        openings.append("With whole-episode weights:")
    return any(warning.startswith(tuple(openings)) for warning in warnings)


def _near(estimate: Any, truth: float, error: float) -> tuple[bool, str]:
    near = abs(estimate.value - truth) <= MOST_ERRORS * error + 1e-9
    return near, f"{estimate.value:.4g} for {truth:.4g}, with a standard error of {error:.2g}"
