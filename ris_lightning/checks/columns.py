"""Whether a column that was left out is a cause of both the action and the return."""

import math
import re
from collections.abc import Iterator

import numpy as np

from ris_lightning.arrays import Array, dense_codes
from ris_lightning.checks.base import CAUTION, Concern, Evidence
from ris_lightning.episodes import Episodes
from ris_lightning.labels import coded
from ris_lightning.models.behavior.base import BehaviorFit, Residuals
from ris_lightning.models.behavior.counts import CountFit
from ris_lightning.models.behavior.design import RegressionFit
from ris_lightning.models.behavior.mixture import EpisodeMixture
from ris_lightning.models.behavior.selection.score_test import (
    ScoreTest,
    minus_log_p,
    outcome_residuals,
)
from ris_lightning.models.variables import MOST_LEVELS, Variables
from ris_lightning.scores import is_whole

SIGNIFICANCE = 1e-3
MOST_COLUMNS, MOST_CELLS = 100, 2e8
AFTERWARDS = re.compile(r"(?i)^(next|new)[_ .]?(obs|state)|_next$")


def check_unused_columns(evidence: Evidence) -> Iterator[Concern]:
    setting, tested, origin = evidence.setting, evidence.weighting.tested, evidence.episodes.origin
    names = [name for name in origin.spare if not AFTERWARDS.search(name)] if origin else []
    if not names:
        yield Concern.remark("The log has no unused columns to test.")
        return
    if tested is None or is_whole(setting.log.behavior):
        yield Concern.remark("Unused columns are not tested, since no fit could have missed them.")
        return
    most = max(3, min(MOST_COLUMNS, int(MOST_CELLS / 10 / evidence.episodes.steps)))
    if len(names) > most:
        yield Concern.remark(
            f"Only the first {most} of the {len(names)} unused columns are tested."
        )
    found = setting.shared.once(
        ("unused columns", tested.fit),
        lambda: _suspects(names[:most], tested.fit, setting.variables),
    )
    if found:
        yield Concern(
            CAUTION,
            f"The unused column(s) {', '.join(map(repr, found[:5]))} predict both the action and "
            "the return. If one was known before the action, add it with --obs or --state. If it "
            "came afterwards, it is rightly left out, and you can drop it from the log.",
        )


def _suspects(names: list[str], fit: BehaviorFit, variables: Variables) -> list[str]:
    episodes, bar = variables.episodes, math.log(len(names) / SIGNIFICANCE)
    fit = fit.inner if isinstance(fit, EpisodeMixture) else fit
    assert episodes.origin is not None
    if isinstance(fit, RegressionFit):
        parts = fit.residuals()
        residuals, outcome = parts["mean"], outcome_residuals(variables.outcome, parts["mean"])
        contexts, cells = np.zeros(episodes.steps, dtype=np.int64), None
    else:
        assert isinstance(fit, CountFit)
        contexts, cells = fit.context_of_cell[fit.cells], fit.cells
        residuals, outcome = _count_residuals(episodes, contexts), _within(cells, variables.outcome)
    if cells is None:
        cells = dense_codes(episodes.actions) if episodes.discrete else contexts
    tester, found = ScoreTest(residuals, outcome, variables.units), []
    for name in names:
        if (columns := _as_numbers(episodes.origin.column(name))) is None:
            continue
        action = tester.statistics(np.array([_within(contexts, column) for column in columns]))
        if minus_log_p(action.of_actions, action.freedom) > bar:
            # What is left of the column once the action is known must still predict the outcome.
            left = np.array([_beyond_action(column, cells, residuals.basis) for column in columns])
            if minus_log_p(_clustered_statistic(left, outcome, episodes), len(left)) > bar:
                found.append(name)
    return found


def _within(groups: Array, values: Array) -> Array:
    return values - (np.bincount(groups, values) / np.bincount(groups))[groups]


def _beyond_action(column: Array, cells: Array, basis: Array) -> Array:
    left = _within(cells, column)
    if len(basis) > 1:
        for cell in range(cells.max() + 1):
            own = basis[:, cells == cell]
            line = np.linalg.lstsq(own @ own.T, own @ left[cells == cell], rcond=1e-9)[0]
            left[cells == cell] -= line @ own
    # Another policy's probabilities are all but fixed by the state and the action.
    return left if left.std() > 0.3 * column.std() else np.zeros_like(left)


def _clustered_statistic(columns: Array, outcome: Array, episodes: Episodes) -> float:
    by_episode = np.add.reduceat(columns * outcome, episodes.offsets[:-1], axis=1)
    score = by_episode.sum(axis=1)
    return float(score @ np.linalg.pinv(by_episode @ by_episode.T, 1e-9, True) @ score)


def _count_residuals(episodes: Episodes, contexts: Array) -> Residuals:
    common = np.argsort(-np.bincount(episodes.actions), kind="stable")[:MOST_LEVELS]
    taken = 1.0 * (episodes.actions == common[: 1 if len(common) == 2 else None, None])
    slopes = np.array([_within(contexts, row) for row in taken])
    chances, free = taken - slopes, max(len(taken) - 1, 1)
    return Residuals(slopes, chances * (1 - chances), np.ones((1, episodes.steps)), free)


def _as_numbers(values: Array) -> Array | None:
    """(k, N) a number as it is, and text as dummies. None for a constant or an id."""
    if values.dtype.kind in "biufmM":
        numbers = values.astype(np.float64)
        known = np.isfinite(numbers)
        if not known.any() or np.ptp(numbers[known]) == 0:
            return None
        return np.where(known, numbers - numbers[known].mean(), 0)[None]
    if len(set(values[:1000].tolist())) > MOST_LEVELS:
        return None
    codes, labels = coded(values)
    return (
        1.0 * (codes == np.arange(1, len(labels))[:, None])
        if 1 < len(labels) <= MOST_LEVELS
        else None
    )
