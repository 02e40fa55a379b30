"""What the value models are given, and what they give."""

from dataclasses import dataclass, field

from ris_lightning.arrays import Array
from ris_lightning.episodes import Episodes, rows_of
from ris_lightning.estimators.uncertain import Uncertain
from ris_lightning.scores import Scores


@dataclass(frozen=True, eq=False)
class TargetedEpisodes:
    """A Q function is fitted to these, and predicts (N, 2) for them: q, and then v."""

    episodes: Episodes
    target: Scores  # its whole distribution

    @property
    def lengths(self) -> Array:
        return self.episodes.lengths

    def select(self, chosen: Array) -> "TargetedEpisodes":
        rows = rows_of(self.episodes, chosen)
        return TargetedEpisodes(self.episodes.select(chosen), self.target.select(rows))


@dataclass(frozen=True, eq=False)
class Dependences:
    """Z-scores of what a model of the system ignores, by a name for people to read."""

    on_the_past: dict[str, float] = field(default_factory=dict)
    on_time: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Modelled:
    """What a model of the whole system says of the target, and of itself."""

    kind: str
    estimates: dict[str, Uncertain]
    best: str
    diagnostics: dict[str, float]
    dependences: Dependences = field(default_factory=Dependences)
