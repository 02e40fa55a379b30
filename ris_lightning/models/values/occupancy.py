"""A policy run in the counted MDP: its visits, its value, and each step's influence on that."""

from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array, ratio_or_zero
from ris_lightning.case_weights import CaseWeights
from ris_lightning.models.values.counted_mdp import CodedSteps, CountedMDP
from ris_lightning.models.values.horizon import Fate


class Solution(NamedTuple):
    """Visits are discounted, and each slope is that of the value."""

    first_values: Array  # (states,)
    visits: Array  # (fates, cells)
    q: Array  # (cells,) averaged over the policy's times there
    by_ending: Array  # (cells,) the slope in each chance of an ending
    by_move: Array  # (moves,) in the chance of each move
    by_clock: Array  # (steps,) in each chance that the clock allows another step
    unfinished: float  # the share that reached the horizon


def solve(mdp: CountedMDP, steps: CodedSteps, policy: Array, gamma: float) -> Solution:
    """`policy` (cells,) is the chance of each cell's action in its state."""
    clock = steps.horizon.going_on
    first_states = steps.states[steps.episodes.offsets[:-1]]
    cases = CaseWeights.of(steps.episodes)
    occupancies = [cases.by_group(first_states, size=steps.state_count) / cases.total]
    for going_on in clock[:-1]:
        if occupancies[-1].sum() < 1e-12:
            break
        survivors = occupancies[-1][mdp.state_of] * policy * (1 - mdp.ending)
        occupancies.append(gamma * going_on * mdp.arrivals(survivors))

    visits = np.zeros((len(Fate), steps.cell_count))
    by_ending = np.zeros(steps.cell_count)
    by_move = np.zeros(len(mdp.source))
    by_clock = np.zeros(len(clock))
    here = occupancies[-1][mdp.state_of]
    visits[Fate.FINAL] = here * policy
    q = mdp.rewards[Fate.FINAL]
    q_total = here * q
    for time in reversed(range(len(occupancies) - 1)):
        later = gamma * np.bincount(mdp.state_of, policy * q)
        onward = mdp.onward(later)
        surviving = mdp.surviving(onward, clock[time])
        q = mdp.action_values(surviving)
        here = occupancies[time][mdp.state_of]
        taken = here * policy
        survivors = taken * (1 - mdp.ending)
        visits[Fate.ENDED] += taken - survivors
        visits[Fate.WENT_ON] += clock[time] * survivors
        by_ending += taken * (mdp.rewards[Fate.ENDED] - surviving)
        by_move += clock[time] * survivors[mdp.source] * later[mdp.following]
        if clock[time] < 1:
            visits[Fate.STOPPED] += (1 - clock[time]) * survivors
            by_clock[time] = survivors @ (onward - mdp.rewards[Fate.STOPPED])
        q_total += here * q
    first_values = np.bincount(mdp.state_of, policy * q)
    mean_q = q_total / np.maximum(np.sum(occupancies, axis=0), 1e-300)[mdp.state_of]
    unfinished = float(visits[Fate.FINAL] @ (1 - mdp.ending))
    return Solution(first_values, visits, mean_q, by_ending, by_move, by_clock, unfinished)


def step_influences(
    mdp: CountedMDP, steps: CodedSteps, solution: Solution, stand_ins: Array | None
) -> Array:
    """(N,) through each step's reward, its ending, its move and the clock."""
    cells = steps.cells
    fates = steps.fates
    # A fate that a cell never met borrows its reward from going on.
    seen = mdp.counts > 0
    visits = solution.visits * seen
    visits[Fate.WENT_ON] += (solution.visits * ~seen).sum(axis=0)
    reward_weights = ratio_or_zero(visits, mdp.counts).ravel()
    influences = steps.episodes.rewards - mdp.rewards.ravel()[steps.reward_groups]
    influences *= reward_weights[steps.reward_groups]

    if mdp.ending.any():
        ending_weights = ratio_or_zero(solution.by_ending, mdp.inner_visits)
        surplus = (fates == Fate.ENDED) - mdp.ending[cells]
        influences += surplus * ending_weights[cells] * (fates != Fate.FINAL)

    usual = np.bincount(mdp.source, mdp.chance * solution.by_move, steps.cell_count)
    of_moves = ((solution.by_move - usual[mdp.source]) / mdp.followed[mdp.source])[steps.moves]
    influences[steps.moved] += of_moves if stand_ins is None else of_moves * stand_ins[steps.moved]

    if solution.by_clock.any():
        rows = np.flatnonzero((fates != Fate.ENDED) & (fates != Fate.FINAL))
        times = steps.episodes.times[rows]
        surplus = (fates[rows] != Fate.STOPPED) - steps.horizon.going_on[times]
        at_risk = CaseWeights.of_steps(steps.episodes).at(rows).by_group(times)
        influences[rows] += surplus * solution.by_clock[times] / at_risk[times]
    return influences
