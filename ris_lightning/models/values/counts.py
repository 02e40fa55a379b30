"""A count-based model of the MDP, which gives q and v for the doubly robust estimators."""

import numpy as np

from ris_lightning.arrays import Array, dense_codes, pair_codes
from ris_lightning.episodes import Episodes, cut_steps, rows_by_time, states_of
from ris_lightning.scores import Choices, Scorer


def model_values(
    episodes: Episodes, target: Scorer, gamma: float, fitted_on: Array
) -> tuple[Array, Array]:
    """q and v at every step, from a model of the episodes that the mask `fitted_on` (m,) marks.

    The horizon is the longest episode. A shorter one ended in a terminal state. An action that the
    model never saw takes the mean value of those seen in its state, and a state that it never saw
    takes the mean over all states.
    """
    scores = target.score(episodes)
    assert isinstance(scores, Choices)
    states = dense_codes(states_of(episodes))
    cells = pair_codes(states, episodes.actions)
    example = np.zeros(cells.max() + 1, dtype=np.int64)
    example[cells] = np.arange(episodes.steps)
    state_of, action_of = states[example], episodes.actions[example]
    usual_chances = scores.probabilities(example[np.unique(state_of, return_index=True)[1]])
    chance = usual_chances[state_of, action_of]

    horizon = int(episodes.lengths.max())
    used = np.repeat(fitted_on, episodes.lengths)
    visits = np.bincount(cells, used)
    reward = np.bincount(cells, used * episodes.rewards) / np.maximum(visits, 1)
    source, following, probability = _transitions(episodes, states, cells, used, horizon)
    state_visits = np.bincount(state_of, visits)

    q, v = np.empty(episodes.steps), np.empty(episodes.steps)
    value, advantage = np.zeros(len(state_visits)), np.zeros_like(usual_chances)
    for rows in reversed(rows_by_time(episodes)):
        onward = np.bincount(source, probability * value[following], len(visits))
        cell_value = reward + gamma * onward
        totals = np.bincount(state_of, visits * cell_value)
        usual = np.full(len(value), totals.sum() / visits.sum())
        np.divide(totals, state_visits, out=usual, where=state_visits > 0)
        advantage[state_of, action_of] = np.where(visits > 0, cell_value - usual[state_of], 0)
        value = usual + np.bincount(state_of, chance * advantage[state_of, action_of])
        here = states[rows]
        # The target may look at more than the state, so each step has its own probabilities.
        departure = scores.probabilities(rows) - usual_chances[here]
        own = np.einsum("na,na->n", departure, advantage[here])
        q[rows], v[rows] = usual[here] + advantage[here, episodes.actions[rows]], value[here] + own
        present = np.bincount(here, minlength=len(value))
        value += np.bincount(here, own, len(value)) / np.maximum(present, 1)
    return q, v


def _transitions(
    episodes: Episodes, states: Array, cells: Array, used: Array, horizon: int
) -> tuple[Array, Array, Array]:
    """The distinct (cell, next state) pairs and their frequencies. What is missing is an ending."""
    # The log does not show what follows the horizon, or a cut.
    observed = used & (episodes.times < horizon - 1) & ~cut_steps(episodes)
    continued = observed.copy()
    continued[episodes.offsets[1:] - 1] = False
    rows, state_count = np.flatnonzero(continued), int(states.max()) + 1
    pairs, counts = np.unique(cells[rows] * state_count + states[rows + 1], return_counts=True)
    source, following = np.divmod(pairs, state_count)
    return source, following, counts / np.bincount(cells, observed)[source]


def cross_fitted_values(episodes: Episodes, target: Scorer, gamma: float) -> tuple[Array, Array]:
    """Score each half of the episodes with a model of the other."""
    even = np.arange(len(episodes)) % 2 == 0  # alternating, in case the log is sorted
    scores = target.score(episodes)
    from_even, from_odd = (model_values(episodes, scores, gamma, half) for half in (even, ~even))
    in_even = np.repeat(even, episodes.lengths)
    q, v = (np.where(in_even, *pair) for pair in zip(from_odd, from_even, strict=True))
    return q, v


def centred_rewards(episodes: Episodes, by_cell: bool) -> tuple[Array, float]:
    """The rewards less a constant at each episode's end, and that constant.

    It is what a final step earns beyond others in its cell or, if none compare, on average.
    """
    final = np.zeros(episodes.steps, dtype=bool)
    final[episodes.offsets[1:] - 1] = True
    final &= ~cut_steps(episodes)
    bonus = float(episodes.rewards[final].mean()) if final.any() else 0.0
    if by_cell:
        cells = pair_codes(dense_codes(states_of(episodes)), episodes.actions)
        contrast = final - (np.bincount(cells, final) / np.bincount(cells))[cells]
        if contrast.any():
            bonus = float(contrast @ episodes.rewards / (contrast @ contrast))
    return episodes.rewards - bonus * final, bonus
