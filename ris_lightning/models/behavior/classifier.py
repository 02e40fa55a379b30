"""A user's own classifier as the behavior fit. It is cross-fitted, since it may memorise."""

from copy import deepcopy
from typing import Any

import numpy as np

from ris_lightning.arrays import Array, dense_codes
from ris_lightning.episodes import Episodes
from ris_lightning.errors import InputError, first_line, require
from ris_lightning.features import state_features
from ris_lightning.progress import progress_bar

FOLDS = 5


def is_classifier(given: Any) -> bool:
    return hasattr(given, "fit") and hasattr(given, "predict_proba")


def cross_fitted(model: Any, episodes: Episodes, history: int) -> Array:
    """(N, logged actions) probabilities, each episode's from a copy that never saw it."""
    name = type(model).__name__
    require(episodes.discrete, f"fit={name} is a classifier, and the log's actions are continuous.")
    require(len(episodes) >= FOLDS, f"Cross-fitting {name} needs {FOLDS} episodes or more.")
    features, actions = state_features(episodes, history), dense_codes(episodes.actions)
    features = features if features.shape[1] else np.zeros((episodes.steps, 1))
    clusters = None if episodes.origin is None else episodes.origin.clusters
    groups = np.arange(len(episodes)) if clusters is None else dense_codes(clusters)
    folds = np.repeat(groups % FOLDS, episodes.lengths)
    chances = np.zeros((episodes.steps, actions.max() + 1))
    with progress_bar(f"Fitting {name}", FOLDS) as advance:
        for fold in np.unique(folds):
            held, copy = folds == fold, deepcopy(model)
            classes, codes = np.unique(actions[~held], return_inverse=True)
            try:
                copy.fit(features[~held], codes)
                chances[np.ix_(held, classes)] = copy.predict_proba(features[held])
            except (ValueError, TypeError, KeyError) as error:
                raise InputError(
                    f"{name} cannot be fitted: {first_line(error)}. It is given a matrix of "
                    "standardised features, with no column names."
                ) from error
            advance(1)
    # A logged action cannot have been impossible, and a log this size cannot show less than this.
    chances = np.maximum(chances, 1 / episodes.steps)
    return chances / chances.sum(axis=1, keepdims=True)
