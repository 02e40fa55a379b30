"""Whether the episodes are whole, and independent of each other."""

import math
from collections.abc import Iterator

import numpy as np
import polars as pl

from ris_lightning.arrays import Array, dense_codes
from ris_lightning.checks.base import CAUTION, Concern, Evidence
from ris_lightning.episodes import Episodes

FEWEST_CLUSTERS, FEWEST_NAMED_CLUSTERS = 20, 10
BEYOND_CHANCE = 4.0  # standard errors
LEAST_INFLATION = 1.2  # of the variance
MOST_CUT = 0.5


def check_cuts(evidence: Evidence) -> Iterator[Concern]:
    if (cuts := evidence.setting.cuts) is None:
        if evidence.episodes.origin is None or evidence.episodes.origin.endings is None:
            yield Concern.remark("With no done flags, each episode is taken to be whole.")
        return
    basis = "the step, the state and the action" if cuts.by_state else "the step"
    text = (
        f"{cuts.episodes:,} episode(s) were cut short. Those that went on stand in for them, by "
        f"the chance of staying uncut given {basis}."
    )
    if cuts.episodes > MOST_CUT * len(evidence.episodes):
        remedy = "If they really met a time limit, mark them with --truncated."
        yield Concern(CAUTION, f"{text} That is most of the log. {remedy}")
    else:
        yield Concern.remark(text)


def check_clusters(evidence: Evidence) -> Iterator[Concern]:
    name, clusters = evidence.setting.suspected_cluster, evidence.setting.sampling.units.clusters
    if name is not None:
        yield Concern(
            CAUTION,
            f"Episodes that share a value of {name!r} are alike, so they may not be independent. "
            f"The interval is widened to allow for that. To confirm it, pass --cluster {name}.",
        )
    elif clusters is not None and clusters.max() + 1 < FEWEST_NAMED_CLUSTERS:
        text = f"There are only {clusters.max() + 1} cluster(s), so the interval is rough."
        yield Concern(CAUTION, f"{text} Log more of them.")
    elif clusters is not None:
        yield Concern.remark(
            f"The interval treats the {clusters.max() + 1:,} clusters as independent."
        )


def possible_clusters(episodes: Episodes) -> dict[str, tuple[Array, bool]]:
    """Each column that groups whole episodes: its (m,) codes, and whether it is a number."""
    origin, found = episodes.origin, {}
    for name in () if origin is None else (*origin.id_parts, *origin.spare):
        assert origin is not None
        values = origin.column(name)
        if values.dtype.kind == "f" and (np.isnan(values).any() or (values % 1).any()):
            continue
        column = pl.Series(values.astype(str) if values.dtype == object else values)
        codes = column.rank("dense").fill_null(0).to_numpy().astype(np.int64)
        own = codes[episodes.offsets[:-1]]
        if (np.repeat(own, episodes.lengths) == codes).all():
            own = dense_codes(own)
            if FEWEST_CLUSTERS <= own.max() + 1 <= 0.9 * len(episodes):
                found[name] = own, values.dtype.kind in "iuf"
    return found


def likeliest_cluster(options: dict[str, tuple[Array, bool]], influence: Array) -> str | None:
    """The grouping that inflates the variance most, if any does so beyond chance."""
    if not (options and np.isfinite(influence).all() and influence.any()):
        return None
    parts = influence / np.abs(influence).max()
    squares, inflations = parts * parts, {}
    for name, (codes, numeric) in options.items():
        sums, own = np.bincount(codes, parts), np.bincount(codes, squares)
        excess, spread = sums @ sums - own.sum(), math.sqrt(2 * abs(own @ own - squares @ squares))
        # A covariate such as age groups episodes too, but its neighbouring values are alike.
        smooth = numeric and sums[1:] @ sums[:-1] > max(0.3, 3 / math.sqrt(len(sums))) * sums @ sums
        if excess > max(BEYOND_CHANCE * spread, (LEAST_INFLATION - 1) * own.sum()) and not smooth:
            inflations[name] = excess
    return max(inflations, key=inflations.__getitem__, default=None)
