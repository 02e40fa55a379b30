"""A quick model of a one-step log's rewards: ridge regression, cross-fitted."""

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.episodes import Episodes
from ris_lightning.features import Features
from ris_lightning.models.values.base import ValueProblem
from ris_lightning.models.whitening import Whitening
from ris_lightning.scores import Choices, Normals

FOLDS = 5
RIDGE = 10.0  # as many rows' worth of pull towards what all actions share


def linear_values(problem: ValueProblem) -> tuple[Array, Array]:
    episodes, target = problem.episodes, problem.target

    def basis() -> Array:
        features = Features.learn(episodes).up_to_scale(episodes)
        if problem.terms is not None and problem.terms.size:
            features = np.hstack([features, problem.terms])
        return Whitening.of(features).apply(features).T

    folds = np.arange(episodes.steps) % FOLDS
    if isinstance(target, Normals):
        return _by_amount(basis(), target.standard_scores(), episodes.rewards, folds)
    assert isinstance(target, Choices)
    table = problem.shared.once("linear values", lambda: _by_action(basis(), episodes))
    chances, logged = target.probabilities(), table.shape[1] - 1
    v = np.einsum("na,na->n", chances[:, :logged], table[:, :logged])
    v += chances[:, logged:].sum(axis=1) * table[:, logged]
    return table[np.arange(episodes.steps), episodes.actions], v


def _ridge(gram: Array, moments: Array, ridge: float = RIDGE) -> Array:
    return np.linalg.solve(gram + ridge * np.eye(gram.shape[-1]), moments[..., None])[..., 0]


def _by_action(basis: Array, episodes: Episodes) -> Array:
    """(N, actions + 1) each action's expected reward, and last that of an action never seen."""
    actions, width = int(episodes.actions.max()) + 1, basis.shape[1]
    centre, table = episodes.rewards.mean(), np.empty((episodes.steps, actions + 1))
    grams, moments = np.zeros((FOLDS, actions, width, width)), np.zeros((FOLDS, actions, width))
    for fold in range(FOLDS):
        x, taken = np.ascontiguousarray(basis[fold::FOLDS]), episodes.actions[fold::FOLDS]
        for action in np.unique(taken):
            own = x[taken == action]
            grams[fold, action] = own.T @ own
            moments[fold, action] = (episodes.rewards[fold::FOLDS][taken == action] - centre) @ own
    for fold in range(FOLDS):
        gram, moment = grams.sum(axis=0) - grams[fold], moments.sum(axis=0) - moments[fold]
        shared = _ridge(gram.sum(axis=0), moment.sum(axis=0))
        lines = np.vstack([shared + _ridge(gram, moment - gram @ shared), shared])
        table[fold::FOLDS] = centre + np.ascontiguousarray(basis[fold::FOLDS]) @ lines.T
    return table


def _by_amount(basis: Array, scores: Array, rewards: Array, folds: Array) -> tuple[Array, Array]:
    """The terms in the action have mean 0 under the target, so the rest of the model is v."""
    by_state = (scores[:, :, None] * basis[:, None]).reshape(len(basis), -1)
    x, centre = np.hstack([basis, by_state, scores**2 - 1]), rewards.mean()
    gram, moments = x.T @ x, (rewards - centre) @ x
    q, v = np.empty((2, len(x)))
    for fold in range(FOLDS):
        held = folds == fold
        line = _ridge(gram - x[held].T @ x[held], moments - (rewards[held] - centre) @ x[held])
        q[held], v[held] = centre + x[held] @ line, centre + basis[held] @ line[: basis.shape[1]]
    return q, v
