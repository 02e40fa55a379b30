"""All that is known of a log before any target is. Each part is made once, when it is needed."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.checks.base import Finding
from ris_lightning.checks.clusters import Grouping, groupings_of
from ris_lightning.checks.columns import check_causes_of_losses
from ris_lightning.checks.leakage import check_leakage
from ris_lightning.episodes import (
    Episodes,
    countable,
    require_within_horizon,
    with_columns,
    with_origin,
)
from ris_lightning.errors import require
from ris_lightning.estimators.importance import Outcomes
from ris_lightning.estimators.uncertain import Sampling, Uncertain
from ris_lightning.evaluation.behavior import FittedBehavior
from ris_lightning.evaluation.feature_sample import FeatureSample
from ris_lightning.evaluation.logged import ReturnRange, judged_steps, logged_value, stakes_by_step
from ris_lightning.evaluation.settings import Settings
from ris_lightning.models.behavior.choice import default_fit
from ris_lightning.models.behavior.selection.search import select_plain
from ris_lightning.models.dropout import Dropout, dropout_of
from ris_lightning.models.own_models import is_classifier, is_regressor
from ris_lightning.models.values.baseline import with_baseline
from ris_lightning.models.values.horizon import Horizon, horizon_of
from ris_lightning.models.values.marginal import MarginalEstimator
from ris_lightning.models.values.stack.options import Options
from ris_lightning.models.values.stack.values import StackedQ
from ris_lightning.models.variables import Variables
from ris_lightning.thresholds import SHORT_EPISODE
from ris_lightning.units import Units

if TYPE_CHECKING:
    from ris_lightning.models.values.dynamics.learning import Dynamics

SLOW_CELLS = 2_000_000
LARGEST_REWARD = 1e145  # the square of a sum of larger ones overflows


@dataclass(frozen=True, eq=False)
class LogContext:
    episodes: Episodes  # with no target's probabilities or values
    settings: Settings
    units: Units
    suspected_cluster: str | None = None  # the column that made the units, if the user did not
    is_shared: bool = False  # whether it serves several targets
    is_sample: bool = False  # of a log in batches, which is neither resampled nor simulated

    @classmethod
    def of(cls, episodes: Episodes, settings: Settings) -> "LogContext":
        require_within_horizon(episodes, settings.horizon)
        largest = max(episodes.rewards.max(), -episodes.rewards.min())
        require(
            largest <= LARGEST_REWARD,
            f"A reward of size {largest:.3g} is too large to have a variance. If it stands for a "
            "missing value, leave it blank and pass --blank-rewards missing.",
        )
        if episodes.target_logp is not None or episodes.q is not None:
            episodes = with_columns(episodes, target_logp=None, q=None, v=None)
        return cls(episodes, settings, Units.of(episodes, settings.seed))

    @property
    def is_slow(self) -> bool:
        """Whether its work is worth a spinner."""
        observations = self.episodes.observations
        return (self.episodes.steps if observations is None else observations.size) > SLOW_CELLS

    @cached_property
    def groupings(self) -> list[Grouping]:
        """The columns that might be clusters, if none was named."""
        return [] if self.units.clusters is not None else list(groupings_of(self.episodes))

    @cached_property
    def clustered_by(self) -> dict[str, "LogContext"]:
        """For each of those, the context that naming it would have given."""
        return {
            column: replace(
                self, units=replace(self.units, clusters=codes), suspected_cluster=column
            )
            for column, codes, _ in self.groupings
        }

    @cached_property
    def segments(self) -> dict[str, tuple[Array, "LogContext"]]:
        """By label, each segment's episodes and the context of a log that has only those."""
        origin = self.episodes.origin
        if origin is None or origin.segments is None:
            return {}
        found = {}
        for code in np.unique(origin.segments.codes):
            chosen = np.flatnonzero(origin.segments.codes == code)
            own = replace(
                self, episodes=self.episodes.select(chosen), units=self.units.of_episodes(chosen)
            )
            found[origin.segments.labels[code]] = chosen, own
        return found

    @cached_property
    def metrics(self) -> dict[str, "LogContext"]:
        """By column, the context of the same log with that column as its reward."""
        origin = self.episodes.origin
        settings = replace(self.settings, return_range=None)
        return {
            name: replace(
                self,
                episodes=with_origin(with_columns(self.episodes, rewards=own), reward=name),
                settings=settings,
            )
            for name, own in ({} if origin is None else origin.metrics.columns).items()
        }

    @cached_property
    def variables(self) -> Variables:
        return Variables(self.episodes, self.units)

    @cached_property
    def feature_sample(self) -> FeatureSample:
        return FeatureSample(self.variables)

    @cached_property
    def dropout(self) -> Dropout | None:
        return dropout_of(self.variables)

    @property
    def has_unseen_rewards(self) -> bool:
        return self.dropout is not None and self.dropout.unseen > 0

    @cached_property
    def causes_of_losses(self) -> list[Finding]:
        losses = () if self.dropout is None else self.dropout.losses
        return list(check_causes_of_losses(self.variables, losses))

    @cached_property
    def horizon(self) -> Horizon:
        return horizon_of(self.episodes, self.settings.horizon)

    @cached_property
    def returns(self) -> Array:
        return Outcomes(self.episodes, self.settings.gamma).returns

    @cached_property
    def order_of_returns(self) -> Array:
        return np.argsort(self.returns)

    @cached_property
    def sampling(self) -> Sampling:
        return ReturnRange.of(self.episodes, self.returns).sampling(
            self.units, self.settings.bounds
        )

    @cached_property
    def _reward_level(self) -> float:
        """What a step with no weight left is taken to earn. Without a Q function, that is 0."""
        mean = float(self.units.step_weights.mean(self.episodes.rewards))
        return 0.0 if self.settings.q_fit == "none" else mean

    @cached_property
    def judged_steps(self) -> int:
        return self.judged_steps_among(self.units.weights.effective)

    def judged_steps_among(self, effective: float) -> int:
        """In a log like this one, of so many effective episodes."""
        error = self.units.weights.deviation(self.returns) / math.sqrt(effective)
        return judged_steps(self.episodes, error, self.settings.gamma, self._reward_level)

    @cached_property
    def stakes(self) -> Array:
        """By step, its share of what the discounted rewards put at stake."""
        stakes = stakes_by_step(self.episodes, self.settings.gamma, self._reward_level)
        return stakes / (stakes.sum() or 1)

    @cached_property
    def logged_value(self) -> Callable[[int], Uncertain]:
        """The logged policy's value, with so many resamples."""
        episodes = self.episodes if self.dropout is None else self._with_logged_values()
        gamma = self.settings.gamma
        return cache(partial(logged_value, episodes, self.returns, gamma, self.dropout, self.units))

    def _with_logged_values(self) -> Episodes:
        """A Q function corrects a wrong model of the losses. Counts have already stratified."""
        episodes = self.episodes
        is_short = episodes.lengths.max() <= SHORT_EPISODE
        if (
            countable(episodes)
            or not is_short
            or self.settings.q_fit == "none"
            or len(episodes) < 2
        ):
            return with_baseline(episodes, self.settings.gamma)
        as_logged = Options(episodes.actions[:, None], np.ones((episodes.steps, 1)))
        q, v = self.stacked_q.values(as_logged).T
        return with_columns(episodes, q=q, v=v)

    @cached_property
    def leakage(self) -> Finding:
        return check_leakage(self.variables, self.returns)

    @cached_property
    def behavior(self) -> FittedBehavior:
        """The fit that serves every target: counts, a linear one, or the user's classifier."""
        settings = self.settings
        if is_classifier(settings.fit):
            return FittedBehavior.by_classifier(self.variables, settings)
        name = settings.fit or default_fit(countable(self.episodes), has_anchor=False)
        selection = select_plain(name, settings.history, self.variables, settings.fit is None)
        return FittedBehavior.of(selection, self.variables, settings)

    def stacked_on(self, actions: Array | None) -> StackedQ:
        own = self.settings.q_fit if is_regressor(self.settings.q_fit) else None
        return StackedQ(self.variables, actions, self.settings.gamma, own)

    @cached_property
    def stacked_q(self) -> StackedQ:
        return self.stacked_on(self.episodes.actions)

    @cached_property
    def stacked_baseline(self) -> StackedQ:
        return self.stacked_on(None)

    @cached_property
    def marginal(self) -> MarginalEstimator:
        return MarginalEstimator(self.variables, self.horizon, self.settings.gamma, self.dropout)

    @cached_property
    def dynamics(self) -> "Dynamics":
        return self._learnt_dynamics(quick=False)

    @cached_property
    def quick_dynamics(self) -> "Dynamics":
        """Enough for a blend. Where another target may need them in full, they are learnt once."""
        return self.dynamics if self.is_shared else self._learnt_dynamics(quick=True)

    def _learnt_dynamics(self, quick: bool) -> "Dynamics":
        from ris_lightning.models.values.dynamics.learning import learn_dynamics  # slow to load

        return learn_dynamics(self.episodes, self.horizon, self.units, self.settings.gamma, quick)
