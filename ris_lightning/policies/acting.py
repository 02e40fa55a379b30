"""Any policy as something that acts in situations which the log does not hold."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from ris_lightning.arrays import Array, draw_categories
from ris_lightning.episodes import Episodes, is_sequential
from ris_lightning.errors import InputError, first_line
from ris_lightning.policies.base import Policy
from ris_lightning.policies.clone import Clone
from ris_lightning.policies.network import GaussianPolicy
from ris_lightning.policies.situations import Moment, Situations
from ris_lightning.policies.torch_module import TorchPolicy
from ris_lightning.progress import hushed
from ris_lightning.scores import Amounts, Choices, Normals, Scores
from ris_lightning.units import sample_rows

ROWS_COMPARED = 200


class Actor(Protocol):
    def noise(self, rng: np.random.Generator, count: int) -> Array: ...

    def act(self, moment: Moment, noise: Array) -> Array:
        """Amounts, or codes as the log has them."""


@dataclass(frozen=True)
class _Sampling:
    """Draws continuous actions from the policy's own normal."""

    policy: GaussianPolicy | Clone | TorchPolicy
    situations: Situations

    def noise(self, rng: np.random.Generator, count: int) -> Array:
        if isinstance(self.policy, TorchPolicy):
            return rng.standard_normal((count, self.situations.log.actions.shape[1]))
        return self.policy.noise(rng, count)

    def act(self, moment: Moment, noise: Array) -> Array:
        if isinstance(self.policy, Clone | TorchPolicy):
            return self.policy.amounts(self.situations.as_log(moment), noise)
        inputs = moment.states if self.policy.reads_states else moment.observations
        assert inputs is not None
        return self.policy.act(inputs, noise).clip(*self._reach)

    @cached_property
    def _reach(self) -> Array:
        assert isinstance(self.policy, GaussianPolicy)
        return self.policy.reach(self.situations.log)


@dataclass(frozen=True)
class _Asking:
    """Scores the policy on a made-up log. At a first step, the real log has its answers."""

    policy: Policy | None
    situations: Situations
    scores: Scores
    deterministic: bool

    @property
    def episodes(self) -> Episodes:
        return self.situations.log

    def noise(self, rng: np.random.Generator, count: int) -> Array:
        if self.episodes.discrete:
            return rng.random(count)
        return rng.normal(size=(count, self.episodes.actions.shape[1]))

    def act(self, moment: Moment, noise: Array) -> Array:
        if not np.any(moment.time):
            answers = _answers(self.scores, self.episodes.offsets[moment.starts])
        else:
            answers = self.answers(moment)
        return draw_categories(answers, noise) if self.episodes.discrete else answers

    def answers(self, moment: Moment) -> Array:
        assert self.policy is not None
        if self.policy.reads_columns:
            made_up = self.situations.as_table(moment)
        else:
            made_up = self.situations.as_log(moment)
        try:
            with hushed():
                scores = self.policy.score(made_up)
        except Exception as error:  # the user's own code, given what it may never have met
            reason = first_line(error)
            raise InputError(
                f"The policy cannot act in a simulated situation: {reason}."
            ) from error
        if self.deterministic and isinstance(scores, Choices):
            scores = scores.likeliest(made_up)
        return _answers(scores, slice(None))


def _answers(scores: Scores, steps: Array | slice) -> Array:
    if isinstance(scores, Amounts):
        return scores.actions[steps]
    if not isinstance(scores, Choices):
        raise InputError("The policy gives no whole distribution in a simulated situation.")
    return scores.probabilities(steps)


def actor_of(
    policy: Policy | None, episodes: Episodes, scores: Scores | None, deterministic: bool = False
) -> Actor | None:
    """None if the policy is only columns, or reads something that a model cannot simulate."""
    if isinstance(policy, Clone) and policy.wiring.features.history:
        return None
    if isinstance(policy, GaussianPolicy | Clone) and not episodes.discrete:
        return _Sampling(policy, Situations(episodes))
    if isinstance(policy, TorchPolicy) and isinstance(scores, Normals):
        return _Sampling(policy, Situations(episodes))
    if not isinstance(scores, Choices | Amounts):
        return None
    if not is_sequential(episodes):
        return _Asking(policy, Situations(episodes), scores, deterministic)
    if policy is None:
        return None
    with hushed():
        actor = _Asking(policy.settled(episodes), Situations(episodes), scores, deterministic)
    return actor if _repeats_its_answers(actor) else None


def _repeats_its_answers(actor: _Asking) -> bool:
    """Whether logged steps, once made up as a simulation would, get the answers that they got."""
    episodes = actor.episodes
    rows = np.arange(episodes.steps)[sample_rows(episodes.steps, ROWS_COMPARED)]
    seen, states = (c if c is None else c[rows] for c in (episodes.observations, episodes.states))
    try:
        again = actor.answers(Moment(seen, states, episodes.times[rows], rows))
    except InputError:
        return False
    logged = _answers(actor.scores, rows)
    return again.shape == logged.shape and np.allclose(again, logged, rtol=1e-3, atol=1e-5)
