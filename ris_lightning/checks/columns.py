"""Whether a column that was left out is a cause of both the action and the return."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ris_lightning.arrays import Array, dense_codes
from ris_lightning.case_weights import CaseWeights
from ris_lightning.checks.base import CAUTION, Finding, failed, not_judged, passed
from ris_lightning.models.behavior.base import BehaviorFit
from ris_lightning.models.behavior.counts import CountFit
from ris_lightning.models.behavior.selection.score_test import (
    ScoreTest,
    minus_log_p,
    outcome_residuals,
)
from ris_lightning.models.encodings import Encoding
from ris_lightning.models.missing import Loss, fitted_decisions
from ris_lightning.models.variables import Variables
from ris_lightning.thresholds import WARNING_SIGNIFICANCE
from ris_lightning.units import Units

TESTED_CELLS = 2e7  # steps × columns
# Of a column's deviation. With less left, it is all but fixed by the state and the action, as
# another policy's probabilities are.
FREE_DEVIATION = 0.3
AFTERWARDS = re.compile(r"(?i)^(next|new)[_ .]?(obs|state)|_next$")


def check_unused_columns(variables: Variables, fit: BehaviorFit | None) -> Iterator[Finding]:
    """`fit` is None if the behavior policy is given."""
    episodes = variables.episodes
    names = testable_columns(variables)
    if not names:
        yield not_judged("The log has no unused columns to test.")
        return
    if fit is None:
        yield not_judged("Unused columns are not tested, since no fit could have missed them.")
        return
    most = _most_tested(episodes.steps)
    if len(names) > most:
        yield not_judged(f"Only the first {most} of the {len(names)} unused columns are tested.")
    yield check_confounders(list(_confounders(names[:most], fit, variables)), _is_staged(variables))


def check_confounders(found: Sequence[str], is_staged: bool = False) -> Finding:
    if not found:
        return passed("None predicts both the action and the return.")
    return failed(
        CAUTION,
        f"{_predict_both(found, 'the action', is_staged)} If it came afterwards, it is rightly "
        "left out, and you can drop it from the log.",
    )


def check_causes_of_losses(variables: Variables, losses: Iterable[Loss]) -> Iterator[Finding]:
    """A column can decide who is lost even where it has no say in the action, as in a trial."""
    names = testable_columns(variables)[: _most_tested(variables.episodes.steps)]
    for loss in losses if names else ():
        decisions = loss.decisions
        fit = loss.fit
        if decisions is None or fit is None:
            decisions, fit = fitted_decisions(variables, loss.rows, loss.lost)
        if found := list(_confounders(names, fit, decisions)):
            yield causes_of_losses(found, _is_staged(variables))
            return


def causes_of_losses(found: Sequence[str], is_staged: bool = False) -> Finding:
    return failed(CAUTION, _predict_both(found, "who is lost", is_staged))


def _predict_both(names: Sequence[str], what: str, is_staged: bool) -> str:
    remedy = "name it in its --stage" if is_staged else "add it with --obs or --state"
    return (
        f"The unused column(s) {', '.join(map(repr, names[:5]))} predict both {what} and the "
        f"return. If one was known before the action, {remedy}."
    )


def _is_staged(variables: Variables) -> bool:
    origin = variables.episodes.origin
    return origin is not None and origin.is_staged


def testable_columns(variables: Variables) -> list[str]:
    origin = variables.episodes.origin
    if origin is None:
        return []
    names = [name for name in origin.spare if not AFTERWARDS.search(name)]
    if origin.counts is None:
        return names
    # A counted row's number fixes the action and the reward of all its copies.
    return [name for name in names if not _are_ids(origin.column(name))]


def _are_ids(values: Array) -> bool:
    return values.dtype.kind != "f" and len(set(values.tolist())) == len(values)


def _most_tested(steps: int) -> int:
    return int(np.clip(TESTED_CELLS / steps, 3, 100))


def _confounders(names: list[str], fit: BehaviorFit, variables: Variables) -> Iterator[str]:
    episodes = variables.episodes
    units = variables.units
    weights = units.step_weights
    assert episodes.origin is not None
    residuals = fit.residuals()["mean"]
    if isinstance(fit, CountFit):
        contexts = fit.contexts
        cells = fit.cells
        outcome = weights.within_groups(cells, variables.outcome)
    else:
        contexts = np.zeros(episodes.steps, dtype=np.int64)
        cells = dense_codes(episodes.actions) if episodes.discrete else contexts
        outcome = outcome_residuals(variables.outcome, residuals, weights)
    test = ScoreTest(residuals, outcome, units)
    bar = math.log(len(names) / WARNING_SIGNIFICANCE)
    for name in names:
        if (columns := _as_numbers(episodes.origin.column(name))) is None:
            continue
        found = test.statistics(np.array([weights.within_groups(contexts, own) for own in columns]))
        if minus_log_p(found.of_actions, found.freedom) > bar:
            # What is left of the column once the action is known must still predict the outcome.
            left = np.array(
                [_beyond_action(own, cells, residuals.basis, weights) for own in columns]
            )
            if minus_log_p(_robust_statistic(left * outcome, units), len(left)) > bar:
                yield name


def _beyond_action(column: Array, cells: Array, basis: Array, weights: CaseWeights) -> Array:
    left = weights.within_groups(cells, column)
    if len(basis) > 1:
        for cell in range(cells.max() + 1):
            rows = cells == cell
            own = basis[:, rows]
            weighted = weights.at(rows).times(own)
            left[rows] -= (
                np.linalg.lstsq(weighted @ own.T, weighted @ left[rows], rcond=1e-9)[0] @ own
            )
    is_free = weights.deviation(left) > FREE_DEVIATION * weights.deviation(column)
    return left if is_free else np.zeros_like(left)


def _robust_statistic(scores: Array, units: Units) -> float:
    """χ² of (k, N) scores, which may be dependent within an episode, and within a cluster."""
    by_episode = np.add.reduceat(scores, units.offsets[:-1], axis=1)
    total = units.weights.sum(by_episode)
    gram = units.weights.times(by_episode) @ by_episode.T
    statistic = float(total @ np.linalg.pinv(gram, 1e-9, True) @ total)
    return statistic / units.of_steps(units.offsets[:-1]).design_effect(by_episode)


def _as_numbers(values: Array) -> Array | None:
    """(k, N) a number, or text as dummies. None for a constant or an id."""
    if (encoding := Encoding.of(values)) is None:
        return None
    columns = encoding.apply(values)[int(encoding.levels is not None) :]
    columns = columns[np.ptp(columns, axis=1) > 0]
    return columns if len(columns) else None
