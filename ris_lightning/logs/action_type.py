"""Whether a log's actions are labels or amounts."""

import re

import numpy as np
import polars as pl

from ris_lightning.arrays import Array
from ris_lightning.logs.cells import parse_numbers
from ris_lightning.logs.table import Table, canonical
from ris_lightning.thresholds import BEYOND_CHANCE

MOST_FRACTIONAL_LABELS = 32  # such as doses of 0.5 and 1.5; with more, the action is continuous
MOST_WHOLE_LABELS = 50
ID_NAME = re.compile(r"(.*[_./])?(id|sku)s?|.*[a-z](Id|ID)")


def look_discrete(
    table: Table, columns: list[pl.Series], rewards: Array, copies: Array | None = None
) -> bool:
    """`copies` says how many identical steps each row stands for, if the log has counts."""
    copies = np.broadcast_to(1, len(rewards)) if copies is None else copies
    for column in columns:
        if column.dtype.is_integer() and column.n_unique() <= MOST_WHOLE_LABELS:
            continue
        # Cells that are not numbers are left out, so that one typo cannot change the type.
        values = parse_numbers(table, column).drop_nulls().drop_nans()
        if len(values) <= len(column) / 2:
            continue
        distinct = values.n_unique()
        if (values != values.round()).any():
            if distinct > min(MOST_FRACTIONAL_LABELS, len(values) * copies.mean() / 2):
                return False
        elif distinct <= MOST_WHOLE_LABELS or _names_ids(column.name):
            continue
        elif _are_amounts(values.to_numpy(), rewards, copies):
            table.note(
                f"{column.name!r} has {distinct:,} whole values that act like amounts, and is "
                "read as continuous. If they are labels, pass --action-type discrete."
            )
            return False
    return True


def _names_ids(name: str) -> bool:
    return bool(ID_NAME.fullmatch(name) or ID_NAME.fullmatch(canonical(name)))


def _are_amounts(values: Array, rewards: Array, copies: Array) -> bool:
    """Neighbouring amounts are alike, in how often they occur or what they earn. Ids are not."""
    if len(values) < len(rewards):
        return False  # a cell is faulty, and reading the labels will name it
    distinct, codes = np.unique(values, return_inverse=True)
    counts = np.bincount(codes, copies)
    if np.gcd.reduce(np.diff(distinct).clip(max=2**62).astype(np.int64)) > 1:
        return False  # on a coarser grid a probability is not a density

    def smooth(series: Array) -> bool:
        centred = series - series.mean()
        limit = BEYOND_CHANCE * (centred @ centred) / np.sqrt(len(series))
        return bool(centred[1:] @ centred[:-1] > limit)

    # Ids that are ranked by popularity are smooth too, but their commonest come first.
    humped = np.argmax([part.mean() for part in np.array_split(counts, 10)]) not in (0, 9)
    numbered = distinct[0] in (0, 1) and distinct[-1] - distinct[0] < len(distinct)
    earns_alike = smooth(np.bincount(codes, copies * rewards) / counts)
    if not earns_alike and _earn_apart(codes, rewards, copies):
        return False
    return bool((humped and smooth(counts)) or (earns_alike and not numbered))


def _earn_apart(codes: Array, rewards: Array, copies: Array) -> bool:
    """Whether each value's mean reward is further from its neighbours' than noise explains."""
    levels = np.unique(rewards, return_inverse=True)[1]
    tied = np.bincount(levels, copies)
    ranks = (tied.cumsum() - tied / 2)[levels]  # so that no outlier decides
    counts = np.bincount(codes, copies)
    means = np.bincount(codes, copies * ranks) / counts
    noise = copies @ np.square(ranks - means[codes]) / max(copies.sum() - len(counts), 1)
    bends = np.convolve(means, [1, -2, 1], "valid")
    variances = np.convolve(1 / counts, [1, 4, 1], "valid")
    # Each squared bend has a variance of 2, which its overlap with the next ones about doubles.
    limit = 1 + BEYOND_CHANCE * np.sqrt(4 / len(bends))
    return bool(np.mean(bends**2 / variances) > limit * noise)
