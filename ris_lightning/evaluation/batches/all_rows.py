"""The passes over all rows, which carry on from what the sample decided."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from ris_lightning.checks.slices import sliced_variables
from ris_lightning.errors import NeedsAllRowsError, require
from ris_lightning.evaluation.batches.census import Census
from ris_lightning.evaluation.batches.confounders import ConfounderTest
from ris_lightning.evaluation.batches.copying import CopiedGroups, Copier, CopySearch
from ris_lightning.evaluation.batches.estimating import estimated
from ris_lightning.evaluation.batches.influences import Grouper, possible_clusters
from ris_lightning.evaluation.batches.levels import levelled_variables
from ris_lightning.evaluation.batches.pilots import PilotedTarget
from ris_lightning.evaluation.batches.pooling import Pooled
from ris_lightning.evaluation.batches.recipes import Question, Recipe
from ris_lightning.evaluation.batches.refitting import Key, Passes, refitted
from ris_lightning.evaluation.batches.screening import Screen
from ris_lightning.evaluation.batches.values import Earner, Gatherer
from ris_lightning.evaluation.batches.views import Segment, View
from ris_lightning.evaluation.context import LogContext
from ris_lightning.evaluation.sizing import MemoryPlan
from ris_lightning.models.refits.base import Refit
from ris_lightning.models.refits.boosting import Binning, Boosted, boosted
from ris_lightning.models.refits.losses import UNSEEN, loss_refit
from ris_lightning.models.refits.newton import NewtonRefit, Room
from ris_lightning.models.refits.within import GroupMoments
from ris_lightning.policies.base import Policy
from ris_lightning.progress import working

UNSEEN_REWARDS = "In episodes of several steps, --blank-rewards missing or a blank under --censored"


class _Learnt(NamedTuple):
    """In the passes that come before the estimates."""

    censuses: dict[Segment, Census]
    refits: dict[Key, Refit]
    boosters: dict[Earner, Boosted | None]
    copied: dict[Copier, CopiedGroups]
    screened: dict[Segment, GroupMoments]


@dataclass(frozen=True, eq=False)
class AllRows:
    passes: Passes
    context: LogContext  # of the sample
    targets: Mapping[str, PilotedTarget]
    behaviors: Mapping[str, list[Refit]]  # by owner
    screen: Screen
    plan: MemoryPlan
    room: Room
    questions: int  # at most

    def pooled(self) -> dict[Question, Pooled]:
        origin = self.context.episodes.origin
        has_clusters = origin is not None and origin.clusters is not None
        groups = self.plan.groups(self.questions, has_clusters)
        learnt = self._learnt(groups)
        census = learnt.censuses[None]
        self._require_as_asked(census)
        grouper = Grouper(groups)
        if census.clusters is not None and census.clusters.keys is not None:
            grouper = Grouper(len(census.clusters.keys), census.clusters.keys)

        found = estimated(self.passes, dict(self._recipes(learnt, grouper)))
        leads = (found[Question(name, None, None)] for name in self.targets)
        suspects = (
            tally.suspects and tally.suspects.likeliest(recipe.suspects) for recipe, tally in leads
        )
        if suspect := next(filter(None, suspects), None):
            grouper = Grouper(self.plan.groups(self.questions, has_clusters=True), suspect=suspect)
            again = {
                q: replace(recipe, grouper=grouper, suspects={}) for q, (recipe, _) in found.items()
            }
            found = estimated(self.passes, again)

        units = {q.segment: tally.influences.units() for q, (_, tally) in found.items()}
        return {
            q: Pooled(
                q,
                self.targets[q.target].pilots[q.metric],
                recipe,
                learnt.censuses[q.segment],
                tally,
                units[q.segment],
            )
            for q, (recipe, tally) in found.items()
        }

    def _learnt(self, most_clusters: int) -> _Learnt:
        passes = self.passes
        assert passes.viewer.basis is not None
        count = partial(Census.of, gamma=self.context.settings.gamma, most_clusters=most_clusters)
        of_losses = partial(
            loss_refit,
            variables=self.context.variables,
            sample=View(passes.viewer, passes.log.sample),
            basis=passes.viewer.basis,
            room=self.room,
        )
        gatherer = self._gatherer()
        copying = self._copy_search()
        fits = refitted(passes, self.behaviors, count, [gatherer, copying, self.screen], of_losses)
        by_earner, agreements, screened = fits.gathered
        boosters = {}
        while by_earner and gatherer.binning is not None:
            earner, residuals = by_earner.popitem()
            with working("Boosting the Q function", True):
                boosters[earner] = boosted(residuals, gatherer.binning)
        copied = {copier: copying.found(counts) for copier, counts in agreements.items()}
        return _Learnt(fits.censuses, fits.refits, boosters, copied, screened)

    def _require_as_asked(self, census: Census) -> None:
        """The sample may have lacked the rows that go against the settings."""
        settings = self.context.settings
        if census.longest > 1 and census.hazards[UNSEEN].events:
            raise NeedsAllRowsError(UNSEEN_REWARDS)
        horizon = settings.horizon
        require(
            horizon is None or census.longest <= horizon,
            f"--horizon is {horizon}, but the log has an episode of {census.longest:,} steps.",
        )
        census.earnings[None].bounds.sampling(self.context.units, settings.bounds)

    def _gatherer(self) -> Gatherer:
        settings = self.context.settings
        fitted = {
            Earner(name, metric): pilot.method.fitted_q
            for name, target in self.targets.items()
            for metric, pilot in target.pilots.items()
            if pilot.method.fitted_q is not None and settings.q_fit is None
        }
        variables = self.context.variables
        if not (fitted and variables.observed):
            return Gatherer({}, None, 0, settings.gamma)
        binning = Binning.of(variables)
        rows = self.plan.boosted_rows(len(binning.variables), len(fitted))
        return Gatherer(fitted, binning, rows / self.passes.log.rows, settings.gamma)

    def _copy_search(self) -> CopySearch:
        """A policy may be slow to call, and unlike a column it seldom knows the logged action."""
        sources = self.passes.viewer.targets
        pilots = {name: target.pilots[None] for name, target in self.targets.items()}
        names = tuple(
            name
            for name, pilot in pilots.items()
            if pilot.method.copies or (pilot.may_copy and not isinstance(sources[name], Policy))
        )
        return CopySearch.of(names, self.context.variables, self.room.cells)

    def _recipes(self, learnt: _Learnt, grouper: Grouper) -> Iterator[tuple[Question, Recipe]]:
        settings = self.context.settings
        sliced = sliced_variables(self.context.variables)
        levelled = levelled_variables(self.context.variables)
        suspects = possible_clusters(self.context.episodes)
        for question in self._questions(learnt):
            name, metric, segment = question
            target = self.targets[name]
            census = learnt.censuses[segment]
            pilot = target.pilots[metric]
            refits = {key: own for key, own in learnt.refits.items() if key.segment == segment}
            context = self.context if metric is None else self.context.metrics[metric]
            earner = Earner(name, metric)
            booster = learnt.boosters.get(earner)
            q_error = booster.explained if booster else 0.0
            test = None
            if (moments := learnt.screened.get(segment)) is not None:
                test = ConfounderTest.of(self.screen, moments, metric, self.room.numbers)
            judged_steps = census.longest
            if settings.gamma < 1:
                judged_steps = context.judged_steps_among(census.effective)
            behavior = [own for key, own in refits.items() if key.owner == target.owner]
            is_regression = isinstance(behavior[0], NewtonRefit)
            recipe = Recipe(
                method=pilot.method,
                settings=replace(settings, q_fit=None),
                behavior=behavior,
                losses={str(key.part): own for key, own in refits.items() if key.owner is None},
                copied=learnt.copied.get(Copier(name, segment), CopiedGroups({})),
                confounder_test=test,
                baseline=census.earnings[metric].by_step.values(settings.gamma),
                boosted=booster,
                q_error=q_error if earner in learnt.boosters else None,
                episodes=census.episodes,
                longest=census.longest,
                judged_steps=judged_steps,
                stakes=context.stakes,
                sliced=sliced,
                levelled=levelled if is_regression and segment is None else [],
                grouper=grouper,
                suspects=suspects if (metric, segment) == (None, None) else {},
                projects=not pilot.absorbs_clusters,
            )
            yield question, recipe

    def _questions(self, learnt: _Learnt) -> Iterator[Question]:
        for name, target in self.targets.items():
            yield from (Question(name, metric, None) for metric in target.pilots)
            yield from (Question(name, None, own) for own in learnt.censuses if own is not None)
