"""The passes that count the log, and carry the sample's fits on to all of its rows."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from ris_lightning.evaluation.batches.census import Census
from ris_lightning.evaluation.batches.views import Segment, View, Viewer
from ris_lightning.logs.batches.base import BatchedLog, Block
from ris_lightning.models.refits.base import Refit
from ris_lightning.models.refits.losses import Hazards
from ris_lightning.tallies import added
from ris_lightning.workers import Workers

MOST_PASSES = 8
GATHERED = ()  # a key that no segment or refit has


class Key(NamedTuple):
    """Of one refit."""

    segment: Segment
    owner: str | None  # the target whose behavior fit it is; None for a loss
    part: int | str  # its place among that fit's refits, or the kind of loss


@dataclass(frozen=True)
class Passes:
    log: BatchedLog
    viewer: Viewer
    workers: Workers

    def total(
        self, label: str, tally: Callable[[View], dict[Any, Any]], segments: set[Segment] | None
    ) -> dict[Any, Any]:
        """The sum of every view's tallies."""
        job = partial(_tallied, self.viewer, tally, segments)
        total: dict[Any, Any] = {}
        for found in self.workers.results(label, job, self.log.blocks(), self.log.block_count):
            total = added(total, found)
        return total

    def thinned(self, share: float) -> "Passes":
        return replace(self, viewer=replace(self.viewer, share=share))

    def sample_views(self) -> dict[Segment, View]:
        parts = self.viewer.parts(self.log.sample, None)
        return {segment: View(self.viewer, part, segment) for segment, part in parts}


def _tallied(
    viewer: Viewer,
    tally: Callable[[View], dict[Any, Any]],
    segments: set[Segment] | None,
    block: Block,
) -> dict[Any, Any]:
    total: dict[Any, Any] = {}
    for view in viewer.views(block, segments):
        total = added(total, tally(view))
    return total


class Refitted(NamedTuple):
    censuses: dict[Segment, Census]
    refits: dict[Key, Refit]
    gathered: list[dict[Any, Any]]  # by each gatherer


def refitted(
    passes: Passes,
    behaviors: Mapping[str, list[Refit]],
    count: Callable[[View], Census],
    gatherers: Sequence[Callable[[View], dict[Any, Any]]],
    loss_refit: Callable[[str, Hazards], Refit],
) -> Refitted:
    """Each segment starts from the fits of the whole sample, and is then refitted on its own.

    The gatherers share the first pass, since reading the rows takes most of their time.
    """
    first = partial(_first, behaviors, count, gatherers)
    found = passes.total("Fitting the behavior policy to all rows", first, None)
    gathered = found.pop(GATHERED)
    censuses = {key: own for key, own in found.items() if isinstance(own, Census)}
    refits = {
        key: behaviors[key.owner][key.part].updated(tally, censuses[key.segment].effective)  # type: ignore[index]
        for key, tally in found.items()
        if isinstance(key, Key)
    }
    for segment, census in censuses.items():
        for kind, hazards in census.hazards.items():
            if hazards.events:
                refits[Key(segment, None, kind)] = loss_refit(kind, hazards)

    for _ in range(MOST_PASSES - 1):
        if not (unsettled := {key: own for key, own in refits.items() if not own.is_settled}):
            break
        segments = {key.segment for key in unsettled}
        found = passes.total("Refining the fit", partial(_later, unsettled), segments)
        for key, tally in found.items():
            census = censuses[key.segment]
            episodes = (
                census.effective
                if key.owner is not None
                else census.hazards[str(key.part)].as_episodes
            )
            refits[key] = refits[key].updated(tally, episodes)
    return Refitted(censuses, refits, gathered)


def _first(
    behaviors: Mapping[str, list[Refit]],
    count: Callable[[View], Census],
    gatherers: Sequence[Callable[[View], dict[Any, Any]]],
    view: View,
) -> dict[Any, Any]:
    refits = {
        Key(view.segment, owner, part): refit
        for owner, own in behaviors.items()
        for part, refit in enumerate(own)
    }
    found = {view.segment: count(view), **_later(refits, view)}
    return found | {GATHERED: [gather(view) for gather in gatherers]}


def _later(refits: Mapping[Key, Refit], view: View) -> dict[Any, Any]:
    own = ((key, refit) for key, refit in refits.items() if key.segment == view.segment)
    return {key: refit.applied(view).tally() for key, refit in own}
