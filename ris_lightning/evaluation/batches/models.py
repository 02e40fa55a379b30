"""The model of counts, solved in each batch. Batches of episodes are drawn at random, so the mean
of their estimates uses every row."""

from dataclasses import dataclass

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.estimators.uncertain import Uncertain
from ris_lightning.evaluation.batches.views import View
from ris_lightning.evaluation.context import LogContext
from ris_lightning.evaluation.settings import Settings
from ris_lightning.models.values.base import Modelled
from ris_lightning.policies.scoring import ScoredLog
from ris_lightning.tallies import Tally


@dataclass(frozen=True, eq=False)
class ModelTally(Tally):
    unsolved: int  # batches
    weight: float = 0.0
    ess: float = 0.0
    effective_steps: float = 0.0
    weighted: dict[str, float] | None = None  # the slack and the shares, each times the weight

    @classmethod
    def of(cls, view: View, log: ScoredLog, settings: Settings) -> tuple["ModelTally", Array]:
        """With (m,) values, whose weighted mean is the estimate."""
        context = LogContext.of(log.episodes, settings)
        model = context.marginal.estimate(log.target.log_prob)
        if model is None:
            return cls(unsolved=1), np.zeros(len(log.episodes))
        estimate = model.estimates[model.best]
        cases = context.units.weights
        values = estimate.value + estimate.influence * cases.total / cases.values
        weight = view.weights.total
        shares = {name: model.diagnostics[name] for name in ("unseen_share", "unfinished_share")}
        weighted = {
            name: weight * own for name, own in (shares | {"slack": estimate.slack[0]}).items()
        }
        return cls(0, weight, estimate.ess, model.diagnostics["effective_steps"], weighted), values

    def modelled(self, value: float, influence: Array) -> Modelled:
        assert self.weighted is not None
        means = {name: own / self.weight for name, own in self.weighted.items()}
        slack = means.pop("slack")
        widened_share = slack / ((slack + 1.96 * float(np.linalg.norm(influence))) or 1)
        diagnostics = {"effective_steps": self.effective_steps, "widened_share": widened_share}
        estimate = Uncertain(value, influence, self.ess, slack=(slack, slack))
        return Modelled("counts", {"mis": estimate}, "mis", diagnostics | means)
