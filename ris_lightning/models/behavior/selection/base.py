"""What mending a fit gives."""

from typing import NamedTuple

from ris_lightning.arrays import Array
from ris_lightning.models.behavior.base import BehaviorFit


class Mended(NamedTuple):
    fit: BehaviorFit
    terms: tuple[str, ...] = ()
    columns: Array | None = None  # (N, k) those added to a regression's mean
    limits: tuple[str, ...] = ()  # what could not be tested
    further: "Mended | None" = None  # a richer fit that the log asks for, but that is not used
