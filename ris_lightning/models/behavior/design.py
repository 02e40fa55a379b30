"""A behavior fit as a regression problem, which closed forms and Lightning heads both solve."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.case_weights import CaseWeights
from ris_lightning.codebook import recoded
from ris_lightning.episodes import Episodes
from ris_lightning.errors import require
from ris_lightning.features import MOST_FEATURE_CELLS, MOST_FEATURES, Features, Scale
from ris_lightning.models.behavior.base import BehaviorFit


class Block(NamedTuple):
    """Further features, whose coefficients are drawn towards 0 by one normal prior."""

    values: Array  # (N, k) columns, or (N,) codes from −1
    levels: int  # of the codes
    variance: float  # for continuous actions, as a share of the noise's


@dataclass(frozen=True)
class Design:
    """outputs = offset + f(features) + Σ_e coefficient_e × directions[..., e].

    The outputs are the targets' means, or the actions' logits.
    """

    features: Array  # (N, p), or (N,) context codes for a table
    targets: Array  # (N, d) rescaled actions, or (N,) action indices
    outputs: int
    offset: Array | None = None  # (N, outputs)
    directions: Array | None = None  # (N, outputs, e)
    log_scale: Array | float = 0.0  # log-density of an action = that of its target - log_scale
    centre: Array | float = 0.0  # a latent action = centre + scale × its target
    scale: Array | float = 1.0
    labels: tuple[str, ...] = ()  # of the outputs, if they are logits
    spread_features: Array | None = None  # (N, k) what the deviation depends on
    blocks: tuple[Block, ...] = ()
    explores: bool = False  # whether some share of the actions is drawn uniformly
    weights: Array | None = None  # (N,) how many times each step counts; by default, once

    @property
    def discrete(self) -> bool:
        return self.targets.ndim == 1

    @property
    def has_one_action(self) -> bool:
        return self.discrete and self.outputs == 1

    @property
    def free_outputs(self) -> int:
        """A constant that is added to all logits changes nothing."""
        return self.outputs - 1 if self.discrete else self.outputs

    @property
    def directions_or_empty(self) -> Array:
        """(N, outputs, e), where e may be 0."""
        if self.directions is None:
            return np.empty((len(self.targets), self.outputs, 0))
        return self.directions

    @property
    def case_weights(self) -> CaseWeights:
        return CaseWeights(len(self.targets), sampling=self.weights)

    def shrunken_columns(self) -> Array:
        """(N, k) the blocks, each scaled so that its coefficients' prior has variance 1."""
        found = [np.empty((len(self.targets), 0))]
        for values, levels, variance in self.blocks:
            columns = values[:, None] == np.arange(levels) if levels else values
            found.append(columns * np.sqrt(variance))
        return np.hstack(found)

    def at(self, rows: Array | slice) -> "Design":
        """These steps alone, for fitting. `centre` and `scale` are left as they are."""
        names = "features", "targets", "offset", "directions", "spread_features", "weights"
        picked = {name: own[rows] for name in names if (own := getattr(self, name)) is not None}
        log_scale = np.broadcast_to(self.log_scale, len(self.targets))[rows]
        blocks = tuple(block._replace(values=block.values[rows]) for block in self.blocks)
        return replace(self, log_scale=log_scale, blocks=blocks, **picked)


Designer = Callable[[Episodes], Design]  # it poses the same problem for any episodes


class Prediction(NamedTuple):
    """What a regression says of a design's rows, in the design's units."""

    outputs: Array  # (N, outputs) logits or means
    log_std: Array | None = None  # (outputs,) or (N, outputs), if the noise is normal
    log_density: Array | None = None  # (N,) of continuous targets
    normal_scores: Array | None = None  # (N, outputs) of those: standard normal, if it is right


Predictor = Callable[[Design], Prediction]


class RegressionFit(BehaviorFit):
    """A design, solved."""

    @abstractmethod
    def predictor(self) -> Predictor:
        """It holds the coefficients, and none of the rows."""


class DiscreteFit(RegressionFit):
    @abstractmethod
    def chances(self, rows: Array | slice) -> Array:
        """(actions, rows) every action's probability at these steps."""


@dataclass(frozen=True)
class PlainDesigner:
    """Predicts the actions from scratch. Positive amounts may first be raised to a power."""

    features: Features
    action_scale: Scale
    power: float = 1.0  # of Box and Cox's transform
    filler: float | None = None  # stands in for each amount of 0, where those are fitted apart
    set_aside: Features | None = None  # those that families stand in for

    @classmethod
    def learn(cls, episodes: Episodes, history: int = 0) -> "PlainDesigner":
        features = Features.learn(episodes, history)
        return cls(features, features.action_scale)

    def with_power(self, power: float, episodes: Episodes) -> "PlainDesigner":
        transformed = _box_cox(self.amounts(episodes), power)[0]
        return replace(self, action_scale=Scale.of(transformed), power=power)

    def without_features(self) -> "PlainDesigner":
        none = replace(self.features, observed=(), observed_scale=Scale(), fills=(), states=())
        return replace(self, features=none, set_aside=self.features)

    def amounts(self, episodes: Episodes) -> Array:
        actions = episodes.actions
        return actions if self.filler is None else np.where(actions == 0, self.filler, actions)

    def __call__(self, episodes: Episodes) -> Design:
        if self.set_aside is not None and self.set_aside.states:
            self.set_aside.state_codes(episodes)  # it refuses a log that has none of them
        return self.design(episodes, self.features.up_to_scale(episodes))

    def design(self, episodes: Episodes, features: Array) -> Design:
        labels = self.features.actions
        require(
            episodes.discrete == bool(labels)
            and (labels or episodes.actions.shape[1] == len(self.action_scale.mean)),
            "The policy was fitted to actions of another kind than the log's.",
        )
        self.features.require_order_of_actions(episodes)
        weights = CaseWeights.of_steps(episodes).given
        if labels:
            require(
                len(labels) <= MOST_FEATURES and len(labels) * episodes.steps <= MOST_FEATURE_CELLS,
                f"The log has {len(labels):,} distinct actions, too many to fit. If they are "
                "continuous, say so with --action-type continuous.",
            )
            actions = recoded(episodes.actions, episodes.action_labels, labels)
            return Design(features, actions, len(labels), labels=labels, weights=weights)
        amounts, log_jacobian = _box_cox(self.amounts(episodes), self.power)
        mean, deviation = map(np.array, self.action_scale)
        return Design(
            features,
            targets=(amounts - mean) / deviation,
            outputs=len(mean),
            log_scale=float(np.log(deviation).sum()) + log_jacobian,
            centre=mean,
            scale=deviation,
            weights=weights,
        )


def _box_cox(actions: Array, power: float) -> tuple[Array, Array | float]:
    """The transformed amounts, and log |d action / d transformed| at each step."""
    if power == 1:
        return actions, 0.0
    require(actions.min() > 0, "The policy was fitted to positive amounts, and the log has others.")
    logs = np.log(actions.astype(np.float64))
    return np.expm1(power * logs) / power if power else logs, (1 - power) * logs.sum(axis=1)


def plain_design(episodes: Episodes, features: Array) -> Design:
    """The problem of predicting the logged actions from these features."""
    return PlainDesigner.learn(episodes).design(episodes, features)
