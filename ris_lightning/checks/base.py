"""What a check is given, and what it gives."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from ris_lightning.arrays import Array
from ris_lightning.episodes import Episodes
from ris_lightning.estimators.diagnostics import Diagnostics
from ris_lightning.estimators.importance import Outcomes
from ris_lightning.estimators.uncertain import Sampling, Uncertain
from ris_lightning.estimators.weights import episode_log_weights
from ris_lightning.models.behavior.base import BehaviorFit
from ris_lightning.models.behavior.selection.base import Selection
from ris_lightning.models.dropout import Dropout
from ris_lightning.models.values.base import Modelled
from ris_lightning.models.variables import Variables
from ris_lightning.policies.scoring import ScoredLog
from ris_lightning.shared import Shared

OK, CAUTION, UNRELIABLE = VERDICTS = ("ok", "caution", "unreliable")
COLLAPSED_ESS = 10


class Concern(NamedTuple):
    verdict: str
    text: str
    warns: bool = True  # False for a remark that only says what a check could not do

    @classmethod
    def remark(cls, text: str) -> "Concern":
        return cls(OK, text, False)


def worst(verdicts: Iterable[str]) -> str:
    return max(verdicts, key=VERDICTS.index, default=OK)


@dataclass(frozen=True, eq=False)
class Weighting:
    """One choice of denominator for the importance ratios."""

    name: str
    log_ratios: Array  # (N,) with any correction for cuts
    diagnostics: Diagnostics
    policy_log_ratios: Array  # (N,) of the two policies alone
    fit: BehaviorFit | None = None  # if it can be refitted
    tested: Selection | None = None  # what testing the denominator against the log found
    trained: bool = False  # whether it is a network, stopped by a rule

    @property
    def collapsed(self) -> bool:
        return self.diagnostics.ess < COLLAPSED_ESS


@dataclass(frozen=True, eq=False)
class Setting:
    """What holds for every weighting of one log and one target."""

    log: ScoredLog
    outcomes: Outcomes
    weightings: Sequence[Weighting]
    variables: Variables
    sampling: Sampling
    cuts: Dropout | None
    shared: Shared
    logged: Uncertain  # the logged policy's own value
    suspected_cluster: str | None = None


@dataclass(frozen=True, eq=False)
class Evidence:
    setting: Setting
    weighting: Weighting  # the one under judgement
    estimator: str  # the one that suits it
    estimate: Uncertain
    model: Modelled | None = None  # if the estimate is a model's

    @property
    def episodes(self) -> Episodes:
        return self.setting.log.episodes

    @cached_property
    def standard_error(self) -> float:
        return self.setting.sampling.standard_error(self.estimate)

    @cached_property
    def log_weights(self) -> Array:
        return episode_log_weights(self.episodes.offsets, self.weighting.log_ratios)


def episodes_touched(step_share: float, episodes: Episodes) -> float:
    """The chance that an episode of mean length meets what this share of the steps do."""
    return 1 - (1 - min(max(step_share, 0), 1)) ** (episodes.steps / len(episodes))
