"""A dose that is often exactly 0: one fit says whether any is given, and another says how much."""

from dataclasses import dataclass, replace

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.case_weights import CaseWeights
from ris_lightning.episodes import Episodes
from ris_lightning.models.base import counted
from ris_lightning.models.behavior.base import BehaviorFit, BehaviorModel, FittedPolicy, Residuals
from ris_lightning.models.behavior.regression import RegressionModel
from ris_lightning.scores import Scores
from ris_lightning.thresholds import MIN_SAMPLE, SMALL_SAMPLE


def has_mass_at_zero(episodes: Episodes) -> bool:
    if episodes.discrete or episodes.actions.shape[1] > 1:
        return False
    copies = CaseWeights.of_steps(episodes).unweighted
    given = is_given(episodes)
    doses = copies.count(given)
    zeros = copies.copies - doses
    if zeros < MIN_SAMPLE / 2 or doses < SMALL_SAMPLE:
        return False
    # Where doses are rounded, 0 may be no commoner than any other.
    values = np.unique(episodes.actions[given, 0], return_inverse=True)[1]
    return bool(zeros > 2 * copies.at(given).by_group(values).max())


def is_given(episodes: Episodes) -> Array:
    return episodes.actions[:, 0] != 0


def whether_given(episodes: Episodes) -> Episodes:
    actions = is_given(episodes).astype(np.int64)
    return replace(
        episodes,
        actions=actions,
        action_labels=("0", "not 0"),
        target_logp=None,
        behavior_logp=None,
    )


class HurdleFit(BehaviorFit):
    """At a dose of 0 it gives a probability, and at any other a density."""

    def __init__(self, whether: BehaviorFit, amount: BehaviorFit, given: Array) -> None:
        self.whether = whether
        self.amount = amount  # of the steps that `given` (N,) marks
        self.given = given
        self.cost = whether.cost + amount.cost
        self.separated = whether.separated

    def log_prob(self, multiplicity: Array | None = None) -> Array:
        log_prob = self.whether.log_prob(multiplicity).copy()
        own = None if multiplicity is None else multiplicity[self.given]
        if own is None or own.any():
            log_prob[self.given] += self.amount.log_prob(own)
        return log_prob

    def parameters(self) -> int:
        return self.whether.parameters() + self.amount.parameters()

    def explained(self, values: Array) -> Array:
        found = self.whether.explained(values)
        found[self.given] += self.amount.explained(values[self.given])
        return found

    def residuals(self) -> dict[str, Residuals]:
        """Those of both parts, side by side."""
        first = self.whether.residuals()["mean"]
        second = self.amount.residuals()["mean"]
        slopes = np.vstack([first.slopes, self._at_every_step(second.slopes)])
        variances = np.vstack([first.variances, self._at_every_step(second.variances)])
        return {"mean": Residuals(slopes, variances, first.basis, len(slopes))}

    def _at_every_step(self, of_doses: Array) -> Array:
        found = np.zeros((1, len(self.given)))
        found[:, self.given] = of_doses
        return found


@dataclass(frozen=True, eq=False)
class HurdlePolicy(FittedPolicy):
    whether: FittedPolicy
    amount: FittedPolicy

    def score(self, episodes: Episodes) -> Scores:
        of_amount = self.amount.log_prob(episodes)
        of_whether = self.whether.log_prob(whether_given(episodes))
        return Scores(log_prob=of_whether + np.where(is_given(episodes), of_amount, 0))


@dataclass(frozen=True, eq=False)
class HurdleModel(BehaviorModel):
    whether: BehaviorModel
    amount: RegressionModel

    def fit(self, episodes: Episodes, weights: Array) -> HurdlePolicy:
        whether = self.whether.fit(whether_given(episodes), weights)
        episodes, step_weights = counted(episodes, weights)
        amount = self.amount.fit_steps(episodes, step_weights * is_given(episodes))
        return HurdlePolicy(whether, amount)

    def solve(self, episodes: Episodes) -> HurdleFit:
        given = is_given(episodes)
        amount = self.amount.solve_design(self.amount.design(episodes).at(given))
        return HurdleFit(self.whether.solve(whether_given(episodes)), amount, given)
