"""All that the behavior policy could have seen at each step, cut into bins."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ris_lightning.arrays import Array, standardise
from ris_lightning.episodes import Episodes, features_of, labels_of, sums_to_go

BINS = 32
MOST_LEVELS = 24  # of a state or an action that each get a variable
SAMPLE = 20_000  # steps that are enough to find quantiles
ROW_ORDER = "row order"


@dataclass(frozen=True, eq=False)
class Variable:
    name: str
    values: Array  # (N,) in the user's units
    fitted: bool = False  # whether a regression has it from the start
    categorical: bool = False  # whether its values are codes, in no order

    @cached_property
    def _levels(self) -> Array:
        return np.unique(self.values[:: 2 * (len(self.values) // (2 * SAMPLE)) + 1])

    @property
    def few_valued(self) -> bool:
        return len(self._levels) <= BINS

    @cached_property
    def edges(self) -> Array:
        """Bin b holds the values above edge b − 1, up to edge b."""
        if self.few_valued:
            return self._levels[:-1]
        sample = self.values[:: 2 * (len(self.values) // (2 * SAMPLE)) + 1]
        edges = np.unique(np.quantile(sample, np.arange(1, BINS) / BINS, method="lower"))
        return edges[edges < self._levels[-1]]

    @cached_property
    def bins(self) -> Array:
        """(N,) Comparing is many times quicker than searching."""
        bins = np.zeros(len(self.values), dtype=np.uint8)
        for at in range(0, len(bins), 2**15):
            piece = np.ascontiguousarray(self.values[at : at + 2**15])
            for edge in self.edges:
                bins[at : at + 2**15] += (piece > edge).view(np.uint8)
        return bins

    def sums(self, *weights: Array | None) -> Array:
        """(len(weights), bins) totals. None counts the steps."""
        bins = self.bins.astype(np.intp)
        return np.array([np.bincount(bins, each, len(self.edges) + 1) for each in weights])

    def standard(self) -> Array:
        return standardise(self.values[:, None])[:, 0]

    def between(self, first: int, last: int) -> str:
        """Bins `first` to `last`, in words."""
        if len(self.edges) == 1 and "=" in self.name:
            return self.name if first else self.name.replace("=", " is not ", 1)
        if self.few_valued and first == last:
            return f"{self.name} = {self._levels[first]:.4g}"
        low = f"{self.edges[first - 1]:.4g}" if first else ""
        high = f"{self.edges[last]:.4g}" if last < len(self.edges) else ""
        if low and high:
            return f"{low} < {self.name} <= {high}"
        return f"{self.name} > {low}" if low else f"{self.name} <= {high}"


def indicators(variable: Variable, labels: tuple[str, ...]) -> list[Variable]:
    """A variable for each of the commonest values. A code of −1 is no value."""
    counts = np.bincount(variable.values + 1)[1:]
    common = [code for code in np.argsort(-counts, kind="stable")[:MOST_LEVELS] if counts[code]]
    return [
        Variable(
            f"{variable.name}={labels[code]}", 1.0 * (variable.values == code), variable.fitted
        )
        for code in sorted(common)
    ]


class Variables:
    """Made once for a log, and shared by every fit, target and check."""

    def __init__(self, episodes: Episodes) -> None:
        self.episodes = episodes
        self.left_out: list[str] = []

    @cached_property
    def observed(self) -> list[Variable]:
        found = [
            Variable(feature.name, self.episodes.observations[:, place], fitted=True)  # type: ignore[index]
            for place, feature in enumerate(features_of(self.episodes))
        ]
        return [variable for variable in found if len(variable.edges)]

    def states(self, stride: int = 1) -> list[Variable]:
        """An indicator for each common state, at every `stride`-th step."""
        if (states := self.episodes.states) is None:
            return []
        labels = labels_of(states, self.episodes.state_labels)
        found = indicators(Variable(self.named("state"), states[::stride], True), labels)
        return [variable for variable in found if len(variable.edges)]

    @cached_property
    def seen(self) -> list[Variable]:
        return self.observed + self.states()

    @cached_property
    def past(self) -> list[Variable]:
        """The step, what came just before it, and the episode's place in the log."""
        return [v for v in (*self._history(), *self._drift()) if np.ptp(v.values) > 0]

    @cached_property
    def numeric(self) -> list[Variable]:
        """Both lists, with an indicator for each code."""
        episodes, found = self.episodes, list(self.seen)
        for variable in self.past:
            if not variable.categorical:
                found.append(variable)
            elif variable.name == f"last {self.named('action')}":
                found += indicators(variable, labels_of(episodes.actions, episodes.action_labels))
        return [variable for variable in found if len(variable.edges)]

    @cached_property
    def outcome(self) -> Array:
        """(N,) a step's reward, and how much more than usual followed it."""
        episodes = self.episodes
        later = sums_to_go(episodes, episodes.rewards) - episodes.rewards
        usual = np.bincount(episodes.times, later) / np.bincount(episodes.times)
        return episodes.rewards + later - usual[episodes.times]

    def named(self, part: str) -> str:
        return "|".join(getattr(self.episodes.origin, part, ())) or part

    def _history(self) -> Iterator[Variable]:
        episodes, action = self.episodes, self.named("action")
        if episodes.steps == len(episodes):
            return

        def last(values: Array, nothing: float) -> Array:
            earlier = np.roll(
                values.astype(np.int32 if values.dtype.kind == "i" else np.float32), 1
            )
            earlier[episodes.offsets[:-1]] = nothing
            return earlier

        yield Variable("step", episodes.times)
        if episodes.discrete:
            yield Variable(f"last {action}", last(episodes.actions, -1), categorical=True)
            if episodes.actions.max() == 1 and episodes.lengths.max() > 2:
                onward = sums_to_go(episodes, 1.0 * episodes.actions)
                so_far = np.repeat(onward[episodes.offsets[:-1]], episodes.lengths) - onward
                yield Variable(f"earlier {action} count", so_far.astype(np.int32))
        else:
            names = action.split("|")
            for place, column in enumerate(episodes.actions.T):
                name = (
                    names[place] if len(names) == episodes.actions.shape[1] else f"{action}_{place}"
                )
                yield Variable(f"last {name}", last(column, column.mean()))
        if episodes.states is not None:
            name = f"last {self.named('state')}"
            yield Variable(name, last(episodes.states, -1), categorical=True)
        yield Variable("last reward", last(episodes.rewards, episodes.rewards.mean()))

    def _drift(self) -> Iterator[Variable]:
        """By the episodes' ids, and by the table's rows if those are in another order."""
        episodes, firsts = self.episodes, self.episodes.offsets[:-1]
        places = {ROW_ORDER: np.arange(len(episodes))}
        if episodes.origin is not None and episodes.origin.rows is not None:
            ranks = np.argsort(np.argsort(episodes.origin.rows[firsts]))
            if np.abs(ranks - places[ROW_ORDER]).max() > len(episodes) / 10:
                places = {"episode order": places[ROW_ORDER], ROW_ORDER: ranks}
        results = episodes.actions[firsts].reshape(len(firsts), -1)[:, 0], episodes.returns()
        for name, place in places.items():
            order = np.argsort(place, kind="stable")
            if any(_looks_sorted(result[order]) for result in results):
                # Such an order came after the action, so allowing for it would bias the estimate.
                self.left_out.append(f"{name}, which is sorted by action or return")
            else:
                yield Variable(name, np.repeat(place.astype(np.int32), episodes.lengths))


def _looks_sorted(values: Array) -> bool:
    """Whether it turns far less often than it would by chance."""
    shuffled = np.random.default_rng(0).permutation(values[:: len(values) // SAMPLE + 1])

    def turns(series: Array) -> float:
        moves = np.diff(series)
        return float(min((moves > 0).sum(), (moves < 0).sum())) / len(series)

    return turns(shuffled) * len(values) >= 5 and turns(values) < turns(shuffled) / 5
