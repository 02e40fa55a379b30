"""What every model offers, and the one function that cross-fits any of them."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.units import FOLDS, Units


class Selectable(Protocol):
    """Episodes, or episodes together with what a model needs to know of each step."""

    @property
    def lengths(self) -> Array: ...

    def select(self, chosen: Array) -> Self: ...


Log = TypeVar("Log", bound=Selectable)


class Fitted(ABC, Generic[Log]):
    @abstractmethod
    def predict(self, episodes: Log) -> Array:
        """A row for each step of any episodes, whether or not they were fitted to."""


class Model(ABC, Generic[Log]):
    @abstractmethod
    def fit(self, episodes: Log, weights: Array) -> Fitted[Log]:
        """`weights` (m,) says how many times each episode counts. One at 0 is left out."""

    def fit_folds(self, episodes: Log, weights: Sequence[Array]) -> Iterable[Fitted[Log]]:
        """A fit for each fold's weights. A model may share work among them."""
        return (self.fit(episodes, own) for own in weights)


class CrossFitted(NamedTuple, Generic[Log]):
    predictions: Array
    fits: list[Fitted[Log]]  # each of which never saw its own fold
    folds: Array  # as `Units.folds` gives them


def cross_fit(model: Model[Log], episodes: Log, units: Units, folds: int = FOLDS) -> Array:
    """Each step's prediction, from a fit that never saw its fold. A counted step has the mean of
    its copies' predictions."""
    return cross_fitted(model, episodes, units, folds).predictions


def cross_fitted(
    model: Model[Log], episodes: Log, units: Units, folds: int = FOLDS
) -> CrossFitted[Log]:
    copies = units.folds(folds)
    shares = units.weights.over_counts(copies)
    fits = list(model.fit_folds(episodes, [units.weights.times(1.0 - own) for own in shares]))
    return CrossFitted(predicted_by_fold(fits, shares, episodes), fits, copies)


def predicted_by_fold(fits: Sequence[Fitted[Log]], shares: Array, episodes: Log) -> Array:
    """`shares` (folds, m) says how much of each episode is in each fit's fold."""
    predictions = None
    for own, fitted in zip(shares, fits, strict=True):
        chosen = np.flatnonzero(own)
        if not len(chosen):
            continue
        found = fitted.predict(episodes.select(chosen))
        if predictions is None:
            predictions = np.zeros((int(episodes.lengths.sum()), *found.shape[1:]))
        of_steps = np.repeat(own[chosen], episodes.lengths[chosen])
        predictions[np.repeat(own > 0, episodes.lengths)] += (found.T * of_steps).T
    assert predictions is not None
    return predictions


def counted(episodes: Log, weights: Array) -> tuple[Log, Array]:
    """The episodes whose weight is above 0, and the weight of each of their steps."""
    if not (weights > 0).all():
        episodes = episodes.select(np.flatnonzero(weights))
    return episodes, np.repeat(weights[weights > 0], episodes.lengths)
