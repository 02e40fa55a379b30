"""A batch as each pass sees it: in chunks, whole and by segment, with its policies scored."""

import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import pairwise

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.case_weights import CaseWeights
from ris_lightning.episodes import Episodes, with_columns, with_origin
from ris_lightning.errors import InputError
from ris_lightning.keys import Draw, parts_of
from ris_lightning.logs.batches.base import Batch, Block
from ris_lightning.models.refits.basis import Basis
from ris_lightning.policies.base import Policy
from ris_lightning.policies.scoring import ScoredLog, score
from ris_lightning.progress import hushed

# A policy; the place of one among those that the batch holds; or None for the log's own columns.
Source = Policy | int | None
Segment = str | None  # None is the whole log
CLUSTER_GROUPS = 4096  # enough for a design effect
_SCORING = threading.Lock()  # a user's policy need not be safe to call from several threads


class TargetError(InputError):
    """One target does not suit some rows. Its arguments are the reason, and the target's name."""

    def __str__(self) -> str:
        return str(self.args[0])


@dataclass(frozen=True, eq=False)
class Viewer:
    targets: Mapping[str, Source]
    behavior: Source
    deterministic: bool
    usual_weight: float  # of the sample's sampling weights
    basis: Basis | None = None
    rows: int = 2**62  # in a chunk
    share: float = 1  # of the episodes, which are drawn at random

    def views(self, block: Block, segments: set[Segment] | None = None) -> Iterator["View"]:
        """Of these segments, or else of the whole and of all."""
        for batch in block(self.share):
            for segment, part in self.parts(_remembering(batch), segments):
                offsets = part.episodes.offsets
                count = -(-part.episodes.steps // self.rows)
                cuts = np.unique(np.searchsorted(offsets, np.linspace(0, offsets[-1], count + 1)))
                for first, after in pairwise(cuts):
                    chunk = part.select(np.arange(first, after)) if count > 1 else part
                    yield View(self, chunk, segment, part.episodes.steps / batch.episodes.steps)

    def parts(self, batch: Batch, wanted: set[Segment] | None) -> Iterator[tuple[Segment, Batch]]:
        if wanted is None or None in wanted:
            yield None, batch
        origin = batch.episodes.origin
        if origin is not None and origin.segments is not None:
            _, codes, labels = origin.segments
            for code in np.flatnonzero(np.bincount(codes)):
                if wanted is None or labels[code] in wanted:
                    yield labels[code], batch.select(np.flatnonzero(codes == code))


class _Remembered(Mapping[str, Array]):
    def __init__(self, columns: Mapping[str, Array]) -> None:
        self._columns = columns
        self._read = cache(columns.__getitem__)

    def __getitem__(self, name: str) -> Array:
        return self._read(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def __contains__(self, name: object) -> bool:
        return name in self._columns


def _remembering(batch: Batch) -> Batch:
    """Each chunk and segment would otherwise convert the whole of a column, for its own rows."""
    origin = batch.episodes.origin
    assert origin is not None
    return replace(batch, episodes=with_origin(batch.episodes, columns=_Remembered(origin.columns)))


class View:
    def __init__(
        self, viewer: Viewer, batch: Batch, segment: Segment = None, share: float = 1
    ) -> None:
        """A segment has this `share` of its batch's rows."""
        self.whole_rows = batch.episodes.steps / share
        self.viewer = viewer
        self.batch = batch
        self.segment = segment
        self._scored: tuple[str, ScoredLog] | None = None

    @property
    def episodes(self) -> Episodes:
        return self.batch.episodes

    @cached_property
    def weights(self) -> CaseWeights:
        origin = self.episodes.origin
        given = None if origin is None else origin.sampling_weights
        sampling = None if given is None else given / self.viewer.usual_weight
        return CaseWeights(len(self.episodes), sampling=sampling)

    @cached_property
    def step_weights(self) -> CaseWeights:
        return self.weights.repeated(self.episodes.lengths)

    @cached_property
    def basis(self) -> Array:
        assert self.viewer.basis is not None
        return self.viewer.basis.columns(self.episodes)

    @property
    def has_clusters(self) -> bool:
        return self.episodes.origin is not None and self.episodes.origin.clusters is not None

    @cached_property
    def cluster_groups(self) -> Array | None:
        if not self.has_clusters:
            return None
        groups = parts_of(self.batch.keys, CLUSTER_GROUPS, Draw.GROUP)
        return np.repeat(groups, self.episodes.lengths)

    def mixes_episodes(self, target: str) -> bool:
        """As a rule like "the top third" does. A policy that draws at random cannot be told."""
        first = np.arange(len(self.episodes) // 3 + 1)
        part = self.batch.select(first)
        with hushed():
            alone, again = (
                View(self.viewer, part).scored(target).target.log_prob for _ in range(2)
            )
        among_all = self.scored(target).target.log_prob[: len(alone)]
        return _are_alike(alone, again) and not _are_alike(alone, among_all)

    def scored(self, target: str) -> ScoredLog:
        """Only the last is kept, since there may be many."""
        if self._scored is None or self._scored[0] != target:
            viewer = self.viewer
            given = (viewer.targets[target], viewer.behavior)
            own, behavior = (self.batch.targets[at] if isinstance(at, int) else at for at in given)
            try:
                with _SCORING:
                    self._scored = target, score(self.episodes, own, behavior, viewer.deterministic)
            except InputError as error:
                raise TargetError(str(error), target) from error
        return self._scored[1]


def _are_alike(first: Array, second: Array) -> bool:
    """Up to the rounding of a network in single precision."""
    return np.allclose(np.exp(first), np.exp(second), rtol=1e-3, atol=1e-4)


def earning(episodes: Episodes, metric: str | None) -> Episodes:
    """With that column as the reward."""
    if metric is None:
        return episodes
    assert episodes.origin is not None
    return with_columns(episodes, rewards=episodes.origin.metrics.columns[metric], q=None, v=None)


def scored_earning(log: ScoredLog, metric: str | None) -> ScoredLog:
    return replace(log, episodes=earning(log.episodes, metric))
