"""What any log in batches offers, whether it is in files or in memory."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from ris_lightning.arrays import Array
from ris_lightning.episodes import Episodes, rows_of, with_columns
from ris_lightning.memory import Budget
from ris_lightning.scores import Scores


@dataclass(frozen=True, eq=False)
class Batch:
    """Whole episodes. Their actions and features are coded as in every other batch."""

    episodes: Episodes
    targets: list[Scores]  # the further targets that the log's columns hold
    places: Array  # (m,) a number for each episode, which no other in the log has
    keys: Array  # (m,) the same for the episodes of one unit, in whichever batch they are

    def select(self, chosen: Array) -> "Batch":
        rows = rows_of(self.episodes, chosen)
        targets = [target.select(rows) for target in self.targets]
        episodes = with_columns(self.episodes, observations=None).select(chosen)
        if (seen := self.episodes.observations) is not None:  # each feature stays in one stretch
            episodes = with_columns(episodes, observations=seen.T.take(rows, axis=1).T)
        return Batch(episodes, targets, self.places[chosen], self.keys[chosen])


# What one worker reads at a time. It gives a random share of its episodes, which is mostly 1.
Block = Callable[[float], Iterator[Batch]]


class BatchedLog(NamedTuple):
    sample: Batch  # drawn at random, but with an episode for each rare label, and the longest
    rows: int
    block_count: int
    blocks: Callable[[], Iterable[Block]]  # every episode is in one


class Shape(NamedTuple):
    """What decides the memory that a log needs."""

    rows: int
    row_bytes: float  # in its table
    features: int  # with a dummy for each level of a text
    actions: int  # labels, or dimensions of an amount
    is_discrete: bool = True
    longest: int = 1  # episode, as far as is known
    usual_length: float = 1
    has_step_fits: bool = False  # of unseen rewards or of doses, which take a step for an episode


class Sizes(NamedTuple):
    """In rows."""

    sample: int
    batch: int
    block: int


class Plan(Protocol):
    @property
    def budget(self) -> Budget: ...

    @property
    def stretch_bytes(self) -> int:
        """Of the text that is parsed at once."""

    def sizes(self, shape: Shape) -> Sizes: ...

    def require_room(self, shape: Shape, rows: int, what: str) -> None:
        """For so many rows in one batch, since they cannot be parted."""
