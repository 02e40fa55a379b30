"""Whether the episodes are independent of each other."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array, dense_codes
from ris_lightning.case_weights import CaseWeights
from ris_lightning.checks.base import CAUTION, Finding, failed, passed
from ris_lightning.episodes import Episodes
from ris_lightning.models.cells import as_series
from ris_lightning.thresholds import BEYOND_CHANCE, MIN_SAMPLE, NOTABLE_INFLATION

FEWEST_GROUPS = 2 * MIN_SAMPLE
MOST_DISTINCT_SHARE = 0.9  # of the episodes


class Grouping(NamedTuple):
    """A column that groups whole episodes."""

    column: str
    codes: Array  # (m,)
    is_numeric: bool


def check_clusters(count: int | None, suspected: str | None) -> Finding:
    """`count` is that of any clusters. `suspected` names their column, if the user did not."""
    if suspected is not None:
        return failed(
            CAUTION,
            f"Episodes that share a value of {suspected!r} are alike, so they may not be "
            "independent. The interval is widened to allow for that. To confirm it, pass "
            f"--cluster {suspected}.",
        )
    if count is None:
        return passed("No column groups episodes that are alike.")
    if count == 1:
        return failed(CAUTION, "There is only one cluster, so there is no interval. Log more.")
    if count < MIN_SAMPLE:
        text = f"There are only {count} clusters, so the interval is rough."
        return failed(CAUTION, f"{text} Log more of them.")
    return passed(f"The interval treats the {count:,} clusters as independent.")


def episode_codes(episodes: Episodes) -> Iterator[Grouping]:
    """The unused columns of labels or whole numbers that have one of many values an episode."""
    origin = episodes.origin
    if origin is None:
        return
    for name in (*origin.id_parts, *origin.spare):
        values = origin.column(name)
        if values.dtype.kind == "f" and (np.isnan(values).any() or (values % 1).any()):
            continue
        codes = as_series(values).rank("dense").fill_null(0).to_numpy().astype(np.int64)
        own = codes[episodes.offsets[:-1]]
        if (np.repeat(own, episodes.lengths) == codes).all():
            own = dense_codes(own)
            if own.max() + 1 >= FEWEST_GROUPS:
                yield Grouping(name, own, values.dtype.kind in "iuf")


def groupings_of(episodes: Episodes) -> Iterator[Grouping]:
    """Those whose values recur. The others are ids of the episodes."""
    most = MOST_DISTINCT_SHARE * len(episodes)
    return (each for each in episode_codes(episodes) if each.codes.max() + 1 <= most)


def likeliest_cluster(
    groupings: Sequence[Grouping], influence: Array, cases: CaseWeights
) -> str | None:
    """The column that inflates the variance most, if any does so beyond chance."""
    if not (groupings and np.isfinite(influence).all() and influence.any()):
        return None
    parts = influence / np.abs(influence).max()
    squares = parts * parts
    inflations = {}
    for column, codes, is_numeric in groupings:
        totals = np.bincount(codes, cases.times_root(parts))
        fourths = float(squares @ cases.over_counts(squares))
        inflations[column] = excess_variance(
            totals, np.bincount(codes, squares), fourths, is_numeric
        )
    return most_inflating(inflations)


def most_inflating(excesses: Mapping[str, float]) -> str | None:
    return max(
        (name for name in excesses if excesses[name]), key=excesses.__getitem__, default=None
    )


def excess_variance(totals: Array, squares: Array, fourths: float, is_numeric: bool) -> float:
    """What groups add to the variance; 0 if it is by chance, or too little to matter.

    totals, squares   by group, the sums of the episodes' influences and of their squares
    fourths           the sum of their fourth powers
    """
    excess = float(totals @ totals - squares.sum())
    spread = math.sqrt(2 * abs(squares @ squares - fourths))
    if not excess > max(BEYOND_CHANCE * spread, (NOTABLE_INFLATION - 1) * squares.sum()):
        return 0.0
    # A covariate such as age groups episodes too, but its neighbouring values are alike.
    autocorrelation = totals[1:] @ totals[:-1] / (totals @ totals)
    is_covariate = is_numeric and autocorrelation > max(0.3, 3 / math.sqrt(len(totals)))
    return 0.0 if is_covariate else excess
