"""Users' own models, in scikit-learn's style."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from typing import Any

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.errors import InputError, first_line, require


def is_regressor(given: Any) -> bool:
    if isinstance(given, type) or is_classifier(given):
        return False
    return hasattr(given, "fit") and hasattr(given, "predict")


def is_classifier(given: Any) -> bool:
    return hasattr(given, "fit") and hasattr(given, "predict_proba")


def unfitted(estimator: Any) -> Any:
    """A new one with the same settings. A copy would start from whatever it has already learnt."""
    if not hasattr(estimator, "get_params"):
        return deepcopy(estimator)
    from sklearn.base import clone  # slow to load

    try:
        return clone(estimator)
    except (RuntimeError, TypeError):  # it keeps to scikit-learn's rules only loosely
        return type(estimator)(**deepcopy(estimator.get_params()))


def weight_keywords(estimator: Any, weights: Array) -> dict[str, Array]:
    """Those by which its `fit` takes these weights. A pipeline's go to its last step."""
    if np.ptp(weights) == 0:
        return {}
    prefix = ""
    while steps := getattr(estimator, "steps", None):
        name, estimator = steps[-1]
        prefix += f"{name}__"
    parameters = inspect.signature(estimator.fit).parameters.values()
    require(
        any(own.name == "sample_weight" or own.kind is own.VAR_KEYWORD for own in parameters),
        f"{type(estimator).__name__} takes no sample_weight, so it cannot be fitted to a log with "
        "--weight or --count. Use another model.",
    )
    return {f"{prefix}sample_weight": weights}


@contextmanager
def naming(estimator: Any) -> Iterator[None]:
    """Turns what the user's model raises into one error that names it."""
    try:
        yield
    except InputError:
        raise
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(
            f"{type(estimator).__name__} cannot be fitted: {first_line(error)}. It is given a "
            "matrix of standardised features, with no column names."
        ) from error
