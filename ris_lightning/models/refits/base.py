"""What every refit offers. It never changes: each pass over the log gives a new one."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Protocol

from ris_lightning.arrays import Array
from ris_lightning.case_weights import CaseWeights
from ris_lightning.episodes import Episodes
from ris_lightning.policies.scoring import ScoredLog


class Steps(Protocol):
    """A batch, as a refit sees it."""

    @property
    def episodes(self) -> Episodes: ...

    @property
    def step_weights(self) -> CaseWeights:
        """On one scale in every batch."""

    @property
    def basis(self) -> Array:
        """(columns, N)"""

    @property
    def cluster_groups(self) -> Array | None:
        """(N,) small codes, each of which holds whole clusters, if the log has any."""

    @property
    def whole_rows(self) -> float:
        """How many of the log's rows these stand for, if they are one segment's."""

    def scored(self, target: str) -> ScoredLog: ...


class Applied(ABC):
    """A refit, on one batch of N steps. It has P parameters."""

    @property
    @abstractmethod
    def log_prob(self) -> Array:
        """(N,) of what each step did."""

    @property
    @abstractmethod
    def residuals(self) -> Array:
        """(r, N) of what each step did. Nothing predicts them, if the fit is right."""

    @abstractmethod
    def tally(self) -> Any:
        """What `Refit.updated` needs."""

    @abstractmethod
    def moments(self, values: Array) -> Array:
        """(k, P) the weighted sums of (k, N) values times each step's score."""

    @abstractmethod
    def explained(self, coefficients: Array) -> Array:
        """(k, N) each step's score, times (k, P) coefficients."""


class Further(NamedTuple):
    """A richer fit that the whole log asks for, but that is not used."""

    refit: "Refit"
    terms: tuple[str, ...]


class Refit(ABC):
    is_settled: bool  # whether another pass over the log would change it too little to matter
    further: Further | None

    @property
    @abstractmethod
    def parameters(self) -> int: ...

    @property
    def row_bytes(self) -> float:
        """What applying it needs of memory, about."""
        return 100

    @abstractmethod
    def applied(self, steps: Steps) -> Applied: ...

    @abstractmethod
    def updated(self, tally: Any, episodes: float) -> "Refit":
        """From the tallies of all batches, which have so many effective episodes."""

    @abstractmethod
    def coefficients(self, moments: Array, tally: Any = None) -> Array:
        """Of the regression on the scores. The moments are the whole log's, or else the tally's."""
