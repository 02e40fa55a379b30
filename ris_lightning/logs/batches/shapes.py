"""A log's shape, from some of its rows or from its episodes."""

import re
from typing import NamedTuple

import numpy as np
import polars as pl

from ris_lightning.codebook import Codebook
from ris_lightning.episodes import Episodes, labels_of, step_arrays, unseen_steps
from ris_lightning.logs.action_type import look_discrete
from ris_lightning.logs.batches.base import Shape
from ris_lightning.logs.columns import ColumnFinder, listed
from ris_lightning.logs.flags import USUAL_DONE, USUAL_TRUNCATED
from ris_lightning.logs.layout import Layout
from ris_lightning.logs.observations import MOST_LEVELS
from ris_lightning.logs.table import Table

TEXT_CELL_BYTES = 16  # that Polars keeps beside the text itself


class Roles(NamedTuple):
    """The names of the columns in each part that matters before the log is read."""

    episode: list[str]
    cluster: list[str]
    action: list[str]
    state: list[str]
    obs: list[str]
    by: list[str]
    flags: list[str]
    weight: list[str]
    metric: list[str]

    @classmethod
    def of(cls, table: Table, layout: Layout) -> "Roles":
        find = ColumnFinder(table)

        def names(role: str, is_used: bool = True) -> list[str]:
            if not is_used:
                return []
            found = find.many(role, getattr(layout, role), required=role == "action")
            return [column.name for column in found]

        usual = (find.peek(name) for name in (*USUAL_DONE, *USUAL_TRUNCATED))
        flags = [column.name for column in usual if column is not None]
        for role in ("done", "truncated", "censored"):
            flags += names(role, getattr(layout, role) is not None)
        given = [layout.metric] if isinstance(layout.metric, str) else listed(layout.metric)
        metrics = [*given, *(name.strip() for text in given for name in re.split("[,/]", text))]
        return cls(
            episode=names("episode", not layout.one_step),
            cluster=names("cluster", layout.cluster is not None),
            action=names("action"),
            state=names("state", layout.state is not None or layout.obs is None),
            obs=names("obs", layout.obs is not None or layout.state is None),
            by=names("by", layout.by is not None),
            flags=list(dict.fromkeys(flags)),
            weight=names("weight", layout.weight is not None),
            metric=[column.name for column in map(find.peek, metrics) if column is not None],
        )


def words_among(column: pl.Series) -> pl.Series:
    """Marks the cells of a column that are text, and no numbers."""
    if column.dtype not in (pl.String, pl.Categorical, pl.Enum):
        return pl.repeat(False, len(column), eager=True)
    return column.cast(pl.String).cast(pl.Float64, strict=False).is_null()


def row_bytes_of(table: Table) -> float:
    texts = sum(column.dtype == pl.String for column in table.columns)
    return sum(c.estimated_size() for c in table.columns) / len(table) + TEXT_CELL_BYTES * texts


def rough_shape(table: Table, rows: int) -> Shape:
    """Where the columns' parts are not known, each is taken for a feature."""
    return Shape(rows, row_bytes_of(table), len(table.columns), 2)


def shape_of_table(table: Table, layout: Layout, rows: int) -> Shape:
    """Of a log of so many rows, like those of the table."""
    if layout.stages():
        return rough_shape(table, rows * len(layout.stages()))
    roles = Roles.of(table, layout)
    cells = {column.name: column for column in table.columns}
    features = sum(_width(cells[name]) for name in roles.obs)
    if roles.obs and roles.state:
        features += pl.DataFrame([cells[name] for name in roles.state]).n_unique()
    actions = [cells[name] for name in roles.action if name in cells]
    is_discrete = layout.action_type == "discrete" or (
        layout.action_type is None and look_discrete(table, actions, np.zeros(len(table)))
    )
    count = pl.DataFrame(actions).n_unique() if is_discrete and actions else len(actions)
    longest = _most_repeats([cells[name] for name in roles.episode if name in cells])
    return Shape(rows, row_bytes_of(table), features, count, is_discrete, longest)


def _most_repeats(ids: list[pl.Series]) -> int:
    if not ids:
        return 1
    return int(pl.DataFrame(ids).to_struct().unique_counts().to_numpy().max(initial=1))


def _width(column: pl.Series) -> int:
    """More values than a feature may have are dates, or numbers as some country writes them."""
    levels = column.filter(words_among(column)).n_unique()
    return 1 + column.has_nulls() + (levels if levels <= MOST_LEVELS else 0)


def shape_of_episodes(episodes: Episodes) -> Shape:
    features = 0 if episodes.observations is None else episodes.observations.shape[1]
    if features and episodes.states is not None:
        features += len(Codebook.of(episodes.states, None))
    actions = episodes.actions.shape[-1]
    if episodes.discrete:
        actions = len(labels_of(episodes.actions, episodes.action_labels))
    row_bytes = sum(values.nbytes for values in step_arrays(episodes).values()) / episodes.steps
    has_zero_doses = not episodes.discrete and actions == 1 and not episodes.actions.all()
    return Shape(
        rows=episodes.steps,
        row_bytes=row_bytes,
        features=features,
        actions=actions,
        is_discrete=episodes.discrete,
        longest=int(episodes.lengths.max()),
        usual_length=episodes.steps / len(episodes),
        has_step_fits=has_zero_doses or bool(unseen_steps(episodes).any()),
    )
