"""Network policies, evaluated in NumPy. A linear policy is one with no hidden layer."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from ris_lightning.arrays import Array, one_hot
from ris_lightning.episodes import Episodes
from ris_lightning.errors import InputError, require
from ris_lightning.origin import Distribution
from ris_lightning.policies.base import (
    ActingPolicy,
    DiscretePolicy,
    integer_values,
    normal_log_density,
)
from ris_lightning.progress import notice
from ris_lightning.scores import Normals, Scores, amounts

ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "tanh": np.tanh,
    "relu": lambda x: np.maximum(x, 0),
    "leakyrelu": lambda x: np.maximum(x, 0.01 * x),
    "elu": lambda x: np.where(x > 0, x, np.expm1(np.minimum(x, 0))),
}
ROWS_AT_ONCE = 16_384  # bounds the hidden layers' memory on long logs


@dataclass(frozen=True, eq=False)
class Network:
    """A perceptron behind frozen observation statistics. Weights are (outputs, inputs)."""

    weights: tuple[Array, ...]
    biases: tuple[Array, ...]
    activation: str = "tanh"
    obs_mean: Array | None = None
    obs_std: Array | None = None
    obs_clip: float | None = None
    one_hot_input: bool = False
    output_clip: float | None = None

    @property
    def input_size(self) -> int:
        return int(self.weights[0].shape[1])

    @property
    def output_size(self) -> int:
        return len(self.biases[-1])

    def __call__(self, inputs: Array) -> Array:
        if len(inputs) > ROWS_AT_ONCE:
            starts = range(0, len(inputs), ROWS_AT_ONCE)
            return np.concatenate([self(inputs[at : at + ROWS_AT_ONCE]) for at in starts])
        x = one_hot(inputs, self.input_size) if self.one_hot_input else inputs
        if self.obs_mean is not None and self.obs_std is not None:
            x = (x - self.obs_mean) / self.obs_std
        if self.obs_clip is not None:
            x = np.minimum(np.maximum(x, -self.obs_clip), self.obs_clip)
        for weight, bias in zip(self.weights[:-1], self.biases[:-1], strict=True):
            x = ACTIVATIONS[self.activation](x @ weight.T + bias)
        x = x @ self.weights[-1].T + self.biases[-1]
        return x if self.output_clip is None else x.clip(-self.output_clip, self.output_clip)


@dataclass(frozen=True, eq=False)
class NetworkPolicy(ActingPolicy):
    network: Network

    @property
    def reads_states(self) -> bool:
        return self.network.one_hot_input

    @property
    def samples(self) -> bool:
        return True

    def inputs(self, episodes: Episodes) -> Array:
        size = self.network.input_size
        if self.reads_states:
            if episodes.states is None:
                raise InputError("The policy reads a discrete state, and the log has none.")
            states = integer_values(episodes.states, episodes.state_labels, "state")
            require(
                states.max() < size, f"The policy has {size} states; the log has {states.max()}."
            )
            return states
        observations = episodes.observations
        found = 0 if observations is None else observations.shape[1]
        if observations is None or found != size:
            raise InputError(
                f"The policy reads {size} observation columns, but the log has {found}. "
                "Name them, in the policy's order, with --obs."
            )
        return observations


@dataclass(frozen=True, eq=False)
class CategoricalPolicy(NetworkPolicy, DiscretePolicy):
    """Softmax over the network's outputs or, given `epsilon`, ε-greedy in them."""

    epsilon: float | None = None

    def probabilities(self, inputs: Array) -> Array:
        outputs = self.network(inputs)
        if self.epsilon is None:
            return softmax(outputs, axis=1)
        greedy = one_hot(outputs.argmax(axis=1), outputs.shape[1]).astype(np.float64)
        return (1 - self.epsilon) * greedy + self.epsilon / outputs.shape[1]

    @property
    def samples(self) -> bool:
        return self.epsilon != 0

    def distribution(self, episodes: Episodes) -> Distribution:
        size = self.network.output_size
        largest = integer_values(episodes.actions, episodes.action_labels, "action").max()
        require(
            largest < size,
            f"The log has action {largest}, but the policy's actions run from 0 to {size - 1}.",
        )
        labels = tuple(map(str, range(size)))
        return Distribution(self.probabilities(self.inputs(episodes)), labels)

    def deterministic(self) -> "CategoricalPolicy":
        return replace(self, epsilon=0.0)


@dataclass(frozen=True, eq=False)
class GaussianPolicy(NetworkPolicy):
    """A diagonal normal. Without `log_std`, the network's second half gives it, as in SAC.

    With `squash`, a (2, d) array of lower and upper bounds, the normal draw passes through tanh
    and is rescaled to the bounds. The draw before that is the latent action.

    `limits` has the same form, and says where the environment clips an action. It changes neither
    the draws nor their density, so it is not stored.
    """

    log_std: Array | None = None
    squash: Array | None = None
    sure: bool = False  # whether it always takes its mean
    limits: Array | None = None

    @property
    def samples(self) -> bool:
        return not self.sure

    @property
    def action_size(self) -> int:
        return self.network.output_size // (2 if self.log_std is None else 1)

    def normal(self, inputs: Array) -> tuple[Array, Array]:
        """The latent action's mean and log deviation."""
        outputs = self.network(inputs)
        if self.log_std is not None:
            return outputs, self.log_std
        mean, log_std = np.split(outputs, 2, axis=1)
        return mean, log_std.clip(-20, 2)  # Stable-Baselines3's limits

    def score(self, episodes: Episodes) -> Scores:
        found = "discrete" if episodes.discrete else f"{episodes.actions.shape[1]}-dimensional"
        require(
            episodes.actions.shape[1:] == (self.action_size,),
            f"The policy's actions are continuous and {self.action_size}-dimensional, "
            f"but the log's are {found}.",
        )
        mean, log_std = self.normal(self.inputs(episodes))
        if self.sure:
            reach = self.reach(episodes)
            return amounts(episodes, squashed(mean, self.squash).clip(*reach), "The policy")
        if self.squash is not None and (beyond := _beyond(episodes.actions, self.squash)).any():
            return self._partly_possible(episodes.actions, mean, log_std, beyond)
        return normal_scores(episodes.actions, mean, log_std, self.squash)

    def _partly_possible(
        self, actions: Array, mean: Array, log_std: Array, beyond: Array
    ) -> Scores:
        """As on the log of a PPO agent, whose draws pass the bounds. Those have no latent form."""
        assert self.squash is not None
        require(not beyond.all(), "Every action of the log is outside the policy's bounds.")
        notice(
            f"{int(beyond.sum()):,} of the log's {len(beyond):,} actions are outside the policy's "
            "bounds, so it gives them density 0. That is right if they were logged before they "
            "were clipped, and wrong if they are in other units."
        )
        within = normal_scores(actions.clip(*self.squash), mean, log_std, self.squash)
        return Scores(log_prob=np.where(beyond, -np.inf, within.log_prob))

    def reach(self, episodes: Episodes) -> Array:
        """(2, d) where to clip actions for a model of this log. All actions beyond a limit do the
        same, so one that also passes the logged ones is moved back to where the model has data."""
        if self.limits is None:
            return np.full((2, self.action_size), [[-np.inf], [np.inf]])
        low, high = self.limits
        logged = episodes.actions
        return np.array([np.minimum(low, logged.min(axis=0)), np.maximum(high, logged.max(axis=0))])

    def deterministic(self) -> "GaussianPolicy":
        return replace(self, sure=True)

    def noise(self, rng: np.random.Generator, count: int) -> Array:
        return rng.standard_normal((count, self.action_size))

    def act(self, inputs: Array, noise: Array) -> Array:
        mean, log_std = self.normal(inputs)
        return squashed(mean if self.sure else mean + np.exp(log_std) * noise, self.squash)


def squashed(latent: Array, bounds: Array | None) -> Array:
    if bounds is None:
        return latent
    low, high = bounds
    return low + (np.tanh(latent) + 1) * (high - low) / 2


def _to_unit_range(actions: Array, bounds: Array) -> Array:
    """So that the bounds are −1 and 1, as those of tanh are."""
    low, high = bounds
    return 2 * (actions.astype(np.float64) - low) / (high - low) - 1


def _beyond(actions: Array, bounds: Array) -> Array:
    """(N,) whether an action is outside the bounds by more than rounding."""
    return np.abs(_to_unit_range(actions, bounds)).max(axis=1) > 1 + 1e-5


def normal_scores(actions: Array, mean: Array, log_std: Array, bounds: Array | None) -> Normals:
    latent = actions.astype(np.float64)
    log_jacobian = np.zeros(len(actions))
    if bounds is not None:
        low, high = bounds
        require(
            not _beyond(actions, bounds).any(), "The log has actions outside the policy's bounds."
        )
        edge = 1 - np.finfo(np.float32).eps  # a float32 action can round onto the bound
        unit = _to_unit_range(actions, bounds).clip(-edge, edge)
        latent = np.arctanh(unit)
        log_jacobian = np.log((1 - unit**2) * (high - low) / 2).sum(axis=1)
    log_prob = normal_log_density(latent - mean, log_std) - log_jacobian
    return Normals(
        log_prob=log_prob, mean=mean, log_std=log_std, latent=latent, log_jacobian=log_jacobian
    )
