"""What is asked of a log in batches, and all that a worker needs to answer it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ris_lightning.arrays import Array
from ris_lightning.estimators.sums import Sums
from ris_lightning.evaluation.batches.confounders import ConfounderTest
from ris_lightning.evaluation.batches.copying import CopiedGroups
from ris_lightning.evaluation.batches.influences import Grouper
from ris_lightning.evaluation.batches.pilots import Method
from ris_lightning.evaluation.batches.views import Segment
from ris_lightning.evaluation.settings import Settings
from ris_lightning.models.binned import Variable
from ris_lightning.models.refits.base import Refit
from ris_lightning.models.refits.boosting import Boosted
from ris_lightning.models.values.baseline import StepValues


class Question(NamedTuple):
    target: str
    metric: str | None  # None is the reward
    segment: Segment


class Expansion(NamedTuple):
    """Where one weighting's estimators are made linear: at the sums of the sample or of the log."""

    sums: Sums
    coefficients: list[Array]  # (estimators, P) for each fit, of its regression on their scores


@dataclass(frozen=True, eq=False)
class Recipe:
    method: Method
    settings: Settings
    behavior: list[Refit]
    losses: dict[str, Refit]
    copied: CopiedGroups
    confounder_test: ConfounderTest | None  # None if no unused column predicts the outcome
    baseline: StepValues
    boosted: Boosted | None
    q_error: float | None  # the share of the residuals that trees could explain, if they were tried
    episodes: int
    longest: int
    judged_steps: int
    stakes: Array
    sliced: Sequence[Variable]
    levelled: Sequence[Variable]
    grouper: Grouper
    suspects: Mapping[str, bool]
    projects: bool  # whether what the behavior fit explains is taken out of the influences
    expansions: Mapping[str, Expansion] | None = None  # by weights

    def refits(self, weights: str) -> list[Refit]:
        return [*(self.behavior if weights == "ris" else ()), *self.losses.values()]
