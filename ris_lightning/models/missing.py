"""Rewards that nobody saw: the steps that were seen stand in for those like them that were not.

Being seen is treated as one more decision, made from the state and the action, and is fitted as a
behavior policy is.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array, dense_codes, pair_codes, safe_log
from ris_lightning.episodes import Episodes, countable, cut_steps, features_of, unseen_steps
from ris_lightning.models.behavior.base import BehaviorFit
from ris_lightning.models.behavior.selection.counts import FEWEST_STEPS_A_CELL
from ris_lightning.models.behavior.selection.search import select_plain
from ris_lightning.models.variables import Variables
from ris_lightning.origin import Feature, Origin
from ris_lightning.thresholds import MIN_SAMPLE, SHORT_EPISODE


class Loss(NamedTuple):
    """One way in which a log loses steps."""

    rows: Array  # of the steps at risk
    lost: Array  # (rows,)
    log_kept: Array  # (rows,) the log of each one's chance of being kept
    fit: BehaviorFit | None = None  # if the intervals can allow for its having been fitted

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
    for at_risk, lost in ((np.ones_like(cut), unseen & cut), (ended & ~cut, unseen & ~cut)):
        if not lost.any():
            continue
        if episodes.lengths.max() <= SHORT_EPISODE:  # each step has its own chance, which may be 0
            at_risk = at_risk & np.isin(episodes.times, episodes.times[lost])
        rows = np.flatnonzero(at_risk)
        yield _fitted(variables, rows, lost[rows])


def _fitted(variables: Variables, rows: Array, lost: Array) -> Loss:
    steps = _as_decisions(variables, rows, lost)
    name = "counts" if countable(steps) else "linear"
    fit = select_plain(name, 0, Variables(steps, variables.units.of_steps(rows)), grow=True).fit
    log_prob = fit.log_prob()
    return Loss(rows, lost, np.where(lost, safe_log(-np.expm1(log_prob)), log_prob), fit)


def _as_decisions(variables: Variables, rows: Array, lost: Array) -> Episodes:
    """The steps at risk as one-step episodes, whose action is whether they were lost."""
    episodes = variables.episodes
    times = episodes.times[rows]
    is_short = episodes.lengths.max() <= SHORT_EPISODE
    decisions = {
        "offsets": np.arange(len(rows) + 1),
        "actions": lost.astype(np.int64),
        "rewards": variables.outcome[rows],
    }
    if min(lost.sum(), (~lost).sum()) < MIN_SAMPLE and not countable(episodes):
        return Episodes(**decisions, states=times * is_short)  # type: ignore[arg-type]
    if countable(episodes):
        cells = pair_codes(variables.state.values[rows], episodes.actions[rows])
        cells = pair_codes(cells, times)
        if (cells.max() + 1) * FEWEST_STEPS_A_CELL <= len(rows):
            return Episodes(**decisions, states=cells)  # type: ignore[arg-type]

    added = {f"step={t}": times == t for t in np.unique(times)[1:]} if is_short else {"step": times}
    if episodes.discrete:
        added |= {each.name: each.values for each in variables.action.at(rows).indicators()}
    else:
        added |= {f"action_{at}": own for at, own in enumerate(episodes.actions[rows].T)}
    seen = [] if episodes.observations is None else [episodes.observations[rows]]
    features = (*features_of(episodes), *map(Feature, added))
    return Episodes(
        **decisions,  # type: ignore[arg-type]
        states=None if episodes.states is None else dense_codes(episodes.states[rows]),
        observations=np.column_stack([*seen, *added.values()]) if features else None,
        origin=Origin(shape=(len(rows), len(rows)), table_rows=len(rows), features=features),
    )
