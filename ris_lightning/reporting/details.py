"""What the page shows of a report, beyond its JSON."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ris_lightning.arrays import Array


class WeightProfile(NamedTuple):
    log_weights: Array  # (m,)
    ess_by_step: Array


class Balance(NamedTuple):
    """A feature's standardised mean difference, before and after weighting."""

    name: str
    before: float
    after: float


@dataclass(frozen=True)
class Details:
    """Of the weights that were judged best."""

    weights: str = ""  # their name
    log_ratios: Array = field(default_factory=lambda: np.zeros(0))  # a sample of the steps'
    balance: list[Balance] = field(default_factory=list)
    keywords: str = ""  # that repeat the evaluation


class DetailedReport(NamedTuple):
    """All that the page needs of one report."""

    content: dict[str, Any]  # its JSON form
    details: Details
    profile: WeightProfile | None  # of the weights that `details` is about
