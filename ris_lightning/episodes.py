"""Logged episodes: flat per-step arrays, plus the offsets that cut them into episodes."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.errors import InputError, require
from ris_lightning.origin import Ending, Feature, Origin

STEP_FIELDS = (
    "actions", "rewards", "states", "observations", "target_logp", "behavior_logp", "q", "v",
)  # fmt: skip


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Episodes:
    """m episodes with N steps in all. Episode i is rows offsets[i] to offsets[i + 1].

    offsets        (m + 1,) rising from 0 to N
    actions        (N,) integers when discrete, (N, d) floats when continuous
    rewards        (N,)
    states         (N,) integers, optional
    observations   (N, k) floats, optional
    target_logp    (N,) log-probability of each action under the target policy, optional
    behavior_logp  (N,) the same under the behavior policy, optional
    q, v           (N,) a model's values under the target policy, optional
    state_labels, action_labels   what each integer stands for; by default, itself
    origin         what `read_log` keeps of the table; its contents are internal
    """

    offsets: Array
    actions: Array
    rewards: Array
    states: Array | None = None
    observations: Array | None = None
    target_logp: Array | None = None
    behavior_logp: Array | None = None
    q: Array | None = None
    v: Array | None = None
    state_labels: tuple[str, ...] | None = None
    action_labels: tuple[str, ...] | None = None
    origin: Origin | None = None

    def __post_init__(self) -> None:
        offsets = np.asarray(self.offsets)
        require(offsets.ndim == 1 and len(offsets) > 1, "There are no episodes.")
        require(
            offsets.dtype.kind in "iu" and offsets[0] == 0 and (offsets[1:] > offsets[:-1]).all(),
            "offsets must be integers that rise from 0: every episode needs a step.",
        )
        object.__setattr__(self, "offsets", offsets.astype(np.int64, copy=False))
        for name in STEP_FIELDS:
            if (values := getattr(self, name)) is not None:
                object.__setattr__(self, name, self._checked(name, np.asarray(values)))
        require((self.q is None) == (self.v is None), "Give both q and v, or neither.")
        if self.origin is not None and self.origin.shape != (len(self), self.steps):
            object.__setattr__(self, "origin", None)  # `replace` has made these other episodes

    def _checked(self, name: str, values: Array) -> Array:
        require(values.dtype.kind in "biuf", f"{name} must hold numbers, not {values.dtype}.")
        coded = name == "states" or (name == "actions" and values.ndim == 1)
        dimensions = 2 if name in ("actions", "observations") and not coded else 1
        require(
            values.ndim == dimensions and len(values) == self.steps,
            f"{name} has shape {values.shape}, but needs {dimensions} dimension(s) "
            f"and one row for each of the {self.steps} steps.",
        )
        if coded:
            labels = self.state_labels if name == "states" else self.action_labels
            require(
                values.dtype.kind != "f" and values.min() >= 0,
                f"Discrete {name} must be integers from 0. Continuous values need shape (N, d).",
            )
            require(labels is None or values.max() < len(labels), f"Some {name} have no label.")
            return values.astype(np.int64, copy=False)
        if dimensions == 1 or values.dtype != np.float32:
            values = values.astype(np.float64, copy=False)
        valid = values < np.inf if name == "target_logp" else np.isfinite(values)
        if name.endswith("_logp") and self.discrete:
            valid &= values <= 1e-6
        if not valid.all():
            row = int(np.argwhere(~valid)[0, 0])
            raise InputError(f"{name} cannot be {values[row]}, as it is at {locate(self, row)}.")
        return values

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __repr__(self) -> str:
        return f"<Episodes: {len(self):,} episodes, {self.steps:,} steps>"

    @property
    def steps(self) -> int:
        return int(self.offsets[-1])

    @property
    def discrete(self) -> bool:
        """Whether the actions are discrete."""
        return self.actions.ndim == 1

    @cached_property
    def lengths(self) -> Array:
        return np.diff(self.offsets)

    @cached_property
    def times(self) -> Array:
        """(N,) each step's place in its episode."""
        if self.steps == len(self):
            return np.zeros(self.steps, dtype=np.int64)
        times = np.ones(self.steps, dtype=np.int64)
        times[0] = 0
        times[self.offsets[1:-1]] = 1 - self.lengths[:-1]
        return times.cumsum(out=times)

    def returns(self, gamma: float = 1.0) -> Array:
        """(m,) discounted returns."""
        rewards = self.rewards if gamma == 1 else self.rewards * gamma**self.times
        return np.add.reduceat(rewards, self.offsets[:-1])

    def select(self, chosen: Array | slice) -> "Episodes":
        """The episodes that an index array, mask or slice picks."""
        rows = rows_of(self, chosen)
        picked: dict[str, Any] = {name: values[rows] for name, values in step_arrays(self).items()}
        if self.origin is not None:
            picked["origin"] = self.origin.select(np.arange(len(self))[chosen], rows)
        return replace(self, offsets=offsets_of(self.lengths[chosen]), **picked)


def with_columns(episodes: Episodes, **columns: Array | None) -> Episodes:
    """As `replace`, but only the new columns are checked, and the steps' times are shared."""
    changed = copy(episodes)
    checked = {n: c if c is None else episodes._checked(n, c) for n, c in columns.items()}
    for name, values in (checked | {"times": episodes.times}).items():
        object.__setattr__(changed, name, values)
    return changed


def with_origin(episodes: Episodes, **parts: Any) -> Episodes:
    """With these parts of the origin replaced."""
    origin = episodes.origin or Origin(shape=(len(episodes), episodes.steps), table_rows=0)
    changed = copy(episodes)
    object.__setattr__(changed, "origin", replace(origin, **parts))
    return changed


def rows_of(episodes: Episodes, chosen: Array | slice) -> Array:
    """The rows of the chosen episodes, in the order chosen."""
    starts = episodes.offsets[:-1][chosen]
    if not is_sequential(episodes):
        return starts
    lengths = episodes.lengths[chosen]
    offsets = offsets_of(lengths)
    return np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], lengths)


def locate(episodes: Episodes, row: int) -> str:
    """Name a row for a message."""
    origin = episodes.origin
    if origin is not None and origin.name_row is not None:
        return origin.name_row(int(origin.source_rows()[row]))
    episode = int(np.searchsorted(episodes.offsets, row, side="right")) - 1
    return f"step {row - episodes.offsets[episode]} of episode {episode} (counting from 0)"


def offsets_of(lengths: Array | Sequence[int]) -> Array:
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])


def step_arrays(episodes: Episodes) -> dict[str, Array]:
    """The per-step arrays that are present."""
    return {n: values for n in STEP_FIELDS if (values := getattr(episodes, n)) is not None}


def concatenate(batches: Sequence[Episodes]) -> Episodes:
    """Join batches that have the same columns and labels."""
    joined: dict[str, Any] = {
        name: np.concatenate([getattr(batch, name) for batch in batches])
        for name in step_arrays(batches[0])
    }
    lengths = np.concatenate([batch.lengths for batch in batches])
    return replace(batches[0], offsets=offsets_of(lengths), **joined)


def labels_of(codes: Array, labels: tuple[str, ...] | None) -> tuple[str, ...]:
    """The label of each code from 0 up."""
    return labels if labels is not None else tuple(map(str, range(int(codes.max()) + 1)))


def rows_by_time(episodes: Episodes) -> list[Array]:
    """The rows of every first step, then of every second step, and so on."""
    ends = np.cumsum(np.bincount(episodes.times))
    return np.split(np.argsort(episodes.times, kind="stable"), ends[:-1])


def is_sequential(episodes: Episodes) -> bool:
    """Whether any episode has more than one step."""
    return episodes.steps > len(episodes)


def countable(episodes: Episodes) -> bool:
    return episodes.discrete and episodes.observations is None


def states_of(episodes: Episodes) -> Array:
    """(N,) the discrete states, where a log with none has one."""
    return np.zeros(episodes.steps, dtype=np.int64) if episodes.states is None else episodes.states


def features_of(episodes: Episodes) -> tuple[Feature, ...]:
    """What each column of the observations is."""
    width = 0 if episodes.observations is None else episodes.observations.shape[1]
    if episodes.origin is not None and len(episodes.origin.features) == width:
        return episodes.origin.features
    return tuple(Feature(f"obs_{place}") for place in range(width))


def sums_to_go(episodes: Episodes, values: Array) -> Array:
    """(N,) each step's value, plus those after it in its episode."""
    if not is_sequential(episodes):
        return values
    running = values.cumsum()
    sums = np.repeat(running[episodes.offsets[1:] - 1], episodes.lengths)
    sums -= running
    sums += values
    return sums


def cut_steps(episodes: Episodes) -> Array:
    """(N,) whether the log stops at this step though the episode went on."""
    cut = np.zeros(episodes.steps, dtype=bool)
    if episodes.origin is not None and episodes.origin.endings is not None:
        cut[episodes.offsets[1:] - 1] = episodes.origin.endings == Ending.CUT
    return cut


def unseen_steps(episodes: Episodes) -> Array:
    """(N,) whether nobody saw this step's reward. Only an episode's last step can be such."""
    unseen = np.zeros(episodes.steps, dtype=bool)
    if episodes.origin is not None and episodes.origin.unseen is not None:
        unseen[episodes.offsets[1:] - 1] = episodes.origin.unseen
    return unseen


def lost_steps(episodes: Episodes) -> Array:
    """(N,) the steps that get no weight, since the log lacks their reward or what followed it."""
    return cut_steps(episodes) | unseen_steps(episodes)


def require_within_horizon(episodes: Episodes, horizon: int | None) -> None:
    longest = int(episodes.lengths.max())
    require(
        horizon is None or longest <= horizon,
        f"--horizon is {horizon}, but the log has an episode of {longest:,} steps.",
    )
