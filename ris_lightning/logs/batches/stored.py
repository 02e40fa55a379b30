"""Batches of a log that is in files, or is a lazy frame."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import polars as pl

from ris_lightning.episodes import with_origin
from ris_lightning.features import Features
from ris_lightning.keys import Draw
from ris_lightning.logs.batches.base import Batch, BatchedLog, Block, Plan, Shape
from ris_lightning.logs.batches.blocks import EPISODE, RawBlock, buckets_of, runs_of, thinned
from ris_lightning.logs.batches.catalog import ROW, Catalog, catalog_of
from ris_lightning.logs.batches.examples import examples_in
from ris_lightning.logs.batches.reader import BatchReader, Reader
from ris_lightning.logs.batches.shapes import Roles, shape_of_table
from ris_lightning.logs.batches.spill import SHARED_FOLDER, detached
from ris_lightning.logs.batches.survey import Survey
from ris_lightning.logs.columns import ColumnFinder
from ris_lightning.logs.layout import Layout
from ris_lightning.logs.reading import expected_names
from ris_lightning.logs.table import Table, canonical
from ris_lightning.progress import hushed
from ris_lightning.workers import Workers

ORDINARY_ROWS = 500  # of the sample, which every batch is read beside
SHARED_FILES = "Every worker must see the log's files at the same paths as this machine does."


def stored_batches(
    found: Survey,
    layout: Layout,
    targets: Sequence[Layout],
    plan: Plan,
    seed: int,
    folder: Path,
    workers: Workers,
) -> BatchedLog:
    """`folder` takes any rows that must be spilled."""
    assert found.table is not None
    is_sequential = not layout.one_step
    if not found.may_gain_columns:  # a missing column is named before any long work
        _roles(found.table, layout)
    if isinstance(found.source, list):
        workers.require_visible([file.path.absolute() for file in found.source], SHARED_FILES)
    if is_sequential or found.table.lines is not None or isinstance(found.source, pl.LazyFrame):
        workers.require_visible([folder], SHARED_FOLDER)

    expected = expected_names(layout, targets)
    catalog, pieces = catalog_of(found, expected, layout.encoding, plan, folder, workers)
    roles = _roles(catalog.like, layout)
    shape = _shape(_with_late_columns(found.table, catalog), layout, catalog)
    sizes = plan.sizes(shape)
    runs = runs_of(pieces, sizes.block)
    blocks: Sequence[RawBlock] = runs
    if is_sequential:
        blocks = buckets_of(runs, catalog, roles.episode, layout, folder, workers)
        excess = max(block.rows for block in blocks) - sizes.block
        plan.require_room(shape, excess, "the rows that share one episode's id")

    drawing = partial(_drawn, catalog, roles, is_sequential, sizes.sample / catalog.rows, seed)
    drawn = []
    examples = None
    for own, shown in workers.results("Drawing a sample", drawing, blocks, len(blocks)):
        drawn.append(own)
        examples = shown if examples is None else _joined(examples, shown)
        examples = examples_in(examples, roles, is_sequential)
    assert examples is not None
    sample = _joined(*drawn)
    del drawn

    # The first rows may not have shown every level and action.
    with hushed():
        shape = _shape(catalog.table(_joined(sample, examples)), layout, catalog)
    longest = int(examples[EPISODE].unique_counts().to_numpy().max(initial=1))
    usual_length = len(sample) / sample[EPISODE].n_unique() if len(sample) else longest
    shape = shape._replace(longest=longest, usual_length=usual_length)
    plan.require_room(shape, shape.longest, "its longest episode")
    sizes = plan.sizes(shape)
    sample = thinned(sample, sizes.sample / catalog.rows, Draw.SAMPLE, seed)
    reader = Reader(catalog, layout, targets, roles.cluster)
    batch_reader, first = _read_sample(reader, sample, examples, roles, sizes.batch, seed)

    def all_blocks() -> Iterator[Block]:
        return (partial(batch_reader.batches, block) for block in blocks)

    return BatchedLog(first, catalog.rows, len(blocks), all_blocks)


def _roles(table: Table, layout: Layout) -> Roles:
    roles = Roles.of(table, layout)
    if not layout.one_step and not roles.flags:
        ColumnFinder(table).many("episode", layout.episode, required=True)
    return roles


def _with_late_columns(table: Table, catalog: Catalog) -> Table:
    """They are blank in the first rows."""
    known = {canonical(column.name): column for column in table.columns}
    columns = [
        known.get(canonical(blank.name), blank.clear(len(table))) for blank in catalog.like.columns
    ]
    return replace(table, columns=columns)


def _shape(table: Table, layout: Layout, catalog: Catalog) -> Shape:
    shape = shape_of_table(table, layout, catalog.rows)
    return shape._replace(row_bytes=max(shape.row_bytes, catalog.row_bytes))


def _joined(*frames: pl.DataFrame) -> pl.DataFrame:
    return pl.concat(frames).unique(ROW).sort(ROW)


def _drawn(
    catalog: Catalog, roles: Roles, is_sequential: bool, share: float, seed: int, block: RawBlock
) -> tuple[pl.DataFrame, pl.DataFrame]:
    frame = block.frame(catalog)
    drawn = thinned(frame, share, Draw.SAMPLE, seed)
    return detached(drawn), detached(examples_in(frame, roles, is_sequential))


def _read_sample(
    reader: Reader, drawn: pl.DataFrame, examples: pl.DataFrame, roles: Roles, rows: int, seed: int
) -> tuple[BatchReader, Batch]:
    """The sample, and a reader that keeps to what was decided for it."""
    frame = _joined(drawn, examples)
    table = reader.catalog.table(frame)
    sample = reader.read(frame, table)
    episodes = sample.episodes
    layout = replace(reader.layout, action_type="discrete" if episodes.discrete else "continuous")
    like = replace(reader.catalog.like, decided=table.decided)
    reader = replace(reader, layout=layout, catalog=replace(reader.catalog, like=like))
    if not episodes.discrete:  # one episode of each amount would flatten their distribution
        examples = examples_in(examples, roles._replace(action=[]), not layout.one_step)
        frame = _joined(drawn, examples)
        with hushed():
            sample = reader.read(frame, reader.catalog.table(frame))
        sample = replace(sample, episodes=with_origin(sample.episodes, notes=tuple(table.notes)))
    ordinary = thinned(drawn, ORDINARY_ROWS / reader.catalog.rows, Draw.SAMPLE, seed)
    features = Features.learn(sample.episodes)
    reference = detached(_joined(ordinary, examples))
    return BatchReader(reader, reference, features, episodes.action_labels, rows), sample
