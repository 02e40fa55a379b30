"""Cells of a log as Polars sees them, which is the same in every batch."""

import numpy as np
import polars as pl

from ris_lightning.arrays import Array
from ris_lightning.episodes import Episodes, labels_of


def as_series(values: Array) -> pl.Series:
    """Objects become text one by one, since NumPy would pad each to the length of the longest."""
    if values.dtype != object:
        return pl.Series(values)
    return pl.Series([str(value) for value in values.tolist()], dtype=pl.String)


def state_keys(episodes: Episodes) -> Array:
    """(N,) the same for one state in every batch."""
    codes = episodes.states
    labels = episodes.state_labels
    if codes is None or labels is None:
        return np.zeros(episodes.steps, np.int64) if codes is None else codes
    return pl.Series(labels_of(codes, labels)).hash().to_numpy().view(np.int64)[codes]
