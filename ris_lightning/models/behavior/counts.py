"""RIS(n) by counting. Only contexts that occur get a number, so memory follows the data."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass

import numpy as np

from ris_lightning.arrays import Array, dense_codes, pair_codes
from ris_lightning.case_weights import CaseWeights
from ris_lightning.codebook import recoded
from ris_lightning.episodes import Episodes, states_of
from ris_lightning.features import Features, extended_keys
from ris_lightning.models.base import counted
from ris_lightning.models.behavior.base import BehaviorFit, BehaviorModel, FittedPolicy, Residuals
from ris_lightning.models.binned import MOST_LEVELS
from ris_lightning.origin import Distribution
from ris_lightning.scores import Scores, choices, require_discrete_actions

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
    window = pair_codes(contexts, episodes.actions)
    span = 1
    covered = 0
    while covered < history:
        if history & span:
            contexts = pair_codes(contexts, earlier(window, covered + 1))
            covered += span
        window = pair_codes(window, earlier(window, span))
        span *= 2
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
        self._episodes = episodes
        self.weights = CaseWeights.of_steps(episodes)
        self.smoothing = smoothing
        self.actions = actions
        self.cost = episodes.steps
        self._count_in(context_codes(episodes, history))

    def _count_in(self, contexts: Array) -> None:
        self.cells = pair_codes(contexts, self._episodes.actions)
        self.counts = self.weights.by_group(self.cells)
        self.cell_count = len(self.counts)
        self.context_of_cell = np.zeros(self.cell_count, np.int64)
        self.context_of_cell[self.cells] = contexts
        self.action_of_cell = np.zeros(self.cell_count, np.int64)
        self.action_of_cell[self.cells] = self._episodes.actions

    @property
    def contexts(self) -> Array:
        """(N,)"""
        return self.context_of_cell[self.cells]

    def split_by(self, codes: Array) -> "CountFit":
        """The fit whose contexts also tell these (N,) codes apart."""
        richer = copy(self)
        richer._count_in(pair_codes(self.contexts, codes))
        return richer

    def explained(self, values: Array) -> Array:
        """A cell's mean, less its context's."""
        sums = self.weights.by_group(self.cells, values)
        counts = self.counts
        context = self.context_of_cell
        means = np.bincount(context, sums) / np.bincount(context, counts)
        return (sums / counts - means[context])[self.cells]

    def log_prob(self, multiplicity: Array | None = None) -> Array:
        counts = self.counts if multiplicity is None else np.bincount(self.cells, multiplicity)
        totals = np.bincount(self.context_of_cell, counts)[self.context_of_cell]
        with np.errstate(divide="ignore", invalid="ignore"):
            table = np.log((counts + self.smoothing) / (totals + self.smoothing * self.actions))
        return table[self.cells]

    def rare_steps(self, fewer_than: int) -> Array:
        """(N,) whether a step's context and action occur that seldom."""
        return (self.weights.unweighted.by_group(self.cells) < fewer_than)[self.cells]

    def parameters(self) -> int:
        return self.cell_count - int(self.context_of_cell.max()) - 1

    def residuals(self) -> dict[str, Residuals]:
        """Of the commonest actions. A column must be centred within contexts to be tested."""
        actions = self._episodes.actions
        common = np.argsort(-self.weights.by_group(actions), kind="stable")[:MOST_LEVELS]
        if len(common) == 2:  # each mirrors the other
            common = common[:1]
        taken = 1.0 * (actions == common[:, None])
        contexts = self.contexts
        slopes = np.array([self.weights.within_groups(contexts, row) for row in taken])
        chances = taken - slopes
        basis = np.ones((1, len(actions)))
        return {"mean": Residuals(slopes, chances * (1 - chances), basis, max(len(taken) - 1, 1))}


@dataclass(frozen=True, eq=False)
class CountModel(BehaviorModel):
    history: int = 0
    splits: tuple[Callable[[Episodes], Array], ...] = ()  # further (N,) codes in each context

    def solve(self, episodes: Episodes) -> CountFit:
        fit = CountFit(episodes, self.history)
        for split in self.splits:
            fit = fit.split_by(split(episodes))
        return fit

    def fit(self, episodes: Episodes, weights: Array) -> "CountPolicy":
        episodes, step_weights = counted(episodes, weights)
        features = Features.learn(episodes, self.history)
        keys, contexts = np.unique(self.keys(features, episodes), return_inverse=True)
        counts = np.zeros((len(keys) + 1, len(features.actions)))
        actions = recoded(episodes.actions, episodes.action_labels, features.actions)
        np.add.at(counts, (contexts, actions), step_weights)
        counts[-1] = counts.sum(axis=0)
        return CountPolicy(self, features, keys, counts / counts.sum(axis=1, keepdims=True))

    def keys(self, features: Features, episodes: Episodes) -> Array:
        """(N,) a hash of each context, which is the same in any log."""
        keys = features.context_keys(episodes)
        for split in self.splits:
            keys = extended_keys(keys, split(episodes))
        return keys


@dataclass(frozen=True, eq=False)
class CountPolicy(FittedPolicy):
    model: CountModel
    features: Features
    keys: Array  # in rising order
    table: Array  # a row for each key. The last, of all steps together, is for a new context

    def score(self, episodes: Episodes) -> Scores:
        require_discrete_actions(episodes)
        keys = self.model.keys(self.features, episodes)
        rows = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        rows = np.where(self.keys[rows] == keys, rows, len(self.keys))
        return choices(episodes, Distribution(self.table, self.features.actions, rows))
