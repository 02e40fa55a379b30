"""Episodes that the export cut short: those that stayed stand in for those that did not.

A cut is treated as one more decision after each step, and is fitted as a behavior policy is.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array, one_hot
from ris_lightning.case_weights import CaseWeights
from ris_lightning.codebook import recoded
from ris_lightning.episodes import Episodes, cut_steps, unseen_steps, with_origin
from ris_lightning.features import Features
from ris_lightning.models.base import Fitted, Model
from ris_lightning.models.behavior.design import Design
from ris_lightning.models.behavior.regression import RegressionModel, RegressionPolicy
from ris_lightning.models.behavior.selection.regression import select_terms
from ris_lightning.models.behavior.selection.stage import Candidates
from ris_lightning.models.missing import Loss, losses_of_rewards
from ris_lightning.models.variables import Variables
from ris_lightning.thresholds import MIN_SAMPLE
from ris_lightning.units import Units

MOST_PERIODS = 12  # runs of steps, each of which has its own intercept


class Dropout(NamedTuple):
    """What the cuts and the unseen rewards do to the weights of one log."""

    log_factors: Array  # (N,) to add to the log ratios: −inf if lost, and else −log P(kept)
    episodes: int  # that were cut after a reward that was seen
    by_regression: bool  # whether the chance of such a cut was fitted to more than the step
    unseen: int
    losses: list[Loss]

    def stand_ins_for_unseen(self) -> Array | None:
        """(N,) how many steps each one stands for, which is 0 if its own reward was unseen."""
        if not self.unseen:
            return None
        found = np.ones(len(self.log_factors))
        for loss in self.losses:
            if loss.fit is not None:
                found[loss.rows] *= np.exp(loss.log_factors)
        return found

    def explained(self, slopes: Array) -> Array:
        """(N,) the part of an estimate's error that fitting the chance of being seen cancels."""
        found = np.zeros(len(slopes))
        for loss in self.losses:
            if loss.fit is not None:
                found[loss.rows] += loss.fit.explained(slopes[loss.rows])
        return found


def seen_cuts(episodes: Episodes) -> Array:
    return cut_steps(episodes) & ~unseen_steps(episodes)


def at_risk_of_a_cut(episodes: Episodes) -> Array:
    """(N,) Each step that did not end its episode might have been cut."""
    at_risk = np.ones(episodes.steps, dtype=bool)
    at_risk[episodes.offsets[1:] - 1] = False
    return at_risk | seen_cuts(episodes)


@dataclass(frozen=True, eq=False)
class _Decisions:
    """Poses the steps at risk as one-step episodes, whose action is whether they were cut."""

    hazard: Array  # by step, with nothing else known
    features: Features

    def hazard_at(self, times: Array) -> Array:
        return self.hazard[times.clip(max=len(self.hazard) - 1)]

    def rows(self, episodes: Episodes) -> Array:
        hazard = self.hazard_at(episodes.times)
        return np.flatnonzero(at_risk_of_a_cut(episodes) & (hazard > 0) & (hazard < 1))

    def at(self, episodes: Episodes, rows: Array) -> Episodes:
        """Their observations are the log's, the action, the reward and, last, the step."""
        acted = episodes.actions[rows]
        if labels := self.features.actions:
            acted = one_hot(recoded(acted, episodes.action_labels, labels) + 1, len(labels) + 1)
        seen = self.features.observations(episodes)[rows]
        return Episodes(
            offsets=np.arange(len(rows) + 1),
            actions=seen_cuts(episodes)[rows].astype(np.int64),
            rewards=np.zeros(len(rows)),
            states=None if episodes.states is None else episodes.states[rows],
            state_labels=episodes.state_labels,
            observations=np.column_stack(
                [seen, acted, episodes.rewards[rows], episodes.times[rows]]
            ),
        )


@dataclass(frozen=True, eq=False)
class _Designer:
    """A logistic regression whose offset is each step's own hazard.

    That hazard already shows the states usual at the step, which each period's intercept undoes.
    """

    decisions: _Decisions
    period_starts: Array
    features: Features | None  # None if there are too few cuts to fit them all

    def __call__(self, steps: Episodes) -> Design:
        assert steps.observations is not None
        times = steps.observations[:, -1].astype(np.int64)
        hazard = self.decisions.hazard_at(times)
        columns = 1.0 * (times[:, None] >= self.period_starts)
        if self.features is not None:
            columns = np.hstack([columns, self.features.up_to_scale(steps)])
        offset = np.log(np.c_[1 - hazard, hazard])
        weights = CaseWeights.of(steps).given
        return Design(columns, steps.actions, 2, offset, labels=("0", "1"), weights=weights)


@dataclass(frozen=True, eq=False)
class FittedDropout(Fitted[Episodes]):
    decisions: _Decisions
    policy: RegressionPolicy | None = None

    def predict(self, episodes: Episodes) -> Array:
        """(N,) the log of the chance that the log goes on after a step, if the episode does."""
        log_stay = np.zeros(episodes.steps)
        rows = self.decisions.rows(episodes)
        if self.policy is None or not len(rows):
            log_stay[rows] = np.log1p(-self.decisions.hazard_at(episodes.times[rows]))
        else:
            steps = self.decisions.at(episodes, rows)
            stayed = replace(steps, actions=np.zeros_like(steps.actions))
            log_stay[rows] = self.policy.predict(stayed)
        return log_stay


@dataclass(frozen=True, eq=False)
class DropoutModel(Model[Episodes]):
    units: Units  # of the episodes that it is fitted to

    def fit(self, episodes: Episodes, weights: Array) -> FittedDropout:
        times = episodes.times
        cut = seen_cuts(episodes)
        step_weights = np.repeat(weights, episodes.lengths)
        at_risk = np.bincount(times, step_weights * at_risk_of_a_cut(episodes))
        hazard = np.bincount(times, step_weights * cut) / np.where(at_risk > 0, at_risk, 1)
        decisions = _Decisions(np.r_[hazard, 0], Features.learn(episodes))
        rows = decisions.rows(episodes)
        rows = rows[step_weights[rows] > 0]
        if self.units.step_weights.at(rows).count(cut[rows]) < MIN_SAMPLE:
            return FittedDropout(decisions)
        units = self.units.of_steps(rows)
        cases = units.weights
        steps = with_origin(
            decisions.at(episodes, rows), counts=cases.counts, sampling_weights=cases.sampling
        )
        designer = _designer(decisions, steps, cases.unweighted.by_group(times[rows], cut[rows]))
        variables = [
            replace(variable, fitted=designer.features is not None)
            for variable in Variables(steps, units).seen
        ]
        candidates = Candidates(variables, steps.rewards, units)
        selection = select_terms(RegressionModel(designer), designer(steps), candidates, None)
        if designer.features is None and not selection.terms:
            return FittedDropout(decisions)
        assert isinstance(selection.model, RegressionModel)
        return FittedDropout(decisions, selection.model.fit(steps, step_weights[rows]))


def _designer(decisions: _Decisions, steps: Episodes, cuts_by_step: Array) -> _Designer:
    cuts = int(cuts_by_step.sum())
    affordable = 2 * cuts // MIN_SAMPLE  # parameters
    periods = min(MOST_PERIODS, affordable // 2)
    starts = np.flatnonzero(cuts_by_step)
    if len(starts) > periods:  # each then has about as many cuts
        places = np.arange(periods) * (cuts - 1) // periods
        starts = np.unique(np.searchsorted(cuts_by_step.cumsum(), places, side="right"))
    features = Features.learn(steps)
    return _Designer(decisions, starts, features if features.width <= affordable else None)


def dropout_of(variables: Variables) -> Dropout | None:
    """It is fitted in-sample, as the behavior policy is, and for the same gain."""
    episodes = variables.episodes
    losses = list(losses_of_rewards(variables))
    cut = seen_cuts(episodes)
    by_regression = False
    if cut.any():
        fitted = DropoutModel(variables.units).fit(episodes, variables.units.weights.values)
        by_regression = fitted.policy is not None
        rows = np.flatnonzero(at_risk_of_a_cut(episodes))
        # In part of a log, such as a late cohort, everybody may be cut at one step.
        is_certain = fitted.decisions.hazard_at(episodes.times[rows]) == 1
        log_kept = np.where(is_certain, -np.inf, fitted.predict(episodes)[rows])
        losses.append(Loss(rows, cut[rows], log_kept))
    if not losses:
        return None
    log_factors = np.zeros(episodes.steps)
    for loss in losses:
        log_factors[loss.rows] += loss.log_factors
    count = variables.units.step_weights.count
    return Dropout(log_factors, count(cut), by_regression, count(unseen_steps(episodes)), losses)
