"""What the first pass counts, of the whole log or of one segment. It needs no model."""

import re
from dataclasses import dataclass

from ris_lightning.episodes import lost_steps
from ris_lightning.evaluation.batches.views import View, earning
from ris_lightning.evaluation.logged import ReturnRange
from ris_lightning.models.refits.losses import KINDS, Hazards
from ris_lightning.models.values.baseline import StepTotals
from ris_lightning.origin import Note
from ris_lightning.tallies import Distinct, Extremes, Tally


@dataclass(frozen=True, eq=False)
class Earnings(Tally):
    """Of the reward, or of one metric."""

    total: float
    extremes: Extremes  # of all returns, whole or not
    bounds: ReturnRange
    by_step: StepTotals


@dataclass(frozen=True, eq=False)
class Doubts:
    """One note of each kind, whatever its numbers and names."""

    by_kind: dict[str, Note]

    @classmethod
    def of(cls, notes: tuple[Note, ...]) -> "Doubts":
        return cls({re.sub(r"[\d,.]+", "", note.text): note for note in notes if note.doubtful})

    def __add__(self, other: "Doubts") -> "Doubts":
        return Doubts(other.by_kind | self.by_kind)


@dataclass(frozen=True, eq=False)
class Census(Tally):
    episodes: int
    steps: int
    lost: int
    weight: float
    squared_weight: float
    earnings: dict[str | None, Earnings]  # by metric; None is the reward
    hazards: dict[str, Hazards]  # of each kind of loss that the log can have
    clusters: Distinct | None
    doubts: Doubts

    @classmethod
    def of(cls, view: View, gamma: float, most_clusters: int) -> "Census":
        episodes = view.episodes
        origin = episodes.origin
        assert origin is not None
        weights = view.weights.values
        earnings = {}
        for metric in (None, *origin.metrics.columns):
            own = earning(episodes, metric)
            returns = own.returns(gamma)
            earnings[metric] = Earnings(
                float(weights @ returns),
                Extremes.of(returns),
                ReturnRange.of(own, returns),
                StepTotals.of(own, weights),
            )
        return cls(
            episodes=len(episodes),
            steps=episodes.steps,
            lost=int(lost_steps(episodes).sum()),
            weight=float(weights.sum()),
            squared_weight=float(weights @ weights),
            earnings=earnings,
            hazards={kind: Hazards.of(kind, episodes, view.step_weights) for kind in KINDS},
            clusters=Distinct.of(view.batch.keys, most_clusters) if view.has_clusters else None,
            doubts=Doubts.of(origin.notes),
        )

    @property
    def effective(self) -> float:
        return self.weight**2 / self.squared_weight

    @property
    def step_weight(self) -> float:
        return float(self.earnings[None].by_step.steps.sum())

    @property
    def longest(self) -> int:
        return len(self.earnings[None].by_step.steps)
