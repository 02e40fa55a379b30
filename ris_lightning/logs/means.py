"""Counted rows that hold the mean of their episodes, as a report of totals does."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import polars as pl

from ris_lightning.arrays import Array
from ris_lightning.logs.arranging import Arrangement
from ris_lightning.logs.losses import Losses
from ris_lightning.logs.table import Table, canonical
from ris_lightning.thresholds import MIN_SAMPLE, MOST_SHARE, WARNING_SIGNIFICANCE

MOST_DIGITS = 7  # that a rate is trusted to, since it may have been in single precision


def counted_means(
    table: Table, arranged: Arrangement, measured: Mapping[str, Array], count: str | None
) -> tuple[str, ...]:
    """Those of the columns of (N,) values that seem to hold means or totals.

    A table of identical episodes is grouped by what was measured. So it has rows that differ in
    nothing else, but none that are the same in all, and its common values are in many rows.
    """
    counts = arranged.counts
    if counts is None or counts.max() == 1:
        return ()
    firsts = arranged.firsts
    keys = _keys(table, firsts, {*measured, count or ""})
    totals = {name: np.add.reduceat(own, firsts) for name, own in measured.items()}
    lacks_twins = not keys.is_duplicated().any()
    has_repeats = pl.DataFrame({"": keys, **totals}).is_duplicated().any()

    def are_means(values: Array) -> bool:
        levels, codes, rows = np.unique(values, return_inverse=True, return_counts=True)
        if np.isin(levels, (0, 1)).all():
            return False
        if np.average(rows[codes] == 1, weights=counts - 1) > MOST_SHARE:
            return True
        is_fine = len(levels) > MIN_SAMPLE or bool((levels % 1).any())
        if lacks_twins:
            return is_fine
        varies = pl.DataFrame([keys, pl.Series(values)]).n_unique() > keys.n_unique()
        return is_fine and len(levels) > 2 and has_repeats and varies

    return tuple(name for name, values in totals.items() if are_means(values))


def _keys(table: Table, firsts: Array, measured: Collection[str]) -> pl.Series:
    """(m,) a hash of each episode's other cells, but for those of any id."""
    spared = set(map(canonical, measured))
    cells = (
        table.cells(at) for at, own in enumerate(table.columns) if canonical(own.name) not in spared
    )
    kept = [
        own for own in cells if own.dtype.is_float() or own.gather(firsts).is_duplicated().any()
    ]
    if not kept:
        return pl.Series("key", np.arange(len(firsts)))
    rows = pl.DataFrame([own.alias(str(at)) for at, own in enumerate(kept)]).hash_rows().to_numpy()
    return pl.Series("key", np.add.reduceat(rows, firsts))


def split_rates(table: Table, losses: Losses, rates: Array) -> tuple[Losses, Array, Array] | None:
    """If these means can be shares of the counts, a row for the 0s and a row for the 1s of each.

    That gives the new rewards, and the row that each came from.
    """
    arranged = losses.arranged
    counts = arranged.counts
    assert counts is not None
    if len(rates) > len(counts) or rates.min() < 0 or rates.max() > 1:
        return None
    seen = np.ones(len(counts), dtype=bool) if losses.unseen is None else ~losses.unseen
    ones = (np.rint(rates * counts) * seen).astype(np.int64)
    leeway = _rounding(rates[seen]) * counts[seen]
    if (np.abs(ones - rates * counts)[seen] > leeway).any():
        return None
    # Percentages and amounts of money also give whole numbers, but with a common factor.
    by_luck = np.prod((2 * leeway[ones[seen] > 0]).clip(max=1))
    is_sure = by_luck < WARNING_SIGNIFICANCE and np.gcd.reduce(ones) == 1
    text = (
        f"{losses.reward.name!r} is taken for the share of a row's episodes that earned 1, not 0."
    )
    if not is_sure:
        text += (
            " Its digits do not confirm that, and for a percentage or an amount the interval is "
            "wrong. To be sure, give each reward its own row and count."
        )
    table.note(text, doubtful=not is_sure)
    both = np.c_[counts - ones, ones].ravel()
    chosen, earned = np.divmod(np.flatnonzero(both), 2)
    split = losses._replace(
        arranged=replace(arranged.select(chosen), counts=both[both > 0]),
        unseen=None if losses.unseen is None else ~seen[chosen],
    )
    return split, np.where(seen[chosen], earned, rates[chosen]), chosen


def _rounding(rates: Array) -> Array:
    """How far each may be from the truth, if all have as many decimals or as many digits."""

    def last_places(units: Array) -> Array:
        for digits in range(1, MOST_DIGITS):
            scaled = rates / units * 10**digits
            if np.abs(scaled - np.rint(scaled)).max() < 1e-6:
                return units / 10**digits
        return units / 10**MOST_DIGITS

    sizes = 10 ** np.ceil(np.log10(np.where(rates > 0, rates, 1)))
    return 0.501 * np.maximum(last_places(np.ones(len(rates))), last_places(sizes) * (rates > 0))
