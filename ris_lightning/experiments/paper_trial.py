"""One trial of a paper experiment: every method, on the same episodes, at every size."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ris_lightning.arrays import Array, derive_seed
from ris_lightning.envs.bandit import bandit_episodes
from ris_lightning.envs.finite import FiniteMDP
from ris_lightning.envs.tasks import Task
from ris_lightning.episodes import Episodes, concatenate
from ris_lightning.estimators.importance import Outcomes, estimate
from ris_lightning.estimators.reg import reg_log_ratios
from ris_lightning.experiments.paper import Experiment
from ris_lightning.features import state_features
from ris_lightning.models.behavior.base import BehaviorFit
from ris_lightning.models.behavior.counts import CountFit, trajectory_codes
from ris_lightning.models.behavior.design import plain_design
from ris_lightning.models.behavior.least_squares import GaussianFit
from ris_lightning.models.values.base import TargetedEpisodes
from ris_lightning.models.values.counts import CountedQ
from ris_lightning.models.values.horizon import Horizon
from ris_lightning.policies.base import DiscretePolicy


def _fit(episodes: Episodes, history: int = 0) -> BehaviorFit:
    if episodes.discrete:
        return CountFit(episodes, history)
    return GaussianFit(plain_design(episodes, state_features(episodes)))


@dataclass(frozen=True)
class PaperTrial:
    experiment: Experiment
    task: Task | None  # None for the bandit
    truth: float
    sizes: tuple[int, ...]

    def __call__(self, seed: int) -> dict[str, Any]:
        """Each size takes the first episodes of one batch."""
        batch = self._collect(seed)
        rows = []
        second = self._collect(derive_seed(seed, 1)) if "extra" in self.experiment.weights else None
        for size in self.sizes:
            episodes = batch.select(slice(size))
            ratios = self._log_ratios(episodes, second and second.select(slice(size)))
            rows += [
                {
                    "weights": weights,
                    "estimator": name,
                    "episodes": size,
                    "estimate": value,
                    "truth": self.truth,
                }
                for weights, estimates in self._estimates(episodes, ratios).items()
                for name, value in estimates.items()
            ]
        return {"rows": rows}

    def _collect(self, seed: int) -> Episodes:
        collect = bandit_episodes if self.task is None else self.task.collect
        return collect(max(self.sizes), seed)

    def _log_ratios(self, episodes: Episodes, second: Episodes | None) -> dict[str, Array]:
        weights = self.experiment.weights
        steps = episodes.steps
        denominators: dict[str, Any] = {"ois": episodes.behavior_logp}
        for name in (name for name in weights if name.startswith("ris")):
            denominators[name] = _fit(episodes, int(name[3:] or 0)).log_prob()
        if second is not None and self.task is not None:
            both = concatenate([episodes, second])
            fit = _fit(both)
            apart = fit
            if both.discrete:  # the second batch may lack an action that the first has
                apart = CountFit(both, smoothing=1, actions=self.task.simulator.action_space.size)
            in_second = 1.0 * (np.arange(both.steps) >= steps)
            denominators["independent"] = apart.log_prob(in_second)[:steps]
            denominators["extra"] = fit.log_prob()[:steps]
        ratios = {name: episodes.target_logp - log_prob for name, log_prob in denominators.items()}
        if "reg" in weights and self.task and isinstance(mdp := self.task.simulator, FiniteMDP):
            ratios["reg"] = reg_log_ratios(
                episodes, trajectory_codes(episodes), mdp.start, mdp.transition
            )
        return ratios

    def _estimates(
        self, episodes: Episodes, ratios: dict[str, Array]
    ) -> dict[str, dict[str, float]]:
        outcomes = Outcomes(episodes)
        estimates = {name: estimate(outcomes, log_ratios) for name, log_ratios in ratios.items()}
        if "reg" in estimates:
            estimates["reg"] = {"is": estimates["reg"]["is"]}
        wants_model = any(("ris", "wdr") in curves for curves in self.experiment.panels.values())
        if wants_model and self.task and isinstance(self.task.target, DiscretePolicy):
            # As in the paper: the first half makes the model, and the second half the estimate.
            # Simulated episodes are in a random order already.
            first_half = np.arange(len(episodes)) < len(episodes) // 2
            horizon = Horizon(np.r_[np.ones(episodes.lengths.max() - 1), 0])
            log = TargetedEpisodes(episodes, self.task.target.score(episodes))
            model = CountedQ(horizon, gamma=1.0, as_in_paper=True)
            q, v = model.fit(log, 1.0 * first_half).predict(log).T
            held_out = Outcomes(replace(episodes, q=q, v=v).select(~first_half))
            for name in ("ois", "ris"):
                robust = estimate(held_out, ratios[name][episodes.offsets[len(episodes) // 2] :])
                estimates[name] |= {"dr": robust["dr"], "wdr": robust["wdr"]}
        return estimates
