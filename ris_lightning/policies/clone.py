"""A trained behavior fit as a policy: what it sees, its body, and any policy that it corrects."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ris_lightning.arrays import Array, draw_categories, safe_log
from ris_lightning.episodes import Episodes
from ris_lightning.errors import InputError, require
from ris_lightning.features import Features
from ris_lightning.labels import places_in
from ris_lightning.origin import Distribution
from ris_lightning.policies.base import ActingPolicy, DiscretePolicy, integer_values
from ris_lightning.policies.network import GaussianPolicy, normal_scores, squashed
from ris_lightning.scores import Scores, amounts, choices

LOG_LIMIT = 10.0  # keeps a direction finite where a policy rules an action out
LOG_STD_LIMIT = 7.0  # on the part of a log deviation that depends on the state


class Frame(NamedTuple):
    """What turns a body's outputs into logits, or into the mean and deviation of latent actions."""

    offset: Array | None = None  # (N, outputs)
    directions: Array | None = None  # (N, outputs, 1)
    centre: Array | float = 0.0
    scale: Array | float = 1.0


@dataclass(frozen=True, eq=False)
class Anchoring:
    """The policy that a head corrects, and the one that it may take a step towards."""

    anchor: ActingPolicy
    towards: ActingPolicy | None
    is_behavior: bool

    def frame(self, episodes: Episodes, labels: tuple[str, ...]) -> Frame:
        anchor = self.anchor
        towards = self.towards
        if isinstance(anchor, GaussianPolicy):
            mean, log_std = anchor.normal(anchor.inputs(episodes))
            step = None
            if isinstance(towards, GaussianPolicy):
                step = (towards.normal(towards.inputs(episodes))[0] - mean) / np.exp(log_std)
            return Frame(None, None if step is None else step[..., None], mean, np.exp(log_std))
        offset = _logits(anchor, episodes, labels)
        floored = offset.clip(min=-LOG_LIMIT)
        if not self.is_behavior:
            return Frame(floored, floored[..., None])
        if towards is None:
            return Frame(offset)
        step = _logits(towards, episodes, labels).clip(min=-LOG_LIMIT) - floored
        return Frame(offset, step[..., None])


def _logits(policy: ActingPolicy, episodes: Episodes, labels: tuple[str, ...]) -> Array:
    assert isinstance(policy, DiscretePolicy)
    table, own, row_of = policy.distribution(episodes)
    places = places_in(own or (), labels)
    return safe_log((table if row_of is None else table[row_of])[:, places] * (places >= 0))


@dataclass(frozen=True, eq=False)
class Wiring:
    """All that stands between a log and a head's body, and between the body and the actions."""

    features: Features
    labels: tuple[str, ...] = ()  # of the outputs, if the actions are discrete
    contexts: Array | None = None  # for a table: each row's key
    anchoring: Anchoring | None = None
    blind: bool = False  # whether the body sees nothing, and is only a constant

    @property
    def squash(self) -> Array | None:
        return getattr(self.anchoring and self.anchoring.anchor, "squash", None)

    def body_inputs(self, episodes: Episodes) -> Array:
        """(N, features), or for a table (N,) rows, which are −1 for a context that is new."""
        if self.contexts is not None:
            keys = self.features.context_keys(episodes)
            order = np.argsort(self.contexts)
            rows = order[np.searchsorted(self.contexts, keys, sorter=order) % len(order)]
            return np.where(self.contexts[rows] == keys, rows, -1)
        if self.blind or not self.features.width:
            return np.zeros((episodes.steps, 1))
        return self.features.apply(episodes)

    def frame(self, episodes: Episodes) -> Frame:
        if self.anchoring is not None:
            return self.anchoring.frame(episodes, self.labels)
        centre, scale = self.features.action_scale
        return Frame() if self.labels else Frame(None, None, np.array(centre), np.array(scale))

    def as_log(self, observations: Array | None, states: Array | None) -> Episodes:
        """Raw inputs as one-step episodes, so that acting and scoring share one path."""
        require(
            not self.features.history,
            "This policy looks at earlier steps, so it can score a log, but cannot act.",
        )
        count = next((len(given) for given in (observations, states) if given is not None), 1)
        shape = (count,) if self.labels else (count, len(self.features.action_scale.mean))
        names, codes = (None, None) if states is None else np.unique(states, return_inverse=True)
        return Episodes(
            offsets=np.arange(count + 1),
            actions=np.zeros(shape, dtype=np.int64 if self.labels else np.float64),
            rewards=np.zeros(count),
            observations=observations,
            states=codes,
            state_labels=None if names is None else tuple(map(str, names)),
            action_labels=self.labels or None,
        )


@dataclass(frozen=True, eq=False)
class TableBody:
    logits: Array  # (contexts, actions)

    def __call__(self, rows: Array) -> Array:
        return self.logits[rows] * (rows >= 0)[:, None]


@dataclass(frozen=True, eq=False)
class Clone(ActingPolicy):
    wiring: Wiring
    body: Callable[[Array], Array]
    log_std: Array | None = None  # (d,); further outputs of the body add to it
    slopes: Array | None = None  # of the frame's directions
    sure: bool = False

    @property
    def reads_states(self) -> bool:
        return not self.wiring.features.observed

    @property
    def samples(self) -> bool:
        return not self.sure

    def _outputs(self, episodes: Episodes) -> tuple[Array, Array]:
        """The logits and nothing, or the latent actions' mean and log deviation."""
        frame = self.wiring.frame(episodes)
        outputs = self.body(self.wiring.body_inputs(episodes))
        width = len(self.wiring.labels) if self.log_std is None else len(self.log_std)
        spread = outputs[:, width:].clip(-LOG_STD_LIMIT, LOG_STD_LIMIT)
        outputs = outputs[:, :width]
        if frame.offset is not None:
            outputs = outputs + frame.offset
        if frame.directions is not None:
            outputs = outputs + (frame.directions * self.slopes).sum(axis=-1)
        if self.log_std is None:
            return outputs, spread
        log_std = self.log_std + np.log(frame.scale) + (spread if spread.size else 0)
        return frame.centre + frame.scale * outputs, log_std

    def probabilities(self, episodes: Episodes) -> Array:
        logits = self._outputs(episodes)[0]
        return np.eye(logits.shape[1])[logits.argmax(axis=1)] if self.sure else softmax(logits, 1)

    def score(self, episodes: Episodes) -> Scores:
        if self.log_std is None:
            require(episodes.discrete, "The policy has discrete actions, but the log's are not.")
            return choices(episodes, Distribution(self.probabilities(episodes), self.wiring.labels))
        require(
            episodes.actions.shape[1:] == self.log_std.shape,
            f"The policy's actions are {len(self.log_std)} number(s), but the log's are not.",
        )
        self.wiring.features.require_order_of_actions(episodes)
        mean, log_std = self._outputs(episodes)
        if self.sure:
            return amounts(episodes, squashed(mean, self.wiring.squash), "The policy")
        return normal_scores(episodes.actions, mean, log_std, self.wiring.squash)

    def inputs(self, episodes: Episodes) -> Array:
        if not self.reads_states:
            return self.wiring.features.observations(episodes)
        if episodes.states is None:
            raise InputError("The policy reads a discrete state, and the log has none.")
        return integer_values(episodes.states, episodes.state_labels, "state")

    def noise(self, rng: np.random.Generator, count: int) -> Array:
        if self.log_std is None:
            return rng.random(count)
        return rng.standard_normal((count, len(self.log_std)))

    def act(self, inputs: Array, noise: Array) -> Array:
        """Discrete actions come out as the whole numbers that their labels spell."""
        log = self.wiring.as_log(*((None, inputs) if self.reads_states else (inputs, None)))
        if self.log_std is not None:
            return self.amounts(log, noise)
        drawn = draw_categories(self.probabilities(log), noise)
        return integer_values(drawn, self.wiring.labels, "action")

    def amounts(self, episodes: Episodes, noise: Array) -> Array:
        mean, log_std = self._outputs(episodes)
        return squashed(mean if self.sure else mean + np.exp(log_std) * noise, self.wiring.squash)

    def deterministic(self) -> "Clone":
        return replace(self, sure=True)
