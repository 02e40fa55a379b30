"""Batches of episodes that are in memory already. Evaluating them would take many times more."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.episodes import Episodes, is_sequential, with_origin
from ris_lightning.keys import Draw, parts_of, uniforms_of
from ris_lightning.logs.batches.base import Batch, BatchedLog, Block, Plan
from ris_lightning.logs.batches.shapes import shape_of_episodes
from ris_lightning.origin import Origin
from ris_lightning.scores import Scores


def held_batches(
    episodes: Episodes, targets: Sequence[Scores], plan: Plan, seed: int
) -> BatchedLog:
    origin = episodes.origin or Origin(
        shape=(len(episodes), episodes.steps), table_rows=episodes.steps
    )
    places = np.arange(len(episodes))
    keys = places if origin.clusters is None else origin.clusters
    whole = Batch(with_origin(episodes, table_rows=origin.table_rows), list(targets), places, keys)
    shape = shape_of_episodes(episodes)
    sizes = plan.sizes(shape)
    plan.require_room(shape, shape.longest, "its longest episode")
    count = math.ceil(episodes.steps / sizes.batch)

    def blocks() -> Iterator[Block]:
        parts = (
            parts_of(places, count, Draw.BLOCK)
            if is_sequential(episodes)
            else places // sizes.batch
        )
        order = np.argsort(parts, kind="stable")
        for chosen in np.split(order, np.bincount(parts).cumsum()[:-1]):
            yield partial(_thinned, _part(whole, chosen) if len(chosen) else None)

    drawn = uniforms_of(places, Draw.SAMPLE, seed) < sizes.sample / episodes.steps
    drawn[_examples(whole.episodes)] = True
    return BatchedLog(_part(whole, np.flatnonzero(drawn)), episodes.steps, count, blocks)


def _thinned(batch: Batch | None, share: float) -> Iterator[Batch]:
    if batch is not None:
        chosen = np.flatnonzero(uniforms_of(batch.places, Draw.THINNING) < share)
        if len(chosen):
            yield batch if share >= 1 else batch.select(chosen)


def _part(whole: Batch, chosen: Array) -> Batch:
    part = whole.select(chosen)
    origin = part.episodes.origin
    assert origin is not None
    first_rows = origin.source_rows()[part.episodes.offsets[:-1]]
    progress = np.c_[chosen / len(whole.episodes), first_rows / origin.table_rows]
    return replace(part, episodes=with_origin(part.episodes, progress=progress, name_row=_row))


def _row(row: int) -> str:
    return f"row {row + 1}"


def _examples(episodes: Episodes) -> Array:
    """The longest episode, and the first with each action, segment and way of ending."""
    origin = episodes.origin
    assert origin is not None
    found = [np.array([episodes.lengths.argmax()])]
    if episodes.discrete:
        rows = np.unique(episodes.actions, return_index=True)[1]
        found.append(np.searchsorted(episodes.offsets, rows, side="right") - 1)
    for codes in (origin.segments and origin.segments.codes, origin.endings, origin.unseen):
        if codes is not None:
            found.append(np.unique(codes, return_index=True)[1])
    return np.concatenate(found)
