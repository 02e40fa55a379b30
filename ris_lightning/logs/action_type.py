"""Whether a log's actions are labels or amounts."""

import re

import numpy as np
import polars as pl

from ris_lightning.arrays import Array
from ris_lightning.logs.cells import parse_numbers
from ris_lightning.logs.table import Table, canonical

MOST_FRACTIONAL_LABELS = 32  # such as doses of 0.5 and 1.5; with more, the action is continuous
MOST_WHOLE_LABELS = 50
BEYOND_CHANCE = 4.0  # standard errors
ID_NAME = re.compile(r"(.*[_./])?(id|sku)s?|.*[a-z](Id|ID)")


def look_discrete(table: Table, columns: list[pl.Series], rewards: Array) -> bool:
    for column in columns:
        if column.dtype.is_integer() and column.n_unique() <= MOST_WHOLE_LABELS:
            continue
        # Cells that are not numbers are left out, so that one typo cannot change the type.
        parsed = parse_numbers(table, column)
        values = parsed.drop_nulls().drop_nans()
        if len(values) <= len(column) / 2:
            continue
        distinct = values.n_unique()
        if (values != values.round()).any():
            if distinct > min(MOST_FRACTIONAL_LABELS, len(values) / 2):
                return False
        elif distinct <= MOST_WHOLE_LABELS or _names_ids(column.name):
            continue
        elif _are_amounts(values.to_numpy(), rewards):
            table.note(
                f"{column.name!r} has {distinct:,} whole values that act like amounts, and is "
                "read as continuous. If they are labels, pass --action-type discrete."
            )
            return False
    return True


def _names_ids(name: str) -> bool:
    return bool(ID_NAME.fullmatch(name) or ID_NAME.fullmatch(canonical(name)))


def _are_amounts(values: Array, rewards: Array) -> bool:
    """Neighbouring amounts are alike, in how often they occur or what they earn. Ids are not."""
    distinct, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    if len(values) < len(rewards):
        return False  # a cell is faulty, and reading the labels will name it
    if np.gcd.reduce(np.diff(distinct).clip(max=2**62).astype(np.int64)) > 1:
        return False  # on a coarser grid a probability is not a density

    def smooth(series: Array) -> bool:
        centred = series - series.mean()
        limit = BEYOND_CHANCE * (centred @ centred) / np.sqrt(len(series))
        return bool(centred[1:] @ centred[:-1] > limit)

    # Ids that are ranked by popularity are smooth too, but their commonest come first.
    humped = np.argmax([part.mean() for part in np.array_split(counts, 10)]) not in (0, 9)
    numbered = distinct[0] in (0, 1) and distinct[-1] - distinct[0] < len(distinct)
    earns_alike = smooth(np.bincount(codes, rewards) / counts)
    if not earns_alike and _earn_apart(codes, counts, rewards):
        return False
    return bool((humped and smooth(counts)) or (earns_alike and not numbered))


def _earn_apart(codes: Array, counts: Array, rewards: Array) -> bool:
    """Whether each value's mean reward is further from its neighbours' than noise explains."""
    ranks = pl.Series(rewards).rank().to_numpy()  # so that no outlier decides
    means = np.bincount(codes, ranks) / counts
    noise = np.square(ranks - means[codes]).sum() / max(len(ranks) - len(counts), 1)
    bends = np.convolve(means, [1, -2, 1], "valid")
    variances = np.convolve(1 / counts, [1, 4, 1], "valid")
    # Each squared bend has a variance of 2, which its overlap with the next ones about doubles.
    limit = 1 + BEYOND_CHANCE * np.sqrt(4 / len(bends))
    return bool(np.mean(bends**2 / variances) > limit * noise)
