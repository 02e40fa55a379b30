"""What every value model is given, and what it gives."""

from dataclasses import dataclass, field

from ris_lightning.arrays import Array
from ris_lightning.episodes import Episodes
from ris_lightning.estimators.uncertain import Uncertain
from ris_lightning.scores import Scores
from ris_lightning.shared import Shared


@dataclass(frozen=True, eq=False)
class ValueProblem:
    episodes: Episodes
    target: Scores  # its whole distribution
    log_ratios: Array  # (N,) under the fitted behavior policy
    gamma: float
    seed: int
    terms: Array | None = None  # (N, k) columns that the behavior fit gained
    shared: Shared = field(default_factory=Shared)


@dataclass(frozen=True, eq=False)
class Modelled:
    """What a model of the whole system says of the target, and of itself."""

    kind: str
    estimates: dict[str, Uncertain]
    best: str
    diagnostics: dict[str, float]
    dependences: dict[str, float] = field(default_factory=dict)  # z-scores of what it ignores
