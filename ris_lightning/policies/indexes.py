"""Which row of a pandas Series or frame belongs to each step of the log."""

from typing import Any, NamedTuple

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.episodes import Episodes
from ris_lightning.errors import InputError, require
from ris_lightning.policies.answers import same_answers
from ris_lightning.policies.columns import column_names, named_columns
from ris_lightning.policies.neighbours import follows_situation
from ris_lightning.progress import notice

REMEDY = (
    "Give the policy the index of the log's frame or, if its rows are in the table's own order, "
    "pass its .to_numpy()."
)


class Match(NamedTuple):
    rows: Array  # (N,) each step's row of the answers
    doubt: str | None = None


def table_positions(episodes: Episodes) -> tuple[Array, int]:
    """Each step's row in the log's table, and the number of rows that the table has."""
    if episodes.origin is None:
        return np.arange(episodes.steps), episodes.steps
    require(
        not episodes.origin.is_staged,
        "With --stage, a policy cannot be given row by row. Add a column for each stage to the "
        "table, and name them with --target-action or --target-prob.",
    )
    return episodes.origin.source_rows(), episodes.origin.table_rows


def match_rows(episodes: Episodes, index: Any, answers: Array) -> Match:
    """Match the answers to the steps by their index.

    An index of 0, 1, 2, ... may name the rows, or may only count them after they were reordered.
    The answers then decide: under the right match, similar steps get similar ones.
    """
    import pandas as pd

    positions, table_rows = table_positions(episodes)
    own = None if episodes.origin is None else episodes.origin.index
    table = pd.RangeIndex(table_rows) if own is None else own
    labels = _named_labels(episodes, index, table)
    table_only_counts = labels is None and _is_default(table)
    labels = table[positions] if labels is None else labels
    as_long = len(index) == table_rows
    if as_long and index[positions].equals(labels):
        return Match(positions)
    found = _rows_by_label(index, labels, table)
    if found is not None and not table_only_counts and not _is_default(index):
        return Match(found)
    if not as_long:
        if found is None or (table_only_counts and not follows_situation(episodes, answers[found])):
            raise InputError(
                f"The policy has {len(index):,} rows for the log's {table_rows:,}, and its index "
                f"does not say which is whose. {REMEDY}"
            )
        return Match(found)
    if found is not None:
        index_first = own is not None and table_only_counts
        return _by_index_or_position(episodes, answers, found, index_first)
    rises = table_only_counts and index.is_monotonic_increasing and index.is_unique
    if _is_default(index) or rises:
        return Match(positions)  # as after a filter, with only one of the two renumbered
    return _by_position_alone(episodes, answers, index, table)


def _is_default(index: Any) -> bool:
    numbered = index.nlevels == 1 and index.name is None and index.dtype.kind in "iu"
    return numbered and np.array_equal(index, np.arange(len(index)))


def _named_labels(episodes: Episodes, index: Any, table: Any) -> Any:
    """The steps' labels, if the index is named after columns of the log, such as an id."""
    import pandas as pd

    names = list(index.names)
    if names == list(table.names) or not set(names) <= set(column_names(episodes)):
        return None
    levels = [column.to_pandas() for column in named_columns(episodes, names).values()]
    return pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else pd.Index(levels[0])


def _rows_by_label(index: Any, labels: Any, table: Any) -> Array | None:
    """None unless each step has just one row."""
    # Unnamed labels that repeat in the table are left over from joining frames, and name no row.
    repeats = None in index.names and not table.is_unique
    if repeats or not index.is_unique or index.nlevels != labels.nlevels:
        return None
    found = index.get_indexer(labels)
    return found if found.min() >= 0 else None


def _by_index_or_position(
    episodes: Episodes, answers: Array, found: Array, index_first: bool
) -> Match:
    """One of the two has numbers from 0, given either before the other was reordered or after."""
    positions = table_positions(episodes)[0]
    if same_answers(answers[found], answers[positions]):
        return Match(found)
    by_index = follows_situation(episodes, answers[found])
    by_position = follows_situation(episodes, answers[positions])
    if by_index != by_position:
        # Sorted answers beside a sorted table look right by position, too.
        if by_position and index_first:
            return Match(found, _doubt("index, though they suit the log only by position"))
        way = "index" if by_index else "position"
        notice(f"The policy's rows are matched by {way}, since only then do they suit the log.")
        return Match(found if by_index else positions)
    if index_first:
        notice("The policy's rows are in another order than the log's, and are matched by index.")
        return Match(found)
    return Match(positions, _doubt("position, though its index puts them in another order"))


def _by_position_alone(episodes: Episodes, answers: Array, index: Any, table: Any) -> Match:
    """The index cannot be used. It may be left over from a lookup, or the rows may be others."""
    positions = table_positions(episodes)[0]
    reordered = (
        index.nlevels == table.nlevels and index.isin(table).all() and table.isin(index).all()
    )
    if (
        not reordered
        and not _are_sorted(answers)
        and follows_situation(episodes, answers[positions])
    ):
        notice("The policy's index is not the log's, so its rows are matched by position.")
        return Match(positions)
    if _is_default(table):
        return Match(positions, _doubt("position, since its index is not the log's"))
    cause = "has repeated labels in another order than" if reordered else "is not"
    raise InputError(f"The policy's index {cause} the log's, so rows cannot be matched. {REMEDY}")


def _are_sorted(answers: Array) -> bool:
    """Sorted answers suit any table that is sorted by a feature, whoever they belong to."""
    first = answers.reshape(len(answers), -1)[:, 0]
    first = first.astype(str) if first.dtype == object else first
    rises = (first[1:] > first[:-1]).any()
    falls = (first[1:] < first[:-1]).any()
    return bool(rises != falls)


def reordered_by_function(episodes: Episodes, index: Any, answers: Array) -> bool:
    """Whether a function seems to have put its inputs in a frame, and sorted or grouped that."""
    if index is None or _is_default(index) or index.dtype.kind not in "iu":
        return False
    return _is_default(index.sort_values()) and not follows_situation(episodes, answers)


def _doubt(way: str) -> str:
    return f"Steps may have another row's answer: the policy's rows are matched by {way}. {REMEDY}"
