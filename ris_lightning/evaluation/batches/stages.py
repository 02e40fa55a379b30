"""The stages for a log in batches: the sample, the refits, the estimates and their checks."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

from ris_lightning.checks.slices import sliced_variables
from ris_lightning.episodes import is_sequential, unseen_steps
from ris_lightning.errors import InputError, NeedsAllRowsError, NotInBatchesError, require
from ris_lightning.evaluation.batches.census import Census
from ris_lightning.evaluation.batches.copying import CopiedGroups, Copier, CopySearch
from ris_lightning.evaluation.batches.entries import entry_of
from ris_lightning.evaluation.batches.estimating import estimated
from ris_lightning.evaluation.batches.influences import Grouper, possible_clusters
from ris_lightning.evaluation.batches.pilots import Pilot
from ris_lightning.evaluation.batches.pooling import Pooled
from ris_lightning.evaluation.batches.recipes import Question, Recipe
from ris_lightning.evaluation.batches.refitting import Passes, Refitted, refitted
from ris_lightning.evaluation.batches.values import Earner, Gatherer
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
from ris_lightning.models.refits.boosting import Binning, Boosted, boosted
from ris_lightning.models.refits.losses import UNSEEN, loss_refit
from ris_lightning.policies.base import Policy
from ris_lightning.progress import hushed, working
from ris_lightning.scores import Amounts
from ris_lightning.threads import one_thread
from ris_lightning.workers import Workers

UNSEEN_REWARDS = "In episodes of several steps, --blank-rewards missing or a blank under --censored"


@dataclass(frozen=True, eq=False)
class _Target:
    pilots: dict[str | None, Pilot]  # by metric; None is the reward
    failed: dict[str, str]  # by metric
    owner: str  # the first target with the same behavior fit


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
        self.targets: dict[str, _Target] = {}
        self.behaviors: dict[str, list[Refit]] = {}  # by owner

    def _context(self) -> LogContext:
        return replace(LogContext.of(self.log.sample.episodes, self.settings), is_sample=True)

    @one_thread()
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

    def _pilot(self, name: str, owners: dict[FittedBehavior, str]) -> _Target:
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
        is_shared = behavior is vars(found.context).get("behavior")
        owner = owners.setdefault(behavior, name) if is_shared else name
        if owner == name:
            grows = self.settings.fit is None
            self.behaviors[name] = behavior_refits(
                behavior.selection, behavior.variables, view, name, grows, self.room
            )
        pilots: dict[str | None, Pilot] = {None: Pilot.of(found, sample.keys)}
        del found, behavior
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
        return _Target(pilots, failed, owner)

    def _from_all_rows(self) -> dict[str, Entry]:
        owners = {target.owner for target in self.targets.values()}
        behaviors = {name: own for name, own in self.behaviors.items() if name in owners}
        basis = self.viewer.basis
        assert basis is not None
        sample = self.log.sample
        rows = self.plan.chunk_rows(sample.episodes, behaviors, basis)
        passes = Passes(self.log, replace(self.viewer, rows=rows), self.workers)
        questions = self.parts * sum(len(target.pilots) for target in self.targets.values())
        groups = self.plan.groups(questions, has_clusters=self.origin.clusters is not None)
        count = partial(Census.of, gamma=self.settings.gamma, most_clusters=groups)
        of_losses = partial(
            loss_refit,
            variables=self.context.variables,
            sample=View(self.viewer, sample),
            basis=basis,
            room=self.room,
        )
        gatherer = self._gatherer()
        copying = self._copy_search()
        fits = refitted(passes, behaviors, count, [gatherer, copying], of_losses)
        by_earner, agreements = fits.gathered
        boosters = {}
        while by_earner and gatherer.binning is not None:
            earner, residuals = by_earner.popitem()
            with working("Boosting the Q function", True):
                boosters[earner] = boosted(residuals, gatherer.binning)
        census = fits.censuses[None]
        if census.longest > 1 and census.hazards[UNSEEN].events:
            raise NeedsAllRowsError(UNSEEN_REWARDS)
        horizon = self.settings.horizon
        require(
            horizon is None or census.longest <= horizon,
            f"--horizon is {horizon}, but the log has an episode of {census.longest:,} steps.",
        )
        census.earnings[None].bounds.sampling(self.context.units, self.settings.bounds)
        grouper = Grouper(groups)
        if census.clusters is not None and census.clusters.keys is not None:
            grouper = Grouper(len(census.clusters.keys), census.clusters.keys)

        copied = {copier: copying.found(counts) for copier, counts in agreements.items()}
        recipes = self._recipes(fits, boosters, copied, grouper)
        found = estimated(passes, recipes)
        leads = (found[Question(name, None, None)] for name in self.targets)
        suspects = (
            tally.suspects and tally.suspects.likeliest(recipe.suspects) for recipe, tally in leads
        )
        if suspect := next(filter(None, suspects), None):
            grouper = Grouper(self.plan.groups(questions, has_clusters=True), suspect=suspect)
            again = {
                q: replace(recipe, grouper=grouper, suspects={}) for q, (recipe, _) in found.items()
            }
            found = estimated(passes, again)

        units = {q.segment: tally.influences.units() for q, (_, tally) in found.items()}
        pooled = {
            q: Pooled(
                q,
                self.targets[q.target].pilots[q.metric],
                recipe,
                fits.censuses[q.segment],
                tally,
                units[q.segment],
            )
            for q, (recipe, tally) in found.items()
        }
        return {
            name: entry_of(
                {q: own for q, own in pooled.items() if q.target == name},
                target.failed,
                self.origin,
            )
            for name, target in self.targets.items()
        }

    def _gatherer(self) -> Gatherer:
        fitted = {
            Earner(name, metric): pilot.method.fitted_q
            for name, target in self.targets.items()
            for metric, pilot in target.pilots.items()
            if pilot.method.fitted_q is not None and self.settings.q_fit is None
        }
        variables = self.context.variables
        if not (fitted and variables.observed):
            return Gatherer({}, None, 0, self.settings.gamma)
        binning = Binning.of(variables)
        rows = self.plan.boosted_rows(len(binning.variables), len(fitted))
        return Gatherer(fitted, binning, rows / self.log.rows, self.settings.gamma)

    def _copy_search(self) -> CopySearch:
        """A policy may be slow to call, and unlike a column it seldom knows the logged action."""
        pilots = {name: target.pilots[None] for name, target in self.targets.items()}
        names = tuple(
            name
            for name, pilot in pilots.items()
            if pilot.method.copies
            or (pilot.may_copy and not isinstance(self.viewer.targets[name], Policy))
        )
        return CopySearch.of(names, self.context.variables, self.room.cells)

    def _recipes(
        self,
        fits: Refitted,
        boosters: Mapping[Earner, Boosted | None],
        copied: Mapping[Copier, CopiedGroups],
        grouper: Grouper,
    ) -> dict[Question, Recipe]:
        context = self.context
        sliced = sliced_variables(context.variables)
        suspects = possible_clusters(context.episodes)
        recipes = {}
        for name, target in self.targets.items():
            asked = [(metric, None) for metric in target.pilots]
            for metric, segment in (
                *asked,
                *((None, own) for own in fits.censuses if own is not None),
            ):
                census = fits.censuses[segment]
                pilot = target.pilots[metric]
                refits = {key: own for key, own in fits.refits.items() if key.segment == segment}
                behavior = [own for key, own in refits.items() if key.owner == target.owner]
                own = context if metric is None else context.metrics[metric]
                earner = Earner(name, metric)
                booster = boosters.get(earner)
                q_error = booster.explained if booster else 0.0
                recipes[Question(name, metric, segment)] = Recipe(
                    method=pilot.method,
                    settings=replace(self.settings, q_fit=None),
                    behavior=behavior,
                    losses={
                        str(key.part): refit for key, refit in refits.items() if key.owner is None
                    },
                    copied=copied.get(Copier(name, segment), CopiedGroups({})),
                    baseline=census.earnings[metric].by_step.values(self.settings.gamma),
                    boosted=booster,
                    q_error=q_error if earner in boosters else None,
                    episodes=census.episodes,
                    longest=census.longest,
                    judged_steps=own.judged_steps_among(census.effective)
                    if self.settings.gamma < 1
                    else census.longest,
                    stakes=own.stakes,
                    sliced=sliced,
                    grouper=grouper,
                    suspects=suspects if (metric, segment) == (None, None) else {},
                    projects=not pilot.absorbs_clusters,
                )
        return recipes
