"""What a report of an earlier release promises: all its keys, and its plain estimates."""

import pytest

# The others rest on folds or on a fitted model, and may move between releases.
PLAIN_ESTIMATORS = ("is", "wis", "pdis", "wpdis")


def assert_keeps_keys(new, old):
    """At every depth. The items of a list all have the same keys, so the first stands for all."""
    if isinstance(old, dict):
        assert new.keys() >= old.keys()
        for key in old:
            assert_keeps_keys(new[key], old[key])
    elif isinstance(old, list) and old and isinstance(old[0], dict):
        assert_keeps_keys(new[0], old[0])


def assert_keeps_plain_estimates(new, old, *weights):
    for key in ("episodes", "steps", "logged_return"):
        assert new[key] == pytest.approx(old[key])
    for name in weights:
        for estimator in PLAIN_ESTIMATORS:
            expected = old["estimates"][name][estimator]["value"]
            assert new["estimates"][name][estimator]["value"] == pytest.approx(expected, rel=1e-4)
