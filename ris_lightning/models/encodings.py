"""An unused column of any type as rows of numbers, in the same way for any part of its log."""

from typing import NamedTuple

import numpy as np
import polars as pl

from ris_lightning.arrays import Array
from ris_lightning.models.binned import MOST_LEVELS
from ris_lightning.models.cells import as_series
from ris_lightning.units import sample_rows


class Encoding(NamedTuple):
    """A number is standardised. Text gets a dummy for each level, and a last one for any other."""

    mean: float = 0
    deviation: float = 1
    levels: tuple[str, ...] | None = None

    @classmethod
    def of(cls, values: Array) -> "Encoding | None":
        """None for text with many levels, such as an id."""
        if values.dtype.kind in "biufmM":
            numbers = _numbers(values)
            known = numbers[np.isfinite(numbers)]
            if not len(known) or np.ptp(known) == 0:
                return cls(float(known[0]) if len(known) else 0)
            return cls(float(known.mean()), float(known.std()))
        if len(set(values[sample_rows(len(values), 1000)].tolist())) > MOST_LEVELS:
            return None
        levels = tuple(as_series(values).unique().sort())
        return cls(levels=levels) if len(levels) <= MOST_LEVELS else None

    @property
    def width(self) -> int:
        return 1 + len(self.levels or ())

    def apply(self, values: Array) -> Array:
        """(width, N). A blank number is taken for the mean."""
        if self.levels is None:
            numbers = (_numbers(values) - self.mean) / self.deviation
            return np.where(np.isfinite(numbers), numbers, 0)[None]
        codes = as_series(values).cast(pl.Enum(self.levels), strict=False).to_physical()
        places = codes.fill_null(len(self.levels)).to_numpy()
        return 1.0 * (places == np.arange(self.width)[:, None])


def _numbers(values: Array) -> Array:
    numbers = values.astype(np.float64)
    return np.where(np.isnat(values), np.nan, numbers) if values.dtype.kind in "mM" else numbers
