"""Random functions of the features, in several shapes."""

import warnings
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from ris_lightning.arrays import Array

CURVES: list[Callable[[Array], Array]] = [
    np.abs,
    np.tanh,
    lambda x: x.clip(min=0),
    lambda x: x**2 / 2,
    lambda x: np.sin(2 * x),
    lambda x: 1.5 * (np.abs(x) > 1),
]
TRAINING_ROWS = 1_000


def _linear(signals: Array, weights: Array, rng: Generator) -> Array:
    return signals @ weights


def _additive(signals: Array, weights: Array, rng: Generator) -> Array:
    curves = (CURVES[place] for place in rng.integers(len(CURVES), size=len(weights)))
    bent = [curve(x - rng.normal(0, 0.5)) for curve, x in zip(curves, signals.T, strict=True)]
    return weights @ np.array(bent)


def _some(weights: Array, count: int, rng: Generator) -> Array:
    """Distinct features, of which the weightier are the likelier."""
    return rng.choice(len(weights), count, replace=False, p=np.abs(weights) / np.abs(weights).sum())


def _products(signals: Array, weights: Array, rng: Generator) -> Array:
    orders = rng.choice([2, 3], rng.integers(1, 12), p=[0.8, 0.2])
    products = np.array([signals[:, _some(weights, order, rng)].prod(axis=1) for order in orders])
    mixed = rng.normal(size=len(orders)) @ products
    return mixed / mixed.std() + rng.uniform(0, 1) * signals @ weights


def _network(signals: Array, weights: Array, rng: Generator) -> Array:
    first = rng.normal(size=(len(weights), 12)) * weights[:, None] * 1.5
    hidden = (signals @ first + rng.normal(0, 0.5, 12)).clip(min=0)
    return np.tanh(hidden @ rng.normal(0, 0.4, (12, 6))) @ rng.normal(size=6)


def _trees(signals: Array, weights: Array, rng: Generator) -> Array:
    total = np.zeros(len(signals))
    for _ in range(rng.integers(2, 12)):
        places = _some(weights, int(rng.integers(1, 4)), rng)
        sides = signals[:, places] > signals[rng.integers(len(signals), size=len(places)), places]
        total += rng.normal(size=2 ** len(places))[sides @ 2 ** np.arange(len(places))]
    return total


def _trained(signals: Array, weights: Array, rng: Generator) -> Array:
    return learnt(signals, surface("network", signals, weights, rng), rng)


SHAPES = {
    "linear": _linear,
    "additive": _additive,
    "products": _products,
    "network": _network,
    "trees": _trees,
    "trained": _trained,
}


def _tamed(values: Array) -> Array:
    return ((values - values.mean()) / (values.std() or 1)).clip(-3, 3)


def surface(shape: str, signals: Array, weights: Array, rng: Generator) -> Array:
    """(N,) standardised. `weights` (features,) say how much each matters, and have norm 1."""
    return _tamed(SHAPES[shape](signals, weights, rng))


def learnt(signals: Array, risk: Array, rng: Generator) -> Array:
    """What a model predicts once it has been trained on a noisy sample of the risk."""
    from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
    from sklearn.neighbors import KNeighborsRegressor
    from sklearn.neural_network import MLPRegressor

    model = [
        HistGradientBoostingRegressor(max_iter=30, max_leaf_nodes=12, random_state=0),
        RandomForestRegressor(8, min_samples_leaf=10, max_features=0.5, random_state=0),
        KNeighborsRegressor(15, algorithm="brute"),
        MLPRegressor(hidden_layer_sizes=(24,), solver="lbfgs", max_iter=25, random_state=0),
    ][rng.integers(4)]
    rows = rng.integers(len(signals), size=TRAINING_ROWS)
    with warnings.catch_warnings(action="ignore"):  # that the network has not converged
        model.fit(signals[rows], rng.normal(risk[rows], 0.5))
    return _tamed(model.predict(signals))
