"""The pass that estimates: what one batch adds to one question, with every model held fixed."""

import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.checks.copying import Copies, find_copies
from ris_lightning.checks.overlap import reachable_steps, step_ratios
from ris_lightning.episodes import Episodes, is_sequential, with_columns
from ris_lightning.estimators.contributions import contributions, residuals_of
from ris_lightning.estimators.importance import Outcomes, sums_of
from ris_lightning.estimators.sums import Sums
from ris_lightning.estimators.weights import episode_log_weights
from ris_lightning.evaluation.action_shares import action_totals
from ris_lightning.evaluation.batches.confounders import ACTION, LOSS, ScoreSums
from ris_lightning.evaluation.batches.influences import Influences, Suspects
from ris_lightning.evaluation.batches.levels import LevelSums
from ris_lightning.evaluation.batches.models import ModelTally
from ris_lightning.evaluation.batches.overlap import OverlapTally
from ris_lightning.evaluation.batches.recipes import Expansion, Question, Recipe
from ris_lightning.evaluation.batches.views import TargetError, View, scored_earning
from ris_lightning.evaluation.batches.weight_tallies import EventTally, GainTally, WeightTally
from ris_lightning.evaluation.weighting import log_weights_by_stakes
from ris_lightning.models.behavior.hurdle import is_given
from ris_lightning.models.refits.base import Applied, Refit
from ris_lightning.models.refits.counts import CountRefit
from ris_lightning.models.refits.losses import KINDS
from ris_lightning.models.variables import Variables
from ris_lightning.policies.scoring import ScoredLog
from ris_lightning.scores import is_whole
from ris_lightning.tallies import Extremes, Tally
from ris_lightning.units import Units

LOGGED = "logged"  # as weights, those that only make up for losses


@dataclass(frozen=True, eq=False)
class Estimation(Tally):
    sums: Sums
    # For each fit, (estimators + 2, P) the moments of each estimator's slopes, of the step
    # ratios, and of 1.
    moments: list[Array]


@dataclass(frozen=True, eq=False)
class Diagnosis(Tally):
    squares: Sums  # of the squared weights
    weights: dict[str, WeightTally]  # "whole" and, if they differ, "judged" and "stakes"
    step_ratios: float
    events: EventTally
    overlap: OverlapTally
    actions: dict[str, Array]


@dataclass(frozen=True, eq=False)
class QuestionTally(Tally):
    estimations: dict[str, Estimation]  # by weights
    diagnoses: dict[str, Diagnosis]
    influences: Influences  # by weights and estimator, and by weights and what a check tests
    further: Sums | None  # of `ris`, under any richer fit that the whole log asks for
    gains: dict[str, GainTally]  # of the fit, over the "target" and any "behavior" policy
    distance: Extremes  # between the target's log-probabilities and any behavior policy's
    copied: dict[str, float]  # the weight of the steps at which the target copies, by their place
    unused_columns: dict[str, ScoreSums]
    levels: LevelSums | None
    suspects: Suspects | None
    model: ModelTally | None
    doubts: dict[str, int]  # of the policies, with how many batches raised each


class Tallier:
    """The questions of one view share its refits, and each applies them once."""

    def __init__(self, view: View) -> None:
        self.view = view
        self._applied: dict[Refit, Applied] = {}

    def applied(self, refit: Refit) -> Applied:
        if refit not in self._applied:
            self._applied[refit] = refit.applied(self.view)
        return self._applied[refit]

    def tally(self, question: Question, recipe: Recipe) -> QuestionTally:
        needed = set(recipe.refits("ris"))
        self._applied = {refit: own for refit, own in self._applied.items() if refit in needed}
        log = scored_earning(self.view.scored(question.target), question.metric)
        if recipe.method.q_fit == "columns" and log.episodes.q is None:
            raise TargetError(
                "In some rows the target differs from the log's target column, so the log's q and "
                "v are for another policy. Pass --q-fit none, or drop them.",
                question.target,
            )
        with np.errstate(over="ignore", invalid="ignore"):
            return _Pass(self, log, recipe).tally()


def tallies_of(recipes: Mapping[Question, Recipe], view: View) -> dict[Question, QuestionTally]:
    tallier = Tallier(view)
    return {q: tallier.tally(q, own) for q, own in recipes.items() if q.segment == view.segment}


class _Pass:
    """One question on one view. `columns` collects the (m,) values that become influences."""

    def __init__(self, tallier: Tallier, log: ScoredLog, recipe: Recipe) -> None:
        self.view = tallier.view
        self.applied = tallier.applied
        self.log = log
        self.recipe = recipe
        self.episodes = episodes = log.episodes
        self.columns: dict[Hashable, Array] = {}
        self.target_logp = log.target.log_prob
        if recipe.method.lacks_the_zero_dose:
            self.target_logp = np.where(is_given(episodes), self.target_logp, -np.inf)
        self.copies = Copies.among(self._copied_regions(), self.view.step_weights)
        self.copied = None if self.copies is None else self.copies.steps
        self.log_kept = self._log_kept()
        valued = self._with_values()
        if recipe.boosted is not None:
            gains = recipe.boosted.predict(episodes, self.view.batch.keys)
            valued = with_columns(valued, q=valued.q + gains, v=valued.v + gains)
        self.outcomes = self._outcomes(valued)
        self.early = (
            episodes.times < recipe.judged_steps if recipe.judged_steps < recipe.longest else None
        )

    def _copied_regions(self) -> Iterator[tuple[Array, str]]:
        """The ranges of a feature cannot be counted in advance, so each batch is searched too."""
        episodes = self.episodes
        yield from self.recipe.copied.regions(episodes)
        if where := self.recipe.method.copies:
            copies = find_copies(self.log.target, Variables(episodes, Units.of(episodes)))
            if copies is not None:
                yield copies.steps, where

    def _outcomes(self, episodes: Episodes) -> Outcomes:
        return Outcomes(episodes, self.recipe.settings.gamma, self.view.weights)

    def _with_values(self) -> Episodes:
        method = self.recipe.method
        if method.fitted_q is not None:
            return method.fitted_q.valued(self.log, self.view.batch.keys)
        if method.q_fit == "baseline":
            return self._with_baseline()
        if method.q_fit != "columns":
            return with_columns(self.episodes, q=None, v=None)
        return self.episodes

    def _with_baseline(self) -> Episodes:
        values = self.recipe.baseline.predict(self.episodes)
        return with_columns(self.episodes, q=values, v=values)

    def _log_kept(self) -> Array | None:
        """(N,) what the losses add to each log ratio."""
        found = None
        for kind, refit in self.recipe.losses.items():
            _, lost_steps = KINDS[kind]
            own = np.where(lost_steps(self.episodes), -np.inf, -self.applied(refit).log_prob)
            found = own if found is None else found + own
        return found

    def _of_policies(self, log_prob: Array) -> Array:
        log_ratios = self.target_logp - log_prob
        return log_ratios if self.copied is None else np.where(self.copied, 0, log_ratios)

    def _with_losses(self, log_ratios: Array) -> Array:
        return log_ratios if self.log_kept is None else log_ratios + self.log_kept

    def tally(self) -> QuestionTally:
        log = self.log
        recipe = self.recipe
        log_probs = {"ris": np.sum([self.applied(own).log_prob for own in recipe.behavior], axis=0)}
        given = {"target": log.target.log_prob}
        distance = Extremes(math.inf, -math.inf)
        if log.behavior is not None:
            log_probs["ois"] = given["behavior"] = log.behavior.log_prob
            distance = Extremes.of(log.target.log_prob - log.behavior.log_prob)
        estimations = {}
        diagnoses = {}
        for weights, log_prob in log_probs.items():
            log_ratios = self._of_policies(log_prob)
            reached = reachable_steps(self.episodes, log_ratios, self.early)
            estimations[weights] = self._estimation(weights, self.outcomes, log_ratios, reached)
            diagnoses[weights] = self._diagnosis(
                weights, log_ratios, reached, estimations[weights].sums
            )
        if self.log_kept is None:
            self.columns[LOGGED, "wdr"] = self.outcomes.returns - recipe.baseline.values[0]
        else:
            as_logged = self._outcomes(self._with_baseline())
            estimations[LOGGED] = self._estimation(
                LOGGED, as_logged, np.zeros(self.episodes.steps), None
            )
        model = None
        if recipe.method.has_model:
            model, self.columns["model", "mis"] = ModelTally.of(self.view, log, recipe.settings)
        suspects = None
        if recipe.suspects:
            suspects = Suspects.of(
                recipe.suspects, self.view, self.columns["ris", recipe.method.lead]
            )
        fitted = log_probs["ris"]
        policies = [own for own in (log.target, log.behavior) if own is not None]
        return QuestionTally(
            estimations=estimations,
            diagnoses=diagnoses,
            influences=Influences.of(self.columns, self.view, recipe.grouper),
            further=self._further(),
            gains={name: self._gain(fitted - own) for name, own in given.items()},
            distance=distance,
            copied={} if self.copies is None else self.copies.weights,
            unused_columns=self._unused_columns(fitted),
            levels=self._levels(fitted) if recipe.levelled else None,
            suspects=suspects,
            model=model,
            doubts={own.doubt: 1 for own in policies if own.doubt},
        )

    def _gain(self, gains: Array) -> GainTally:
        view = self.view
        grouper = self.recipe.grouper
        clusters = None
        if view.has_clusters or grouper.suspect is not None:
            clusters = np.repeat(grouper.groups(view), self.episodes.lengths)
        return GainTally.of(gains, view.step_weights, clusters)

    def _unused_columns(self, log_prob: Array) -> dict[str, ScoreSums]:
        recipe = self.recipe
        if recipe.confounder_test is None:
            return {}
        residuals = {}
        if not is_whole(self.log.behavior):
            # The step ratios serve where a fit has too many actions to give residuals.
            shortfalls = 1 - step_ratios(self._of_policies(log_prob))
            of_fits = (self.applied(refit).residuals for refit in recipe.behavior)
            residuals[ACTION] = np.vstack([*of_fits, shortfalls])
        if recipe.losses:
            residuals[LOSS] = np.vstack(
                [self.applied(own).residuals for own in recipe.losses.values()]
            )
        return (
            recipe.confounder_test.tally(self.view, self.episodes, residuals) if residuals else {}
        )

    def _levels(self, log_prob: Array) -> LevelSums:
        valued = self.outcomes.episodes
        valued = self._with_baseline() if valued.q is None else valued
        gamma = self.recipe.settings.gamma
        residuals = residuals_of(valued, gamma) * gamma**valued.times
        log_ratios = self._of_policies(log_prob)
        weighted = step_ratios(self._with_losses(log_ratios)) * residuals
        return LevelSums.of(self.recipe.levelled, self.view, step_ratios(log_ratios), weighted)

    def _further(self) -> Sums | None:
        refits = self.recipe.behavior
        if not any(refit.further for refit in refits):
            return None
        parts = [
            self.applied(refit.further.refit if refit.further else refit).log_prob
            for refit in refits
        ]
        return sums_of(self.outcomes, self._with_losses(self._of_policies(np.sum(parts, axis=0))))

    def _expansion(self, weights: str, own: Sums) -> Expansion:
        """With none yet, the batch stands in for the log."""
        if self.recipe.expansions is None:
            return Expansion(own.widened(self.recipe.longest), [])
        return self.recipe.expansions[weights]

    def _estimation(
        self, weights: str, outcomes: Outcomes, of_policies: Array, reached: Array | None
    ) -> Estimation:
        """It also adds each estimator's column of influences, times the number of episodes."""
        log_ratios = self._with_losses(of_policies)
        sums = sums_of(outcomes, log_ratios)
        totals, coefficients = self._expansion(weights, sums)
        count = float(totals.episodes[0])
        estimates = totals.estimates()
        refits = self.recipe.refits(weights)
        names = []
        columns = []
        slopes = []
        for name, column, slopes_of in contributions(outcomes, log_ratios, totals):
            names.append(name)
            columns.append(count * column - estimates[name][0])
            if refits:
                slopes.append(count * slopes_of())
        ratios = step_ratios(of_policies)
        ratios = ratios if reached is None else ratios * reached
        moments = []
        for place, refit in enumerate(refits):
            applied = self.applied(refit)
            is_behavior = refit in self.recipe.behavior
            values = np.array([*slopes, ratios * is_behavior, np.ones(len(ratios))])
            if is_behavior and self.copied is not None:
                values[:-1, self.copied] = 0
            moments.append(applied.moments(values))
            if coefficients and (self.recipe.projects or not is_behavior):
                explained = applied.explained(coefficients[place])
                columns = list(columns - self._by_episode(explained))
        self.columns |= {(weights, name): own for name, own in zip(names, columns, strict=True)}
        return Estimation(sums, moments)

    def _by_episode(self, values: Array) -> Array:
        if not is_sequential(self.episodes):
            return values
        return np.add.reduceat(values, self.episodes.offsets[:-1], axis=-1)

    def _diagnosis(
        self, weights: str, of_policies: Array, reached: Array | None, sums: Sums
    ) -> Diagnosis:
        view = self.view
        recipe = self.recipe
        offsets = self.episodes.offsets
        log_ratios = self._with_losses(of_policies)
        logs = {"whole": episode_log_weights(offsets, log_ratios)}
        if self.early is not None:
            logs["judged"] = episode_log_weights(offsets, np.where(self.early, log_ratios, 0))
            logs["stakes"] = log_weights_by_stakes(self.episodes, log_ratios, recipe.stakes)
        judged = np.exp(logs.get("judged", logs["whole"]))
        shortfalls = 1 - step_ratios(of_policies)
        self.columns[weights, "weight"] = judged - 1
        self.columns[weights, "shortfall"] = self._by_episode(
            shortfalls if reached is None else shortfalls * reached
        )
        usual = np.nan_to_num(self._expansion(weights, sums).sums.estimates()["wpdis"][0])
        first = recipe.behavior[0]
        counts = self.applied(first) if weights == "ris" and isinstance(first, CountRefit) else None
        return Diagnosis(
            squares=sums_of(self.outcomes, 2 * log_ratios, view.weights.values[None] ** 2),
            weights={
                name: WeightTally.of(own, view.weights, recipe.episodes)
                for name, own in logs.items()
            },
            step_ratios=float(view.step_weights.sum(np.exp(of_policies))),
            events=EventTally.of(self.outcomes.returns, view.weights.times(judged), usual),
            overlap=OverlapTally.of(view, shortfalls, reached, recipe.sliced, counts),
            actions=action_totals(self.outcomes, self.log.target, of_policies, self.log_kept),
        )
