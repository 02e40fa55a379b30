"""Actions that never occur on one side of a two-valued feature get probability 0 there.

That is where maximum likelihood tends, so the other coefficients need no penalty.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.models.behavior.design import Design
from ris_lightning.units import sample_rows


class Exclusion(NamedTuple):
    column: int
    threshold: float  # between the feature's two values
    above: bool  # the side of it
    actions: Array  # (outputs,) marks those that are ruled out


def exclusions_of(design: Design) -> Iterator[Exclusion]:
    everywhere = np.bincount(design.targets, minlength=design.outputs)
    glimpse = design.features[sample_rows(len(design.targets), 1000)]
    for place, column in enumerate(design.features.T):
        if len(np.unique(glimpse[:, place])) > 2:
            continue
        least = column.min()
        most = column.max()
        high = column == most
        if least == most or not (high | (column == least)).all():
            continue
        counts = np.bincount(design.targets[high], minlength=design.outputs)
        for above, seen in ((True, counts), (False, everywhere - counts)):
            if (never := (seen == 0) & (everywhere > 0)).any():
                yield Exclusion(place, (least + most) / 2, above, never)


def with_exclusions(design: Design, exclusions: Sequence[Exclusion]) -> Design:
    if not exclusions:
        return design
    excluded = np.zeros((len(design.targets), design.outputs), dtype=bool)
    for column, threshold, above, actions in exclusions:
        excluded[(design.features[:, column] > threshold) == above] |= actions
    # In another log, features that never met may together rule every action out.
    excluded[excluded.all(axis=1)] = False
    offset = 0.0 if design.offset is None else design.offset
    return replace(design, offset=np.where(excluded, -np.inf, offset))
