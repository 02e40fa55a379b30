"""Quick models of a one-step log's rewards, by ridge regression."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array, pieces
from ris_lightning.codebook import Codebook
from ris_lightning.episodes import Episodes
from ris_lightning.features import Features
from ris_lightning.models.base import Fitted, Log, Model
from ris_lightning.models.values.base import TargetedEpisodes
from ris_lightning.models.whitening import Whitening
from ris_lightning.scores import Choices, Normals

RIDGE = 10.0  # as many rows' worth of pull towards what all actions share


class _Basis(NamedTuple):
    features: Features
    whitening: Whitening

    @classmethod
    def of(cls, episodes: Episodes) -> "_Basis":
        features = Features.learn(episodes)
        return cls(features, Whitening.of(features.up_to_scale(episodes)))


def _gram(regressors: Array, rewards: Array, weights: Array) -> Array:
    """Of (p, n) regressors, whose first is the constant, and then the rewards."""
    columns = np.vstack([regressors, rewards])
    return (columns * weights) @ columns.T


def _ridge(gram: Array, prior: Array) -> Array:
    """The coefficients for (..., p + 1, p + 1) Gram matrices, shrunk towards `prior` (p,)."""
    of_regressors = gram[..., :-1, :-1]
    with_rewards = gram[..., :-1, -1]
    # An intercept has no other columns to trade off against, so one row's pull steadies it.
    penalised = of_regressors + np.diag(np.r_[1, np.full(len(prior) - 1, RIDGE)])
    return (
        prior
        + np.linalg.solve(penalised, (with_rewards - of_regressors @ prior)[..., None])[..., 0]
    )


def _pooled(gram: Array) -> Array:
    """The coefficients, shrunk towards the mean reward."""
    prior = np.zeros(len(gram) - 1)
    prior[0] = gram[0, -1] / gram[0, 0]
    return _ridge(gram, prior)


class _RidgeModel(Model[Log]):
    """Gram matrices add up, so one pass over the log serves every fold."""

    @abstractmethod
    def _grams(self, episodes: Log, weights: Array, folds: Array) -> Array:
        """One for each fold."""

    @abstractmethod
    def _solved(self, gram: Array) -> Fitted[Log]: ...

    def fit(self, episodes: Log, weights: Array) -> Fitted[Log]:
        return self._solved(self._grams(episodes, weights, np.zeros(len(weights), np.int64))[0])

    def fit_folds(self, episodes: Log, folds: Array) -> Iterable[Fitted[Log]]:
        grams = self._grams(episodes, np.ones(len(folds)), folds)
        total = grams.sum(axis=0)
        return (self._solved(total - own) for own in grams)


@dataclass(frozen=True, eq=False)
class _RewardTable(Fitted[Episodes]):
    basis: _Basis
    actions: Codebook
    coefficients: Array  # (actions + 1, regressors)

    def predict(self, episodes: Episodes) -> Array:
        """(N, actions + 1) each fitted action's expected reward, and last that of any other."""
        features = self.basis.features.up_to_scale(episodes)
        mean, rotation = self.basis.whitening
        slopes = (self.coefficients[:, 1:] @ rotation).T
        table = np.empty((episodes.steps, len(self.coefficients)))
        for piece in pieces(episodes.steps):
            table[piece] = self.coefficients[:, 0] + (features[piece] - mean) @ slopes
        return table


class RewardsByAction(_RidgeModel[Episodes]):
    """For discrete actions. It needs nothing of the target, so one fit serves them all."""

    def __init__(self, episodes: Episodes) -> None:
        self.basis = _Basis.of(episodes)
        self.actions = Codebook.of(episodes.actions, episodes.action_labels)

    def _grams(self, episodes: Episodes, weights: Array, folds: Array) -> Array:
        features = self.basis.features.up_to_scale(episodes)
        actions = self.actions.places(episodes.actions, episodes.action_labels)
        shape = int(folds.max()) + 1, len(self.actions)
        groups = (folds * shape[1] + actions).astype(np.min_scalar_type(shape[0] * shape[1]))
        ends = np.bincount(groups, minlength=shape[0] * shape[1]).cumsum()
        width = len(self.basis.whitening.rotation) + 2
        grams = np.zeros((len(ends), width, width))
        members = np.split(np.argsort(groups, kind="stable"), ends[:-1])
        for gram, own in zip(grams, members, strict=True):
            for rows in (own[piece] for piece in pieces(len(own))):
                regressors = self.basis.whitening.apply(features[rows])
                gram += _gram(regressors, episodes.rewards[rows], weights[rows])
        return grams.reshape(*shape, width, width)

    def _solved(self, gram: Array) -> _RewardTable:
        shared = _pooled(gram.sum(axis=0))
        return _RewardTable(self.basis, self.actions, np.vstack([_ridge(gram, shared), shared]))


def values_from_table(table: Array, episodes: Episodes, target: Choices) -> Array:
    """(N, 2) q and v, from what `RewardsByAction` predicts for the log that it was made for."""
    actions = Codebook.of(episodes.actions, episodes.action_labels)
    columns = actions.places(np.arange(len(target.labels)), episodes.action_labels)
    v = np.einsum("na,na->n", target.probabilities(), table[:, columns])
    return np.column_stack([table[np.arange(episodes.steps), columns[episodes.actions]], v])


def _amount_regressors(basis: _Basis, log: TargetedEpisodes) -> tuple[Array, Array]:
    """Those of the state alone, and all of them. The others have mean 0 under the target."""
    assert isinstance(log.target, Normals)
    of_state = basis.whitening.apply(basis.features.up_to_scale(log.episodes))
    scores = log.target.standard_scores().T
    products = (scores[:, None] * of_state).reshape(-1, log.episodes.steps)
    return of_state, np.vstack([of_state, products, scores**2 - 1])


@dataclass(frozen=True, eq=False)
class _RewardCurve(Fitted[TargetedEpisodes]):
    basis: _Basis
    coefficients: Array

    def predict(self, episodes: TargetedEpisodes) -> Array:
        of_state, regressors = _amount_regressors(self.basis, episodes)
        v = self.coefficients[: len(of_state)] @ of_state
        return np.column_stack([self.coefficients @ regressors, v])


class RewardsByAmount(_RidgeModel[TargetedEpisodes]):
    """For continuous actions: quadratic in their standard scores under the target."""

    def __init__(self, episodes: Episodes) -> None:
        self.basis = _Basis.of(episodes)

    def _grams(self, episodes: TargetedEpisodes, weights: Array, folds: Array) -> Array:
        regressors = _amount_regressors(self.basis, episodes)[1]
        rewards = episodes.episodes.rewards
        members = (folds == fold for fold in range(folds.max() + 1))
        return np.array([_gram(regressors[:, own], rewards[own], weights[own]) for own in members])

    def _solved(self, gram: Array) -> _RewardCurve:
        return _RewardCurve(self.basis, _pooled(gram))
