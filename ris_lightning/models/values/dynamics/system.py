"""The learnt system: from a situation and an action, it draws what follows."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import expit, softmax

from ris_lightning.arrays import Array, draw_categories
from ris_lightning.models.values.dynamics.ensemble import Ensemble, Prediction
from ris_lightning.models.values.dynamics.noise import Noise
from ris_lightning.models.values.dynamics.transitions import MEMBERS, Transitions


class Outcome(NamedTuple):
    rewards: Array  # their mean given the rest, since their own noise moves no later step
    ended: Array
    following: Array  # situations
    pinned: Array  # whether only the end of the logged range held an amount back


@dataclass(frozen=True, eq=False)
class LearntSystem:
    ensemble: Ensemble
    noise: Noise | None  # None if the amounts have none

    @property
    def log(self) -> Transitions:
        return self.ensemble.transitions

    @property
    def is_noisy(self) -> bool:
        """Where no amount moves, all that is learnt is the chances of events and the rewards."""
        return self.noise is not None or not len(self.log.moving)

    def member_at(self, run: int, time: int) -> int:
        """With no noise to free it, a rollout can settle where one network is wrong. So all
        members but one then take turns."""
        return run if self.is_noisy else (run + 1 + time % (MEMBERS - 1)) % MEMBERS

    def luck(self, rng: np.random.Generator, count: int) -> Array:
        """The uniform draws for so many steps."""
        noisy = 0 if self.noise is None else len(self.noise.noisy)
        return rng.random((count, 2 + len(self.log.switching) + 2 * noisy))

    @torch.no_grad()
    def draw(self, member: int, situations: Array, inputs: Array, luck: Array) -> Outcome:
        log = self.log
        predicted = self.ensemble(torch.from_numpy(inputs)[None], slice(member, member + 1))
        found = Prediction(*(part[0].numpy() for part in predicted))
        for_ending, for_state, for_switches, for_noise = np.split(
            luck, [1, 2, 2 + len(log.switching)], axis=1
        )
        is_final = inputs[:, -1] > 0
        ends = (for_ending < expit(np.asarray(found.ending)))[:, 0]
        ended = ends & log.may_end(situations) & ~is_final
        following = situations.copy()
        high = for_switches < expit(np.asarray(found.switches))
        following[:, log.switching] = np.where(
            high, log.most[log.switching], log.least[log.switching]
        )
        if len(log.state):
            drawn = draw_categories(softmax(found.state, axis=1), for_state[:, 0])
            following[:, log.state] = drawn[:, None] == np.arange(len(log.state))
        rewards = np.asarray(found.reward)[:, 0]
        amounts = situations[:, log.moving]
        wanted = amounts + log.change_mean + log.change_deviation * np.asarray(found.change)
        if self.noise is not None:
            noisy = self.noise.noisy
            for_noise = for_noise.reshape(len(luck), len(noisy), 2)
            wanted[:, noisy], rewards = self.noise.draw(
                member, inputs, log.events(ended, following), amounts[:, noisy], for_noise
            )
        following[:, log.moving] = log.limits.keep(wanted)
        return Outcome(log.unscaled_rewards(rewards), ended, following, log.is_pinned(wanted))
