"""Marginalised importance sampling with RIS weights: the counted MDP, solved for the target.

With d(c) the target's discounted visits to cell c in the model, and n(c) the log's, the estimate is
Σ_steps d(c) / n(c) × reward. No weight grows with the horizon.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array, pair_codes, ratio_or_zero
from ris_lightning.estimators.uncertain import Uncertain
from ris_lightning.models.dropout import Dropout
from ris_lightning.models.values.base import Modelled
from ris_lightning.models.values.counted_mdp import CodedSteps, CountedMDP
from ris_lightning.models.values.horizon import Fate, Horizon
from ris_lightning.models.values.markov_test import MarkovTest
from ris_lightning.models.values.occupancy import Solution, solve, step_influences
from ris_lightning.models.variables import Variables
from ris_lightning.thresholds import MIN_SAMPLE, NOTICEABLE_SHARE, SAME_PROBABILITY

MOST_WORK = 3e8  # steps of the horizon × moves
UNSEEN_REACH = 2.0  # an unseen action may be this many of the seen ones' deviations better or worse


class _Policy(NamedTuple):
    """The target within the counted MDP."""

    chances: Array  # (cells,)
    unseen: Array  # (states,) what it puts on actions that the log lacks


class _Tabulation:
    """The counted MDP under one coding of the states. Every target shares it."""

    def __init__(self, steps: CodedSteps, variables: Variables, stand_ins: Array | None) -> None:
        self.steps = steps
        self.variables = variables
        self.stand_ins = stand_ins
        self.weights = variables.units.step_weights
        self.mdp = mdp = CountedMDP(steps, self.weights.given, stand_ins)
        self.logged_chances = mdp.visits / self.by_state(mdp.visits)

    def by_state(self, values: Array) -> Array:
        """(cells,) the total of each cell's state."""
        return np.bincount(self.mdp.state_of, values)[self.mdp.state_of]

    @cached_property
    def markov_test(self) -> MarkovTest:
        return MarkovTest(self.steps, self.variables)

    def policy(self, target_logp: Array) -> _Policy | None:
        """None if the target looks at more than these states."""
        mdp = self.mdp
        cells = self.steps.cells
        of_steps = np.exp(target_logp)
        chances = self.weights.by_group(cells, of_steps) / mdp.visits
        covered = np.bincount(mdp.state_of, chances)
        varies = np.abs(of_steps - chances[cells]).max() > SAME_PROBABILITY
        if varies or covered.max() > 1 + NOTICEABLE_SHARE:
            return None
        unseen = np.where(covered < 1 - SAME_PROBABILITY, 1 - covered, 0)
        # What the target puts on unseen actions goes to the seen ones, as the log took them.
        chances += unseen[mdp.state_of] * self.logged_chances
        chances /= self.by_state(chances)
        if mdp.ending.any():
            trapped = self._trapped(chances)
            chances = np.where(trapped[mdp.state_of], self.logged_chances, chances)
            unseen[trapped] = 1
        return _Policy(chances, unseen)

    def _trapped(self, chances: Array) -> Array:
        """(states,) A few visits that happen to lead in a circle would hold the target there."""
        mdp = self.mdp
        taken = chances > SAME_PROBABILITY
        free = np.bincount(mdp.state_of, taken & (mdp.ending > 0)) > 0
        while True:
            leads_out = np.bincount(mdp.source, free[mdp.following], len(taken)) > 0
            more = free | (np.bincount(mdp.state_of, taken & leads_out) > 0)
            if (more == free).all():
                return ~free & (np.bincount(mdp.state_of, chances * mdp.visits) < MIN_SAMPLE)
            free = more


class MarginalEstimator:
    """Made once for a log."""

    def __init__(
        self, variables: Variables, horizon: Horizon, gamma: float, dropout: Dropout | None
    ) -> None:
        self._variables = variables
        self._horizon = horizon
        self._gamma = gamma
        self._stand_ins = None if dropout is None else np.exp(dropout.log_factors)

    def _tabulated(self, states: Array) -> _Tabulation:
        steps = CodedSteps(self._variables.episodes, states, self._horizon)
        return _Tabulation(steps, self._variables, self._stand_ins)

    @cached_property
    def _by_state(self) -> _Tabulation:
        return self._tabulated(self._variables.state.values)

    @cached_property
    def _by_state_and_step(self) -> _Tabulation:
        variables = self._variables
        return self._tabulated(pair_codes(variables.state.values, variables.episodes.times))

    def estimate(self, target_logp: Array) -> Modelled | None:
        """None if the target looks beyond the state and the step, or takes no logged action."""
        table = self._by_state
        if (policy := table.policy(target_logp)) is None:
            table = self._by_state_and_step
            policy = table.policy(target_logp)
        work = len(self._horizon.going_on) * (len(table.mdp.source) + 5e3)
        if policy is None or policy.unseen.min() == 1 or work > MOST_WORK:
            return None
        return _modelled(table, policy, solve(table.mdp, table.steps, policy.chances, self._gamma))


class _Noise(NamedTuple):
    """How much the steps of one cell differ."""

    residuals: Array  # (N,) how much more each step brought than its cell does, now and later
    variances: Array  # (cells,) of those
    hidden_variance: float  # of the estimate, which the influences do not show
    effective_visits: Array  # (cells,)


def _modelled(table: _Tabulation, policy: _Policy, solution: Solution) -> Modelled:
    mdp = table.mdp
    steps = table.steps
    firsts = steps.episodes.offsets[:-1]
    influences = step_influences(mdp, steps, solution, table.stand_ins)
    started = solution.first_values[steps.states[firsts]]
    cases = table.variables.units.weights
    value = float(cases.mean(started))
    influence = cases.influence(
        np.add.reduceat(influences, firsts) + (started - value) / cases.total
    )
    error = math.sqrt(influence @ influence)

    noise = _noise(table, solution, influences)
    visits = solution.visits.sum(axis=0)
    unseen = float(visits @ policy.unseen[mdp.state_of] + solution.visits[Fate.WENT_ON] @ mdp.stays)
    for_rare = 1.96 * (math.sqrt(error**2 + noise.hidden_variance) - error)
    for_unseen = UNSEEN_REACH * _spread_of_actions(table, solution, noise.variances) * unseen
    slack = for_rare + for_unseen
    effective_steps = float(visits.sum() ** 2 / (visits**2 / noise.effective_visits).sum())
    ess = min(effective_steps, cases.effective)
    estimate = Uncertain(value, influence, ess, slack=(slack, slack))
    diagnostics = {
        "effective_steps": effective_steps,
        "unseen_share": unseen / float(visits.sum()),
        "widened_share": slack / ((slack + 1.96 * error) or 1),
        "unfinished_share": solution.unfinished if steps.horizon.open else 0.0,
    }
    dependences = table.markov_test.dependences(
        table.weights.weighted(noise.residuals), _preferences(table, policy)[steps.cells]
    )
    return Modelled("counts", {"mis": estimate}, "mis", diagnostics, dependences)


def _preferences(table: _Tabulation, policy: _Policy) -> Array:
    """(cells,) how much more the target favours each action than the log does, centred by state."""
    logged = table.logged_chances
    preferences = (policy.chances - logged) / (policy.chances + logged)
    return preferences - table.by_state(logged * preferences)


def _noise(table: _Tabulation, solution: Solution, influences: Array) -> _Noise:
    mdp = table.mdp
    steps = table.steps
    # Steps at the horizon are counted apart, so the arrays below are (2, cells).
    final_visits = solution.visits[Fate.FINAL]
    visits = np.array([solution.visits.sum(axis=0) - final_visits, final_visits])
    counts = np.array([mdp.inner_visits, mdp.counts[Fate.FINAL]])
    weights = ratio_or_zero(visits, counts)
    groups = steps.cells + steps.cell_count * (steps.fates == Fate.FINAL)

    def totals(values: Array) -> Array:
        return table.weights.by_group(groups, values, weights.size).reshape(weights.shape)

    residuals = influences / np.where(weights > 0, weights, np.inf).ravel()[groups]
    squares = totals(residuals**2)
    # With sampling weights, a cell has fewer effective visits than its weights add up to.
    squared_weights = totals(table.weights.weighted(np.ones(len(groups))))
    visit_weights = ratio_or_zero(squared_weights, counts)
    freedoms = (counts - visit_weights).clip(min=0) * (weights > 0)
    variances = np.array([_variances(table, *each) for each in zip(squares, freedoms, strict=True)])
    return _Noise(
        residuals,
        variances=(variances * counts).sum(axis=0) / mdp.visits,
        # A cell's own mean hides one visit's worth of its noise, which is all of it if it has one.
        hidden_variance=float((variances * visit_weights * weights**2).sum()),
        effective_visits=mdp.visits**2 / squared_weights.sum(axis=0),
    )


def _variances(table: _Tabulation, squares: Array, freedoms: Array) -> Array:
    """(cells,) each state's variance, with five visits' worth of pull towards the pooled one."""
    pooled = squares.sum() / max(freedoms.sum(), 1)
    return (table.by_state(squares) + 5 * pooled) / (table.by_state(freedoms) + 5)


def _spread_of_actions(table: _Tabulation, solution: Solution, noise: Array) -> float:
    """How far the true values of one state's actions differ.

    This is DerSimonian and Laird's moment estimate, taken at the top of its range.
    """
    mdp = table.mdp
    logged = table.logged_chances
    reached = table.by_state(solution.visits.sum(axis=0)) > 0
    size = float(mdp.visits @ ((1 - logged) * reached))
    if size == 0:  # no state has two actions to compare
        deviation = math.sqrt(float(noise.mean() + np.var(solution.q)))
        return deviation or float(np.abs(solution.q).max())
    gaps = solution.q - table.by_state(logged * solution.q)
    by_chance = noise * (1 - logged) * reached
    excess = max(float(mdp.visits @ (gaps**2 * reached) - by_chance.sum()), 0)
    return math.sqrt((excess + 2 * math.sqrt(2 * by_chance @ by_chance)) / size)
