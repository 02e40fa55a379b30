"""A user's own `nn.Module` as a policy. Torch is loaded already if they have one."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.episodes import Episodes
from ris_lightning.errors import InputError, first_line, require
from ris_lightning.labels import as_labels, spelled
from ris_lightning.policies.answers import read_answers
from ris_lightning.policies.base import Policy
from ris_lightning.policies.function import function_policy, plain_inputs
from ris_lightning.policies.network import ROWS_AT_ONCE, normal_scores, squashed
from ris_lightning.scores import Scores, amounts, require_discrete_actions

AUTHOR = "The torch module"


def is_torch_module(source: Any) -> bool:
    return "torch" in sys.modules and isinstance(source, sys.modules["torch"].nn.Module)


@contextmanager
def _only_predicting(module: Any) -> Iterator[None]:
    """Each part gets its own mode back, since a user may have frozen some."""
    import torch

    modes = {part: part.training for part in module.modules()}
    module.eval()
    try:
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            yield
    finally:
        for part, mode in modes.items():
            part.training = mode


@dataclass(frozen=True, eq=False)
class TorchPolicy(Policy):
    """The module maps a batch of observations or states to a distribution of actions.

    Like a function, it may give actions or rows of probabilities instead.
    """

    module: Any
    sure: bool = False

    def deterministic(self) -> "TorchPolicy":
        return replace(self, sure=True)

    def score(self, episodes: Episodes) -> Scores:
        with _only_predicting(self.module):
            try:
                answers = self._answers(plain_inputs(episodes))
            except (TypeError, AttributeError, RuntimeError, IndexError, ValueError) as error:
                return self._as_a_function(episodes, error)
            labels = getattr(self.module, "action_labels", None)
            labels = () if labels is None else as_labels(_array(labels))
            return _scores(answers, episodes, self.sure, labels or None)

    def amounts(self, episodes: Episodes, noise: Array) -> Array:
        """The actions that standard normal noise gives, if its distribution is a normal."""
        with _only_predicting(self.module):
            mean, deviation, bounds = _joined_normals(self._answers(plain_inputs(episodes)))
        return squashed(mean + deviation * noise, bounds)

    def _answers(self, inputs: Array) -> list[Any]:
        import torch

        tensors = chain(self.module.parameters(), self.module.buffers())
        like = next((each for each in tensors if each.is_floating_point()), torch.zeros(0))
        kind = like.dtype if inputs.dtype.kind == "f" else torch.int64
        pieces = (inputs[at : at + ROWS_AT_ONCE] for at in range(0, len(inputs), ROWS_AT_ONCE))
        return [self.module(torch.tensor(own, dtype=kind, device=like.device)) for own in pieces]

    def _as_a_function(self, episodes: Episodes, error: Exception) -> Scores:
        """Version 0.2 gave a module NumPy arrays."""
        try:
            return function_policy(self.module).score(episodes)
        except InputError:
            raise
        except Exception:
            raise InputError(
                f"{AUTHOR} fails on a batch of the log's inputs, of shape "
                f"{plain_inputs(episodes)[:ROWS_AT_ONCE].shape}: {first_line(error)}."
            ) from error


def _array(values: Any) -> Array:
    if not hasattr(values, "detach"):
        return np.asarray(values)
    values = values.detach().cpu()
    return (values.double() if values.is_floating_point() else values).numpy()


def _scores(
    answers: list[Any], episodes: Episodes, sure: bool, labels: tuple[str, ...] | None
) -> Scores:
    from torch import distributions

    if not isinstance(answers[0], distributions.Distribution):
        require(not isinstance(answers[0], tuple | dict), f"{AUTHOR} must give one distribution.")
        return read_answers(episodes, np.concatenate(list(map(_array, answers))), AUTHOR, labels)
    rows = sum((each.batch_shape or (1,))[0] for each in answers)
    require(rows == episodes.steps, f"{AUTHOR} must give a distribution for each row of a batch.")
    tables = [_table(each) for each in answers]
    if tables[0] is not None:
        require_discrete_actions(episodes)
        return read_answers(episodes, np.concatenate(tables), AUTHOR, labels)
    support = _support(answers[0])
    require(
        support is None or support.is_discrete == episodes.discrete,
        f"{AUTHOR} gives a {type(answers[0]).__name__}, which does not suit the log's actions. "
        "Check --action-type.",
    )
    if any(_normal(each) is None for each in answers):
        return Scores(log_prob=_log_prob(answers, episodes))
    mean, deviation, bounds = _joined_normals(answers)
    _require_width(mean.shape[1], episodes)
    if sure:
        return amounts(episodes, squashed(mean, bounds), AUTHOR)
    return normal_scores(episodes.actions, mean, np.log(deviation), bounds)


def _joined_normals(answers: list[Any]) -> tuple[Array, Array, Array | None]:
    means, deviations, bounds = zip(*map(_normal, answers), strict=True)
    return np.concatenate(means), np.concatenate(deviations), bounds[0]


def _require_width(width: int, episodes: Episodes) -> None:
    logged = episodes.actions[0].size
    require(width == logged, f"{AUTHOR} gives {width} number(s) an action, and the log {logged}.")


def _is_stock(distribution: Any) -> bool:
    """A subclass with a `log_prob` of its own is not the distribution that it inherits from."""
    return bool(type(distribution).log_prob.__module__.startswith("torch.distributions."))


def _support(distribution: Any) -> Any:
    try:
        return distribution.support
    except NotImplementedError:
        return None


def _unwrapped(distribution: Any) -> Any:
    from torch.distributions import Independent

    while isinstance(distribution, Independent) and _is_stock(distribution):
        distribution = distribution.base_dist
    return distribution


def _table(distribution: Any) -> Any:
    """(rows, actions) if it chooses among a few."""
    from torch import distributions as d

    distribution = _unwrapped(distribution)
    chooses = isinstance(distribution, d.Categorical | d.OneHotCategorical | d.Bernoulli)
    if not (chooses and _is_stock(distribution)):
        return None
    require(distribution.batch_shape[1:].numel() == 1, f"{AUTHOR} must make one choice a row.")
    chances = _array(distribution.probs).reshape(distribution.batch_shape[:1].numel(), -1)
    if isinstance(distribution, d.Bernoulli):
        return np.c_[1 - chances, chances]
    return chances / chances.sum(axis=1, keepdims=True)  # half precision is off by a thousandth


def _normal(distribution: Any) -> tuple[Array, Array, Array | None] | None:
    """The mean, the deviation and any bounds of a diagonal normal, which tanh may squash."""
    from torch import distributions as d

    distribution = _unwrapped(distribution)
    transforms = getattr(distribution, "transforms", [])
    base = _unwrapped(distribution.base_dist) if transforms else distribution
    if not (_is_stock(distribution) and _is_stock(base)):
        return None
    is_diagonal = isinstance(base, d.MultivariateNormal) and not base.scale_tril.tril(-1).any()
    if not (is_diagonal or isinstance(base, d.Normal)):
        return None
    mean, deviation = (_array(each).reshape(len(each), -1) for each in (base.mean, base.stddev))
    if not transforms:
        return mean, deviation, None
    if [type(each) for each in transforms] not in (
        [d.TanhTransform],
        [d.TanhTransform, d.AffineTransform],
    ):
        return None

    def for_each_row(name: str, default: float) -> Array:
        values = _array(getattr(transforms[-1], name, default))
        return np.broadcast_to(values, base.mean.shape).reshape(mean.shape)

    centre = for_each_row("loc", 0)
    reach = for_each_row("scale", 1)
    if np.ptp(centre, axis=0).any() or np.ptp(reach, axis=0).any() or reach.min() <= 0:
        return None
    return mean, deviation, np.array([centre[0] - reach[0], centre[0] + reach[0]])


def _could_give(distribution: Any, actions: Any) -> Any:
    """(rows,) whether each action is in the support.

    A transformed distribution claims the whole range of its last transform, so the actions are also
    taken back to its base.
    """
    from torch.distributions import TransformedDistribution

    distribution = _unwrapped(distribution)
    support = _support(distribution)
    inside = actions.isfinite() if support is None else support.check(actions)
    inside = inside.reshape(len(actions), -1).all(dim=1)
    if isinstance(distribution, TransformedDistribution) and _is_stock(distribution):
        for transform in reversed(distribution.transforms):
            actions = transform.inv(actions)
        inside &= _could_give(distribution.base_dist, actions)
    return inside


def _log_prob(answers: list[Any], episodes: Episodes) -> Array:
    """Of the logged actions alone. One that a distribution could not give has none."""
    import torch

    actions = spelled(episodes.actions, episodes.action_labels)
    require(actions.dtype.kind != "U", f"{AUTHOR} gives numbers, and the log's actions are text.")
    found = []
    for at, distribution in zip(range(0, len(actions), ROWS_AT_ONCE), answers, strict=True):
        possible = distribution.sample()
        _require_width(possible[0].numel(), episodes)
        logged = torch.tensor(actions[at : at + ROWS_AT_ONCE]).to(possible).view(possible.shape)
        inside = _could_give(distribution, logged)
        possible[inside] = logged[inside]
        log_prob = _array(distribution.log_prob(possible).view(len(logged), -1).sum(dim=1))
        found.append(np.where(_array(inside), log_prob, -np.inf))
    return np.concatenate(found)
