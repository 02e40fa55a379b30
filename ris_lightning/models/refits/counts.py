"""Counts of all rows, which are exact, in contexts that the whole log may split further."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array, safe_log
from ris_lightning.episodes import Episodes
from ris_lightning.errors import require_for_batches
from ris_lightning.features import extended_keys, history_keys
from ris_lightning.models.behavior.counts import CountModel
from ris_lightning.models.behavior.selection.counts import (
    FEWEST_STEPS_A_CELL,
    MOST_BINS,
    MOST_SPLITS,
    Split,
)
from ris_lightning.models.behavior.selection.score_test import bonferroni_bar, minus_log_p
from ris_lightning.models.cells import state_keys
from ris_lightning.models.refits.base import Applied, Further, Refit, Steps
from ris_lightning.models.refits.crosses import commonest_actions
from ris_lightning.models.refits.design_effect import DesignEffects
from ris_lightning.models.variables import Variables


@dataclass(frozen=True, eq=False)
class Cells:
    """Each is a context and an action."""

    keys: Array  # in rising order
    contexts: Array  # the key of each one's context
    weights: Array
    visits: Array  # as if there were no sampling weights

    @classmethod
    def of(cls, keys: Array, contexts: Array, weights: Array, visits: Array) -> "Cells":
        distinct, firsts, codes = np.unique(keys, return_index=True, return_inverse=True)
        return cls(
            distinct, contexts[firsts], np.bincount(codes, weights), np.bincount(codes, visits)
        )

    def __add__(self, other: "Cells") -> "Cells":
        return Cells.of(
            np.r_[self.keys, other.keys],
            np.r_[self.contexts, other.contexts],
            np.r_[self.weights, other.weights],
            np.r_[self.visits, other.visits],
        )

    def __len__(self) -> int:
        return len(self.keys)

    @cached_property
    def context_codes(self) -> Array:
        return np.unique(self.contexts, return_inverse=True)[1]

    def by_context(self, values: Array) -> Array:
        """For each cell, the total of its context."""
        return np.bincount(self.context_codes, values)[self.context_codes]

    @cached_property
    def log_prob(self) -> Array:
        return safe_log(self.weights / self.by_context(self.weights))

    @property
    def parameters(self) -> int:
        return len(self) - int(self.context_codes.max()) - 1


@dataclass(frozen=True, eq=False)
class _CountTally:
    """The cells as they are, and under each further split. None is a split that makes too many."""

    cells: list[Cells | None]
    most: int
    design_effects: DesignEffects

    def __post_init__(self) -> None:
        self.cells[:] = [own if own and len(own) <= self.most else None for own in self.cells]
        require_for_batches(
            self.cells[0],
            f"The log has over {self.most:,} distinct pairs of a state and an action, whose counts "
            "do not fit in --max-memory. Raise it, merge states, or lower --history.",
        )

    def __add__(self, other: "_CountTally") -> "_CountTally":
        pairs = zip(self.cells, other.cells, strict=True)
        cells = [a + b if a and b else None for a, b in pairs]
        return _CountTally(cells, self.most, self.design_effects + other.design_effects)


class _Candidate(NamedTuple):
    name: str
    split: Callable[[Episodes], Array]
    handicap: float


@dataclass(frozen=True, eq=False)
class CountRefit(Refit):
    model: CountModel
    candidates: tuple[_Candidate, ...]
    grows: bool
    most_cells: int
    common_actions: Array
    cells: Cells | None = None
    terms: tuple[str, ...] = ()  # that the whole log added
    is_settled: bool = False
    further: Further | None = None

    @classmethod
    def of(cls, model: CountModel, variables: Variables, grows: bool, most: int) -> "CountRefit":
        splits = (Split.of(variable, MOST_BINS) for variable in variables.past)
        candidates = (_Candidate(s.variable.name, s, s.variable.handicap) for s in splits)
        return cls(model, tuple(candidates), grows, most, commonest_actions(variables.episodes))

    @property
    def parameters(self) -> int:
        assert self.cells is not None
        return self.cells.parameters

    def applied(self, steps: Steps) -> "_Applied":
        return _Applied(self, steps)

    def updated(self, tally: _CountTally, episodes: float) -> "CountRefit":
        plain, *split = tally.cells
        assert plain is not None
        counted = replace(self, cells=plain, is_settled=True)
        design_effect = tally.design_effects.of_weights * tally.design_effects.of_clusters
        merits = [
            _evidence(plain, cells, design_effect) - bonferroni_bar(len(split) * candidate.handicap)
            for cells, candidate in zip(split, self.candidates, strict=True)
        ]
        if max(merits, default=0) <= 0:
            return counted
        place = int(np.argmax(merits))
        best = self.candidates[place]
        richer = replace(
            self,
            model=replace(self.model, splits=(*self.model.splits, best.split)),
            candidates=tuple(each for each in self.candidates if each is not best),
            cells=split[place],
            terms=(*self.terms, best.name),
            is_settled=sum(merit > 0 for merit in merits) == 1,
        )
        if self.grows and len(self.terms) < MOST_SPLITS:
            return richer
        return replace(counted, further=Further(richer, (best.name,)))

    def coefficients(self, moments: Array, tally: None = None) -> Array:
        """A cell's mean, less its context's."""
        cells = self.cells
        assert cells is not None and tally is None
        totals = cells.by_context(cells.weights)
        return np.array([own / cells.weights - cells.by_context(own) / totals for own in moments])


def _evidence(plain: Cells, split: Cells | None, design_effect: float) -> float:
    """The −log p of the likelihood ratio. It is 0 where cells are too sparse for that test."""
    if split is None or len(split) * FEWEST_STEPS_A_CELL > split.visits.sum():
        return 0.0
    freedom = split.parameters - plain.parameters
    gain = split.weights @ split.log_prob - plain.weights @ plain.log_prob
    return float(minus_log_p(2 * max(gain, 0) / design_effect, freedom)) if freedom > 0 else 0.0


class _Applied(Applied):
    def __init__(self, refit: CountRefit, steps: Steps) -> None:
        self.refit = refit
        self.episodes = steps.episodes
        self.weights = steps.step_weights
        self.cluster_groups = steps.cluster_groups

    def _contexts(self, model: CountModel) -> Array:
        episodes = self.episodes
        states = state_keys(episodes)
        # Hashed twice, since a hash that is only added would commute with the state's own.
        steps = extended_keys(extended_keys(states + 1, episodes.actions), 1)
        keys = history_keys(states, steps, episodes.times, model.history)
        for split in model.splits:
            keys = extended_keys(keys + 1, split(episodes))
        return keys

    def _keys(self, contexts: Array) -> Array:
        return extended_keys(contexts + 1, self.episodes.actions)

    @cached_property
    def _cells(self) -> Array:
        refit = self.refit
        assert refit.cells is not None
        keys = self._keys(self._contexts(refit.model))
        return np.searchsorted(refit.cells.keys, keys).clip(max=len(refit.cells) - 1)

    @property
    def log_prob(self) -> Array:
        assert self.refit.cells is not None
        return self.refit.cells.log_prob[self._cells]

    @property
    def residuals(self) -> Array:
        cells = self.refit.cells
        assert cells is not None
        actions = self.refit.common_actions[:, None]
        keys = extended_keys(cells.contexts[self._cells] + 1, actions)
        places = np.searchsorted(cells.keys, keys).clip(max=len(cells) - 1)
        chances = np.exp(cells.log_prob[places]) * (cells.keys[places] == keys)
        return (self.episodes.actions == actions) - chances

    def tally(self) -> _CountTally:
        plain = self._contexts(self.refit.model)
        split = (
            extended_keys(plain + 1, each.split(self.episodes)) for each in self.refit.candidates
        )
        weights = self.weights.values
        visits = np.ones(len(plain))
        cells: list[Cells | None] = [
            Cells.of(self._keys(contexts), contexts, weights, visits)
            for contexts in (plain, *split)
        ]
        return _CountTally(cells, self.refit.most_cells, self._design_effects(plain))

    def _design_effects(self, contexts: Array) -> DesignEffects:
        """The batch's own counts stand in for the log's, which are not known yet."""
        if self.cluster_groups is None:
            return DesignEffects.without_clusters(self.weights.values)
        is_taken = np.isin(self.episodes.actions, self.refit.common_actions[:1])
        codes = np.unique(contexts, return_inverse=True)[1]
        residuals = self.weights.within_groups(codes, is_taken)
        return DesignEffects.with_clusters(self.weights.values, self.cluster_groups, residuals)

    def moments(self, values: Array) -> Array:
        """The sum of each cell's values."""
        assert self.refit.cells is not None
        size = len(self.refit.cells)
        return np.array([self.weights.by_group(self._cells, own, size) for own in values])

    def explained(self, coefficients: Array) -> Array:
        return coefficients[:, self._cells]
