"""What every model offers, and the one function that cross-fits any of them."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

from ris_lightning.arrays import Array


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

    def fit_folds(self, episodes: Log, folds: Array) -> Iterable[Fitted[Log]]:
        """For each fold, the fit to all the others. A model may share work among them."""
        return (self.fit(episodes, 1.0 * (folds != fold)) for fold in range(folds.max() + 1))


def cross_fit(model: Model[Log], episodes: Log, folds: Array) -> Array:
    """Each step's prediction, from a fit that never saw its fold. `folds` (m,) counts from 0."""
    predictions = None
    for fold, fitted in enumerate(model.fit_folds(episodes, folds)):
        held_out = folds == fold
        own = fitted.predict(episodes.select(np.flatnonzero(held_out)))
        if predictions is None:
            predictions = np.empty((int(episodes.lengths.sum()), *own.shape[1:]))
        predictions[np.repeat(held_out, episodes.lengths)] = own
    assert predictions is not None
    return predictions


def counted(episodes: Log, weights: Array) -> tuple[Log, Array]:
    """The episodes whose weight is above 0, and the weight of each of their steps."""
    if not (weights > 0).all():
        episodes = episodes.select(np.flatnonzero(weights))
    return episodes, np.repeat(weights[weights > 0], episodes.lengths)
