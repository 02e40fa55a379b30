"""What the models of each library remember of their fit. None of the libraries is imported."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from ris_lightning.errors import require
from ris_lightning.labels import as_labels, places_in

# scikit-learn's; CatBoost's; those of LightGBM's Booster and of XGBoost's.
NAMES = ("feature_names_in_", "feature_names_", "feature_name", "feature_names")
WIDTHS = ("n_features_in_", "num_feature", "num_features")
PROBABILITY_OBJECTIVES = ("binary", "cross_entropy", "binary:logistic", "reg:logistic")


def _attribute(model: Any, name: str) -> Any:
    value = getattr(model, name, None)
    return value() if callable(value) else value


def _library(model: Any) -> set[str]:
    return {kind.__module__.partition(".")[0] for kind in type(model).__mro__}


def _readers(model: Any) -> Iterator[Any]:
    """The model, and each one inside it that gets the columns unchanged."""
    yield model
    steps = getattr(model, "steps", None)
    if isinstance(steps, list):
        inner = [step for _, step in steps if step is not None and not isinstance(step, str)]
    elif hasattr(model, "calibrated_classifiers_"):
        inner = [each.estimator for each in model.calibrated_classifiers_]
    else:
        holders = ("best_estimator_", "estimator_", "booster_")
        inner = [getattr(model, name) for name in holders if hasattr(model, name)]
        inner += list(getattr(model, "estimators_", ()))
        if hasattr(model, "get_booster"):
            inner = [model.get_booster()]
    if inner:
        yield from _readers(inner[0])


def fitted_names(model: Any) -> list[str] | None:
    """The columns that it was fitted on, in their order, if it says."""
    for reader in _readers(model):
        for attribute in NAMES:
            names = _attribute(reader, attribute)
            if names is not None and len(names):
                return [str(name) for name in names]
    return None


def are_placeholders(names: list[str]) -> bool:
    """Whether a library made the names up, for the columns of a plain matrix."""
    prefixes = ("", "f", "Column_")
    return any(names == [f"{prefix}{at}" for at in range(len(names))] for prefix in prefixes)


def fitted_width(model: Any) -> int | None:
    widths = (_attribute(model, attribute) for attribute in WIDTHS)
    return next(filter(None, widths), None) or len(fitted_names(model) or ()) or None


def with_categories(model: Any, frame: Any) -> Any:
    """The pandas frame, with the categories that a booster was fitted on. Files lose them."""
    import pandas as pd

    for name, known in _fitted_categories(model, frame).items():
        if known is None:
            require(
                frame[name].dtype == "category",
                f"it does not remember the categories of {name!r}. Give the log as a pandas frame "
                "in which that column has the categories of the fit",
            )
            continue
        codes, values = pd.factorize(frame[name])
        places = places_in(as_labels(known), as_labels(values))
        require(
            not len(places) or places.max() >= 0,
            f"it never saw any value of {name!r}, such as {next(iter(values), None)!r}",
        )
        frame[name] = pd.Categorical.from_codes(np.r_[places, -1].astype(int)[codes], known)
    return frame


def _fitted_categories(model: Any, frame: Any) -> dict[str, list[Any] | None]:
    booster = list(_readers(model))[-1]
    if "xgboost" in _library(booster) and "c" in (getattr(booster, "feature_types", None) or ()):
        stored = _xgboost_categories(booster)
        kinds = zip(frame.columns, booster.feature_types, strict=True)
        # Numbers that were only declared categorical are their own codes.
        return {
            name: stored.get(name)
            for name, kind in kinds
            if kind == "c" and (name in stored or frame[name].dtype.kind == "O")
        }
    lists = getattr(booster, "pandas_categorical", None)  # LightGBM's, which names no columns
    if not lists:
        return {}
    places = {at for at, dtype in enumerate(frame.dtypes) if dtype.kind == "O"}
    if len(places) < len(lists):  # some categories are numbers
        for key in ("categorical_column", "categorical_feature"):
            places.update(at for at in booster.params.get(key, ()) if isinstance(at, int))
    if len(places) != len(lists):
        return {}  # LightGBM then refuses the frame itself
    return dict(zip(frame.columns[sorted(places)], lists, strict=True))


def _xgboost_categories(booster: Any) -> dict[str, list[Any]]:
    """They are stored from version 3.1 on, and can be read only through pyarrow."""
    try:
        stored = booster.get_categories(export_to_arrow=True).to_arrow()
    except (AttributeError, ImportError, ValueError):
        return {}
    return {name: values.to_pylist() for name, values in stored or () if values is not None}


def require_readable(model: Any, frame: pl.DataFrame) -> None:
    """LightGBM ends the whole process if a Polars frame has any other type."""
    plain = all(
        dtype.is_integer() or dtype.is_float() or dtype == pl.Boolean for dtype in frame.dtypes
    )
    require(
        plain or not any("lightgbm" in _library(reader) for reader in _readers(model)),
        "it needs pandas to read columns that are not numbers",
    )


def predict(model: Any, inputs: Any) -> Any:
    """What its `predict` gives. Two libraries' own models must be asked in another way."""
    library = _library(model)
    if "xgboost" in library and hasattr(model, "inplace_predict"):
        return model.inplace_predict(inputs)
    if "catboost" in library and not hasattr(model, "predict_proba") and len(model.classes_):
        return model.predict(inputs, prediction_type="Probability")
    return model.predict(inputs)


def is_regressor(model: Any) -> bool:
    """Whether it says that it predicts amounts, which are no probabilities even from 0 to 1."""
    library = _library(model)
    if "lightgbm" in library and hasattr(model, "dump_model"):
        objective = model.dump_model(num_iteration=1).get("objective", "custom").split()[0]
        return objective not in PROBABILITY_OBJECTIVES
    if "xgboost" in library and hasattr(model, "save_config"):
        objective = json.loads(model.save_config())["learner"]["objective"]["name"]
        return objective not in PROBABILITY_OBJECTIVES
    kind = getattr(model, "_estimator_type", None)
    if "sklearn" in library and hasattr(model, "__sklearn_tags__"):
        kind = model.__sklearn_tags__().estimator_type
    return kind == "regressor" or "catboost" in library
