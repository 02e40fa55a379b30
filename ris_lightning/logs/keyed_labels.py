"""Labels that are written as an object's keys, as in {"coupon": 1}."""

from collections.abc import Collection

import polars as pl

from ris_lightning.logs.cells import blanks
from ris_lightning.logs.spellings import MISSING_AMONG_NUMBERS, NEVER_LABELS

SET = ["1", "true", "True"]
NO_VALUES = NEVER_LABELS + MISSING_AMONG_NUMBERS
MOST_KEYED_AMOUNTS = 50  # with more, the values are amounts, and a blank is a fault


def keyed_labels(fields: list[pl.Series], known: Collection[str] = ()) -> pl.Series | None:
    """The fields of one object as a column of labels, if its keys change from row to row.

    A key that never changes is a label too if it is among the `known` ones.
    """
    names = [field.name.partition(".") for field in fields]
    if len({name for name, _, _ in names}) != 1 or not all(key for _, _, key in names):
        return None
    absent = pl.DataFrame([blanks(field) for field in fields])
    stated = absent.filter(~pl.all_horizontal(pl.all()))
    if not all(field.any() or field.name.partition(".")[2] in known for field in stated):
        return None
    words = []
    for field, (_, _, key) in sorted(zip(fields, names, strict=True), key=lambda pair: pair[1]):
        value = field.cast(pl.String).str.strip_suffix(".0")
        if value.filter(~absent[field.name]).str.to_lowercase().is_in(NO_VALUES).any():
            return None
        word = pl.when(value.is_in(SET)).then(pl.lit(key)).otherwise(f"{key}=" + value)
        words.append(pl.when(~absent[field.name]).then(word))
    joined = pl.select(pl.concat_str(words, separator="+", ignore_nulls=True)).to_series()
    labels = joined.replace("", None).alias(names[0][0])
    with_values = labels.filter(labels.str.contains("=", literal=True))
    return labels if with_values.n_unique() <= MOST_KEYED_AMOUNTS else None
