"""The sums of all batches, as estimates with their errors."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.estimators.diagnostics import EpisodeWeights
from ris_lightning.estimators.sums import DOUBLY_ROBUST_ESTIMATORS, WHOLE_EPISODE_ESTIMATORS
from ris_lightning.estimators.uncertain import Sampling, Uncertain
from ris_lightning.estimators.weights import hold_last
from ris_lightning.evaluation.batches.census import Census
from ris_lightning.evaluation.batches.pilots import Pilot
from ris_lightning.evaluation.batches.recipes import Question, Recipe
from ris_lightning.evaluation.batches.tallying import LOGGED, QuestionTally
from ris_lightning.evaluation.estimation import slack_if_constant
from ris_lightning.models.refits.newton import NewtonRefit
from ris_lightning.models.values.base import Modelled
from ris_lightning.models.values.choice import BASELINES
from ris_lightning.tallies import Extremes
from ris_lightning.units import Units

LEFT_OF_THE_GAINS = 0.25  # tuned on random worlds
UNMEASURED_Q_ERROR = 0.1  # as a share of the residuals' variance
SAME_OVER_ONE_STEP = {"is": "pdis", "wis": "wpdis"}


@dataclass(frozen=True, eq=False)
class Pooled:
    question: Question
    pilot: Pilot
    recipe: Recipe
    census: Census
    tally: QuestionTally
    units: Units  # the groups that have any episode

    @property
    def are_clusters(self) -> bool:
        return self.census.clusters is not None or self.recipe.grouper.suspect is not None

    @cached_property
    def influences(self) -> dict[Hashable, Array]:
        found = self.tally.influences.on_the_means(self.are_clusters)
        if self.are_clusters:
            return found
        # An interval will apply Bessel's correction for the groups, and not for the episodes.
        groups = self.units.count
        episodes = self.census.episodes
        factor = math.sqrt(max(groups - 1, 1) / groups * episodes / max(episodes - 1, 1))
        return {name: own * factor for name, own in found.items()}

    @cached_property
    def sampling(self) -> Sampling:
        bounds = self.recipe.settings.bounds if self.question.metric is None else None
        return self.census.earnings[self.question.metric].bounds.sampling(self.units, bounds)

    @property
    def returns(self) -> Extremes:
        return self.census.earnings[self.question.metric].extremes

    @property
    def logged_return(self) -> float:
        return self.census.earnings[self.question.metric].total / self.census.weight

    def weights(self, name: str, kind: str) -> EpisodeWeights:
        """`kind` is "whole", "judged" or "stakes"."""
        diagnosis = self.tally.diagnoses[name]
        own = diagnosis.weights.get(kind, diagnosis.weights["whole"])
        return own.weights(
            self.census.episodes,
            self.census.weight,
            diagnosis.step_ratios / self.census.step_weight,
        )

    def whole_weight_error(self, name: str) -> float:
        """Of the log of the whole episodes' mean weight. The effective size holds its variance."""
        ess = self.weights(name, "whole").diagnostics.ess
        variance = max(1 / ess - 1 / self.census.effective, 0)
        return math.sqrt(variance * self.design_effect((name, "weight")))

    def ess_by_step(self, name: str) -> Array:
        sums = self.tally.estimations[name].sums.log_mass[0]
        squares = self.tally.diagnoses[name].squares.log_mass[0]
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(np.exp(2 * sums - hold_last(squares, len(sums))), posinf=0)

    def corrections(self, name: str) -> Array:
        """What one more Newton step would add to each estimator's sum, and to the step ratios'."""
        own = self.tally.estimations[name]
        total = np.zeros(len(self._linear_estimators(name)) + 1)
        for refit, moments in zip(self.recipe.refits(name), own.moments, strict=True):
            if isinstance(refit, NewtonRefit):
                total -= np.nan_to_num(moments[:-1], posinf=0, neginf=0) @ refit.last_step(
                    moments[-1]
                )
        return total

    def _linear_estimators(self, name: str) -> list[str]:
        """In the order of their moments. Over one step, `is` and `wis` equal others."""
        keys = (key for key in self.tally.influences.by_group if isinstance(key, tuple))
        estimators = self.tally.estimations[name].sums.estimates()
        return [
            estimator for weights, estimator in keys if weights == name and estimator in estimators
        ]

    def _values(self, name: str) -> dict[str, tuple[float, Array]]:
        """Each estimator's value and influences."""
        corrections = dict(zip(self._linear_estimators(name), self.corrections(name), strict=False))
        found = {}
        for estimator, (value,) in self.tally.estimations[name].sums.estimates().items():
            twin = estimator if estimator in corrections else SAME_OVER_ONE_STEP[estimator]
            found[estimator] = (
                float(value + corrections[twin] / self.census.weight),
                self.influences[name, twin],
            )
        return found

    @cached_property
    def estimates(self) -> dict[str, dict[str, Uncertain]]:
        return {name: self._estimates(name) for name in self.tally.diagnoses}

    def _estimates(self, name: str) -> dict[str, Uncertain]:
        whole, judged = (self.weights(name, kind).diagnostics.ess for kind in ("whole", "judged"))
        returns = self.tally.diagnoses[name].events.returns
        below, above = slack_if_constant(returns, judged, self.sampling)
        found = {}
        for estimator, (value, influence) in self._values(name).items():
            ess = whole if estimator in WHOLE_EPISODE_ESTIMATORS else judged
            bias = self.allowance(estimator, influence) if name == "ris" else 0.0
            widening = self.pilot.widenings[name]
            found[estimator] = Uncertain(
                value, influence, ess, None, (below + bias, above + bias), widening
            )
        return found

    def further_shift(self, estimator: str, value: float) -> float:
        """How far the estimate is from this under the richer fit that the whole log asks for."""
        assert self.tally.further is not None
        return float(np.nan_to_num(self.tally.further.estimates()[estimator][0] - value))

    def allowance(self, estimator: str, influence: Array) -> float:
        """For the bias that the sample's models leave, which is the product of their errors.

        Neither error is known. Each is taken to be in proportion to what more rows added to it.
        """
        if not isinstance(self.recipe.behavior[0], NewtonRefit):
            return 0.0
        of_q = self.recipe.q_error
        if of_q is None or estimator not in DOUBLY_ROBUST_ESTIMATORS:
            of_q = max(of_q or 0, UNMEASURED_Q_ERROR)
        with np.errstate(over="ignore", invalid="ignore"):
            error = float(np.nan_to_num(np.linalg.norm(influence), posinf=0))
        return LEFT_OF_THE_GAINS * math.sqrt(self._behavior_gain * of_q) * error

    @property
    def _behavior_gain(self) -> float:
        """A χ². What the refit had no room for counts for all that the sample could hide."""
        refits = [own for own in self.recipe.behavior if isinstance(own, NewtonRefit)]
        left_out = sum(refit.left_out for refit in refits)
        noise = max(self.pilot.parameters - sum(refit.parameters for refit in refits), 0)
        hidden = noise + 2 * math.sqrt(2 * left_out)
        growth = self.census.steps / self.pilot.report.steps
        return sum(refit.novelty for refit in refits) + growth * hidden

    @cached_property
    def logged(self) -> Uncertain:
        census = self.census
        if LOGGED not in self.tally.estimations:
            return Uncertain(self.logged_return, self.influences[LOGGED, "wdr"], census.effective)
        value, influence = self._values(LOGGED)["wdr"]
        return Uncertain(value, influence, (1 - census.lost / census.episodes) * census.effective)

    @property
    def direct(self) -> float | None:
        if self.recipe.method.q_fit in ("none", *BASELINES):
            return None
        sums = self.tally.estimations["ris"].sums
        return float(sums.first_values[0] / sums.episodes[0])

    @cached_property
    def model(self) -> Modelled | None:
        model = self.tally.model
        if model is None or model.unsolved:
            return None
        key = "model", "mis"
        return model.modelled(self.tally.influences.mean(key), self.influences[key])

    def variance(self, key: Hashable) -> float:
        """Of a column's mean."""
        with np.errstate(over="ignore", invalid="ignore"):
            return float(self.influences[key] @ self.influences[key])

    def design_effect(self, key: Hashable) -> float:
        plain = self.tally.influences.unclustered_variance(key)
        if not (self.are_clusters and 0 < plain < math.inf):
            return 1.0
        return max(self.variance(key) / plain, 1.0)
