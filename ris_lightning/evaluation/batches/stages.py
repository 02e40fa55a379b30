"""A log in batches: its sample is evaluated for each target, and then all rows are."""

from collections.abc import Mapping
from dataclasses import replace

from ris_lightning.arrays import tolerating_overflow
from ris_lightning.episodes import is_sequential, unseen_steps
from ris_lightning.errors import InputError, NeedsAllRowsError, NotInBatchesError
from ris_lightning.evaluation.batches.all_rows import UNSEEN_REWARDS, AllRows
from ris_lightning.evaluation.batches.pilots import Pilot, PilotedTarget
from ris_lightning.evaluation.batches.refitting import Passes
from ris_lightning.evaluation.batches.reports import entry_of
from ris_lightning.evaluation.batches.screening import Screen
from ris_lightning.evaluation.batches.views import Source, TargetError, View, Viewer, scored_earning
from ris_lightning.evaluation.behavior import FittedBehavior
from ris_lightning.evaluation.comparison import Entry
from ris_lightning.evaluation.context import LogContext
from ris_lightning.evaluation.settings import Settings
from ris_lightning.evaluation.sizing import MemoryPlan
from ris_lightning.evaluation.stages import assess
from ris_lightning.logs.batches.base import BatchedLog
from ris_lightning.models.refits.base import Refit
from ris_lightning.models.refits.basis import Basis
from ris_lightning.models.refits.behavior import behavior_refits
from ris_lightning.policies.base import Policy
from ris_lightning.progress import hushed, working
from ris_lightning.scores import Amounts
from ris_lightning.threads import one_thread
from ris_lightning.workers import Workers


class BatchedEvaluation:
    def __init__(
        self,
        log: BatchedLog,
        targets: Mapping[str, Source],
        behavior: Source,
        settings: Settings,
        plan: MemoryPlan,
        workers: Workers,
    ) -> None:
        self.log = log
        self.settings = settings
        self.plan = plan
        self.workers = workers
        episodes = log.sample.episodes
        assert episodes.origin is not None
        self.origin = episodes.origin
        if is_sequential(episodes) and unseen_steps(episodes).any():
            raise NeedsAllRowsError(UNSEEN_REWARDS)
        self.context = self._context()
        given = self.origin.sampling_weights
        usual_weight = 1.0 if given is None else float(given.mean())
        self.viewer = Viewer(
            targets,
            behavior,
            settings.target_deterministic,
            usual_weight,
            Basis.of(self.context.variables),
        )
        segments = self.origin.segments
        self.parts = 1 + (len(segments.labels) if segments else 0)
        self.room = plan.room(self.parts * len(targets), log.rows)
        self.failed: dict[str, str] = {}
        self.targets: dict[str, PilotedTarget] = {}
        self.behaviors: dict[str, list[Refit]] = {}  # by owner

    def _context(self) -> LogContext:
        return replace(LogContext.of(self.log.sample.episodes, self.settings), is_sample=True)

    @one_thread()
    @tolerating_overflow()
    def entries(self) -> dict[str, Entry]:
        """For each target that suits the log. The others are in `failed`."""
        self._run_pilots()
        while self.targets:
            try:
                return self._from_all_rows()
            except TargetError as error:
                reason, name = error.args
                self.failed[name] = reason
                del self.targets[name]
        return {}

    def _run_pilots(self) -> None:
        owners: dict[FittedBehavior, str] = {}
        for name in self.viewer.targets:
            try:
                with working("Fitting the models to the sample", True):
                    self._settle(name)
                    self.targets[name] = self._pilot(name, owners)
            except NotInBatchesError:
                raise
            except InputError as error:
                self.failed[name] = str(error)
        self.context = self._context()  # which frees the sample's fits

    def _settle(self, name: str) -> None:
        """So that a policy reads every batch in the way that it read the sample."""

        def settled(source: Source) -> Source:
            return (
                source.settled(self.log.sample.episodes) if isinstance(source, Policy) else source
            )

        viewer = self.viewer
        targets = {**viewer.targets, name: settled(viewer.targets[name])}
        self.viewer = replace(viewer, targets=targets, behavior=settled(viewer.behavior))

    def _pilot(self, name: str, owners: dict[FittedBehavior, str]) -> PilotedTarget:
        sample = self.log.sample
        view = View(self.viewer, sample)
        log = view.scored(name)
        if view.mixes_episodes(name):
            raise NeedsAllRowsError("A policy whose answer for one episode depends on the others")
        if isinstance(log.target, Amounts):
            raise NeedsAllRowsError("A deterministic target with continuous actions")
        with hushed():
            found = assess(log, self.context, {})
        behavior = found.candidates[0].evidence.ris.behavior
        assert behavior is not None and behavior.selection is not None
        # Asking the context for its fit would make one, where this target did without.
        is_shared = behavior is vars(found.context).get("behavior")
        owner = owners.setdefault(behavior, name) if is_shared else name
        if owner == name:
            grows = self.settings.fit is None
            self.behaviors[name] = behavior_refits(
                behavior.selection, behavior.variables, view, name, grows, self.room
            )
        pilots: dict[str | None, Pilot] = {None: Pilot.of(found, sample.keys)}
        del found, behavior  # to free their memory for the metrics
        failed = {}
        for metric in self.origin.metrics.columns:
            try:
                with hushed():
                    context = self._context().metrics[metric]
                    pilots[metric] = Pilot.of(
                        assess(scored_earning(log, metric), context, {}), sample.keys
                    )
            except InputError as error:
                failed[metric] = str(error)
        return PilotedTarget(pilots, failed, owner)

    def _from_all_rows(self) -> dict[str, Entry]:
        owners = {target.owner for target in self.targets.values()}
        behaviors = {name: own for name, own in self.behaviors.items() if name in owners}
        basis = self.viewer.basis
        assert basis is not None
        sample = self.log.sample
        screen = Screen.of(self.context.variables, View(self.viewer, sample), self.room.numbers)
        rows = self.plan.chunk_rows(sample.episodes, behaviors, basis, screen.row_bytes)
        pooled = AllRows(
            passes=Passes(self.log, replace(self.viewer, rows=rows), self.workers),
            context=self.context,
            targets=self.targets,
            behaviors=behaviors,
            screen=screen,
            plan=self.plan,
            room=self.room,
            questions=self.parts * sum(len(target.pilots) for target in self.targets.values()),
        ).pooled()
        return {
            name: entry_of(
                {q: own for q, own in pooled.items() if q.target == name},
                target.failed,
                self.origin,
            )
            for name, target in self.targets.items()
        }
