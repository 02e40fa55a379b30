"""Whether a log is evaluated whole, in batches, or not at all for want of memory."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from ris_lightning.episodes import Episodes
from ris_lightning.errors import NeedsAllRowsError, NotInBatchesError
from ris_lightning.evaluation.batches.stages import BatchedEvaluation
from ris_lightning.evaluation.batches.views import Source
from ris_lightning.evaluation.comparison import Entry
from ris_lightning.evaluation.settings import Settings
from ris_lightning.evaluation.sizing import MemoryPlan, program_bytes, require_room_for
from ris_lightning.logs.batches.base import BatchedLog, Shape
from ris_lightning.logs.batches.held import held_batches
from ris_lightning.logs.batches.shapes import shape_of_episodes
from ris_lightning.logs.batches.spill import spill_folder
from ris_lightning.logs.batches.stored import stored_batches
from ris_lightning.logs.unread import UnreadLog
from ris_lightning.memory import Budget
from ris_lightning.models.own_models import is_classifier
from ris_lightning.policies.base import Policy
from ris_lightning.policies.rows import RowPolicy
from ris_lightning.progress import notice
from ris_lightning.scores import Scores
from ris_lightning.workers import Workers, workers_at


class Whole(NamedTuple):
    episodes: Episodes
    targets: dict[str, Policy | Scores | None]


class InBatches(NamedTuple):
    entries: dict[str, Entry]
    failed: dict[str, str]


@dataclass(frozen=True)
class Router:
    targets: Mapping[str, Source]  # a number is the place of one that the log's columns hold
    behavior: Policy | None
    plan: MemoryPlan

    @classmethod
    def of(
        cls,
        targets: Mapping[str, Source],
        behavior: Policy | None,
        settings: Settings,
        max_memory: Any,
    ) -> "Router":
        has_policies = any(isinstance(own, Policy) for own in (*targets.values(), behavior))
        plan = MemoryPlan(Budget.of(max_memory), settings, has_policies=has_policies)
        return cls(targets, behavior, plan)

    def route(self, log: Episodes | UnreadLog, scheduler: str | None) -> Whole | InBatches:
        """The episodes, if they are to be evaluated whole; and otherwise the results."""
        with workers_at(scheduler, self.plan.threads) as workers:
            found = self._route(log, workers)
        if scheduler is not None and isinstance(found, Whole):
            notice("The log fits in --max-memory, so it is evaluated here, and not on the cluster.")
        return found

    def _route(self, log: Episodes | UnreadLog, workers: Workers) -> Whole | InBatches:
        in_columns: Sequence[Scores] = []
        if isinstance(log, UnreadLog):
            shape = log.shape_beyond(self.plan.budget, is_forced=self.plan.fixed is not None)
            if shape and not (self.plan.fits_whole(shape) and log.is_readable(self.plan.budget)):
                if found := self._in_batches(shape, partial(self._stored, log, workers)):
                    return found
                return self._whole(*log.read(self.plan.budget))
            episodes, in_columns = log.read(self.plan.budget)
        else:
            episodes = log
        # The first rows may not have shown how many levels or actions there are.
        shape = shape_of_episodes(episodes)
        held = partial(self._held, episodes, in_columns, workers)
        if not self.plan.fits_whole(shape) and (found := self._in_batches(shape, held)):
            return found
        return self._whole(episodes, in_columns)

    def _whole(self, episodes: Episodes, in_columns: Sequence[Scores]) -> Whole:
        targets = self.targets.items()
        return Whole(
            episodes, {n: in_columns[at] if isinstance(at, int) else at for n, at in targets}
        )

    def _in_batches(self, shape: Shape, evaluate: Callable[[], InBatches]) -> InBatches | None:
        """None if it needs all rows at once, and may fit in all that is free."""
        budget = self.plan.budget
        settings = self.plan.settings
        need = self.plan.need(shape)
        try:
            if option := _option_for_all_rows(settings):
                raise NeedsAllRowsError(option)
            return evaluate()
        except NeedsAllRowsError as error:
            work = f"{error} cannot be used on a log in batches. All at once, this one"
            remedy = "Leave that out, or give it more memory."
            require_room_for(work, need, program_bytes(shape, settings), budget, remedy)
        except NotInBatchesError:
            if budget.is_given or need.usual > 2 * budget.size:
                raise
        return None

    def _stored(self, log: UnreadLog, workers: Workers) -> InBatches:
        for flag in ("stage", "count"):
            if getattr(log.layout, flag) is not None:
                raise NeedsAllRowsError(f"--{flag}")
        if any(isinstance(own, RowPolicy) for own in (*self.targets.values(), self.behavior)):
            raise NeedsAllRowsError("A policy that is an array, with a row for each of the log's,")
        notice(f"The log has about {log.survey.rows:,} rows, and is read in batches.")
        with spill_folder() as folder:
            seed = self.plan.settings.seed
            batches = stored_batches(
                log.survey, log.layout, log.targets, self.plan, seed, folder, workers
            )
            return self._evaluated(batches, self.targets, self.behavior, workers)

    def _held(
        self, episodes: Episodes, in_columns: Sequence[Scores], workers: Workers
    ) -> InBatches:
        origin = episodes.origin
        if origin is not None and (origin.counts is not None or origin.is_staged):
            raise NeedsAllRowsError("--stage" if origin.is_staged else "--count")
        scores = list(in_columns)

        def as_source(given: Source) -> Source:
            """An array has a row for each of the whole log's."""
            if not isinstance(given, RowPolicy):
                return given
            scores.append(given.score(episodes))
            return len(scores) - 1

        targets = {name: as_source(own) for name, own in self.targets.items()}
        behavior = as_source(self.behavior)
        notice(f"The log's {episodes.steps:,} steps are evaluated in batches, to save memory.")
        batches = held_batches(episodes, scores, self.plan, self.plan.settings.seed)
        return self._evaluated(batches, targets, behavior, workers)

    def _evaluated(
        self, log: BatchedLog, targets: Mapping[str, Source], behavior: Source, workers: Workers
    ) -> InBatches:
        evaluation = BatchedEvaluation(
            log, targets, behavior, self.plan.settings, self.plan, workers
        )
        return InBatches(evaluation.entries(), evaluation.failed)


def _option_for_all_rows(settings: Settings) -> str | None:
    options = {
        "--fit mlp": settings.fit == "mlp",
        "A classifier as the fit": is_classifier(settings.fit),
        "--q-fit dynamics": settings.q_fit == "dynamics",
        "--resamples": bool(settings.resamples),
    }
    return next((name for name, is_used in options.items() if is_used), None)
