"""Rewards that nobody saw: the steps that were seen stand in for those like them that were not.

Being seen is treated as one more decision, made from the state, the action and the past, and is
fitted as a behavior policy is.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array, dense_codes, pair_codes, safe_log
from ris_lightning.episodes import (
    Episodes,
    countable,
    cut_steps,
    features_of,
    unseen_steps,
)
from ris_lightning.models.behavior.base import BehaviorFit
from ris_lightning.models.behavior.selection.counts import FEWEST_STEPS_A_CELL
from ris_lightning.models.behavior.selection.search import select_default
from ris_lightning.models.variables import Variables
from ris_lightning.origin import Feature, Origin
from ris_lightning.thresholds import MIN_SAMPLE, SHORT_EPISODE


class Loss(NamedTuple):
    """One way in which a log loses steps."""

    rows: Array  # of the steps at risk
    lost: Array  # (rows,)
    log_kept: Array  # (rows,) the log of each one's chance of being kept
    fit: BehaviorFit | None = None  # if the intervals can allow for its having been fitted
    decisions: Variables | None = None  # what that is a fit to

    @property
    def log_factors(self) -> Array:
        return np.where(self.lost, -np.inf, -self.log_kept)


def losses_of_rewards(variables: Variables) -> Iterator[Loss]:
    """Any step can be lost before its reward, but only an ended episode can lack an outcome."""
    episodes = variables.episodes
    unseen = unseen_steps(episodes)
    cut = cut_steps(episodes)
    ended = np.zeros(episodes.steps, dtype=bool)
    ended[episodes.offsets[1:] - 1] = True
    before_a_reward = np.ones_like(cut), unseen & cut
    without_an_outcome = ended & ~cut, unseen & ~cut
    for at_risk, lost in (before_a_reward, without_an_outcome):
        if not lost.any():
            continue
        if episodes.lengths.max() <= SHORT_EPISODE:  # each step has its own chance, which may be 0
            at_risk = at_risk & np.isin(episodes.times, episodes.times[lost])
        rows = np.flatnonzero(at_risk)
        yield _fitted(variables, rows, lost[rows])


def _fitted(variables: Variables, rows: Array, lost: Array) -> Loss:
    decisions, fit = fitted_decisions(variables, rows, lost)
    log_prob = fit.log_prob()
    log_kept = np.where(lost, safe_log(-np.expm1(log_prob)), log_prob)
    return Loss(rows, lost, log_kept, fit, decisions)


def fitted_decisions(
    variables: Variables, rows: Array, lost: Array
) -> tuple[Variables, BehaviorFit]:
    """The steps at risk as one-step episodes, whose action is whether they were lost."""
    episodes = variables.episodes
    units = variables.units.of_steps(rows)
    events = min(units.weights.count(lost), units.weights.count(~lost))
    states, features, columns = _predictors(variables, rows, events)
    origin = episodes.origin or Origin(shape=(len(episodes), episodes.steps), table_rows=0)
    steps = Episodes(
        offsets=np.arange(len(rows) + 1),
        actions=lost.astype(np.int64),
        rewards=variables.outcome[rows],
        states=None if states is None else dense_codes(states),
        observations=np.column_stack(columns) if columns else None,
        origin=Origin(
            shape=(len(rows), len(rows)),
            table_rows=origin.table_rows,
            rows=origin.source_rows()[rows],
            features=tuple(features),
            spare=origin.spare,
            columns=origin.columns,
            counts=units.weights.counts,
            sampling_weights=units.weights.sampling,
        ),
    )
    decisions = Variables(steps, units)
    return decisions, select_default(decisions).fit


def _predictors(
    variables: Variables, rows: Array, events: int
) -> tuple[Array | None, list[Feature], list[Array]]:
    """A discrete state, and the features with their columns. `events` counts the rarer result."""
    episodes = variables.episodes
    times = episodes.times[rows]
    is_short = episodes.lengths.max() <= SHORT_EPISODE
    varied = (pair for pair in _past(variables, rows) if np.ptp(pair[1]) > 0)
    added = dict(islice(varied, events // MIN_SAMPLE))
    if countable(episodes):
        cells = pair_codes(pair_codes(variables.state.values[rows], episodes.actions[rows]), times)
        if (cells.max() + 1) * FEWEST_STEPS_A_CELL <= variables.units.step_weights.at(rows).copies:
            return cells, list(map(Feature, added)), list(added.values())
    elif events < MIN_SAMPLE:
        return times if is_short else np.zeros_like(times), [], []

    if is_short:
        added |= {f"step={time}": times == time for time in np.unique(times)[1:]}
    else:
        added["step"] = times
    added |= dict(_actions(variables, rows, ""))
    seen = [] if episodes.observations is None else [episodes.observations[rows]]
    states = None if episodes.states is None else episodes.states[rows]
    return states, [*features_of(episodes), *map(Feature, added)], [*seen, *added.values()]


def _actions(variables: Variables, rows: Array, prefix: str) -> Iterator[tuple[str, Array]]:
    episodes = variables.episodes
    if episodes.discrete:
        return ((prefix + v.name, v.values) for v in variables.action.at(rows).indicators())
    return ((f"{prefix}action_{at}", own) for at, own in enumerate(episodes.actions[rows].T))


def _past(variables: Variables, rows: Array) -> Iterator[tuple[str, Array]]:
    """What came before each step, with the likeliest causes of a loss first."""
    episodes = variables.episodes
    times = episodes.times[rows]
    if not times.any():
        return
    firsts = rows - times
    previous = np.maximum(rows - 1, firsts)
    # Summed forwards, since even the rounding of a later reward would give a loss away.
    before = np.r_[0, episodes.rewards.cumsum()]
    if np.delete(episodes.rewards, episodes.offsets[1:] - 1).any():
        weights = variables.units.step_weights.at(rows)
        earned = np.where(times > 0, episodes.rewards[previous], 0)
        yield "last reward", earned - (times > 0) * weights.sum(earned) / weights.sum(times > 0)
        so_far = before[rows] - before[firsts]
        yield "return so far", weights.within_groups(dense_codes(times), so_far)
    for prefix, earlier in (("first ", firsts), ("last ", previous)):
        yield from _actions(variables, earlier, prefix)
        yield from ((prefix + each.name, each.values[earlier]) for each in variables.seen)
