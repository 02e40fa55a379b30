"""RIS(n) by counting. Only contexts that occur get a number, so memory follows the data."""

from copy import copy

import numpy as np

from ris_lightning.arrays import Array, dense_codes, pair_codes
from ris_lightning.episodes import Episodes, states_of
from ris_lightning.models.behavior.base import BehaviorFit

LONGEST_HISTORY = 10_000


def context_codes(episodes: Episodes, history: int) -> Array:
    """(N,) a code for the state together with the last `history` state-action pairs."""
    contexts = dense_codes(states_of(episodes))
    history = min(history, int(episodes.lengths.max()) - 1)
    if history == 0:
        return contexts

    def earlier(codes: Array, lag: int) -> Array:
        return np.where(episodes.times >= lag, np.roll(codes, lag) + 1, 0)

    # `window` codes the `span` pairs that end at each step. Doubling it takes log(history) passes.
    window, span, covered = pair_codes(contexts, episodes.actions), 1, 0
    while covered < history:
        if history & span:
            contexts = pair_codes(contexts, earlier(window, covered + 1))
            covered += span
        window, span = pair_codes(window, earlier(window, span)), 2 * span
    return contexts


def trajectory_codes(episodes: Episodes) -> Array:
    """(m,) equal for episodes with the same states and actions throughout."""
    lasts = episodes.offsets[1:] - 1
    return pair_codes(context_codes(episodes, episodes.steps)[lasts], episodes.actions[lasts])


class CountFit(BehaviorFit):
    """π(a | context) = (n(context, a) + smoothing) / (n(context) + smoothing × actions)."""

    def __init__(
        self, episodes: Episodes, history: int = 0, smoothing: float = 0, actions: int = 0
    ) -> None:
        self._episodes, self.smoothing, self.actions = episodes, smoothing, actions
        self.cost = episodes.steps
        self._count_in(context_codes(episodes, history))

    def _count_in(self, contexts: Array) -> None:
        self.cells = pair_codes(contexts, self._episodes.actions)
        self.context_of_cell, self.action_of_cell = np.zeros((2, self.cells.max() + 1), np.int64)
        self.context_of_cell[self.cells] = contexts
        self.action_of_cell[self.cells] = self._episodes.actions

    def split_by(self, codes: Array) -> "CountFit":
        """The fit whose contexts also tell these (N,) codes apart."""
        richer = copy(self)
        richer._count_in(pair_codes(self.context_of_cell[self.cells], codes))
        return richer

    def explained(self, values: Array) -> Array:
        """A cell's mean, less its context's."""
        sums, counts = np.bincount(self.cells, values), np.bincount(self.cells)
        context = self.context_of_cell
        means = np.bincount(context, sums) / np.bincount(context, counts)
        return (sums / counts - means[context])[self.cells]

    def log_prob(self, multiplicity: Array | None = None) -> Array:
        counts = np.bincount(self.cells, multiplicity)
        totals = np.bincount(self.context_of_cell, counts)[self.context_of_cell]
        with np.errstate(divide="ignore", invalid="ignore"):
            table = np.log((counts + self.smoothing) / (totals + self.smoothing * self.actions))
        return table[self.cells]

    def rare_steps(self, fewer_than: int) -> Array:
        """(N,) whether a step's context and action occur that seldom."""
        return (np.bincount(self.cells) < fewer_than)[self.cells]

    def parameters(self) -> int:
        return len(self.context_of_cell) - int(self.context_of_cell.max()) - 1
