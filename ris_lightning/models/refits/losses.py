"""The chance that the log loses a step, fitted to all rows: by the step, and then by the rest."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np

from ris_lightning.arrays import Array, ratio_or_zero
from ris_lightning.case_weights import CaseWeights
from ris_lightning.episodes import Episodes, unseen_steps
from ris_lightning.models.binned import Variable
from ris_lightning.models.dropout import at_risk_of_a_cut, seen_cuts
from ris_lightning.models.refits.base import Steps
from ris_lightning.models.refits.basis import Basis
from ris_lightning.models.refits.crosses import ActionCrosses
from ris_lightning.models.refits.likelihoods import MovedLogits
from ris_lightning.models.refits.newton import EPISODES_A_PARAMETER, NewtonRefit, Room
from ris_lightning.models.refits.regression import Posed
from ris_lightning.models.refits.scales import Scales
from ris_lightning.models.variables import Variables
from ris_lightning.tallies import Tally
from ris_lightning.thresholds import MIN_SAMPLE

CUTS = "cut"
UNSEEN = "unseen"  # only for episodes of one step


def _everywhere(episodes: Episodes) -> Array:
    return np.ones(episodes.steps, dtype=bool)


# What marks the steps at risk, and those that are lost.
KINDS: dict[str, tuple[Callable[[Episodes], Array], Callable[[Episodes], Array]]] = {
    CUTS: (at_risk_of_a_cut, seen_cuts),
    UNSEEN: (_everywhere, unseen_steps),
}


@dataclass(frozen=True, eq=False)
class Hazards(Tally):
    """Of one kind of loss."""

    at_risk: Array  # by step, and weighted
    lost: Array
    events: int

    @classmethod
    def of(cls, kind: str, episodes: Episodes, weights: CaseWeights) -> "Hazards":
        at_risk, lost = (marks(episodes) for marks in KINDS[kind])
        exposed, events = (weights.by_group(episodes.times, own) for own in (at_risk, lost))
        return cls(exposed, events, int(lost.sum()))

    @property
    def as_episodes(self) -> float:
        """So many would settle as many parameters as these events do."""
        return self.events / MIN_SAMPLE * EPISODES_A_PARAMETER


@dataclass(frozen=True, eq=False)
class _Losses:
    kind: str
    hazards: Array  # by step
    crosses: ActionCrosses
    thresholds: Array  # of the reward
    scales: Scales | None = None

    def columns(self, episodes: Episodes) -> Array:
        """(N, k) the action, the features and their products; and for cuts, the reward."""
        seen, acted, crossed = self.crosses.parts(episodes)
        if self.kind != CUTS:
            return np.vstack([acted, seen, crossed]).T
        earned = episodes.rewards
        return np.vstack([acted, earned, seen, earned > self.thresholds[:, None], crossed]).T

    def __call__(self, steps: Steps) -> Posed:
        assert self.scales is not None
        episodes = steps.episodes
        at_risk, lost = (marks(episodes) for marks in KINDS[self.kind])
        hazards = self.hazards[episodes.times]
        rows = np.flatnonzero(at_risk & (hazards > 0) & (hazards < 1))
        logits = np.log(np.c_[1 - hazards[rows], hazards[rows]])
        likelihood = MovedLogits(logits, lost[rows].astype(np.int64))
        return Posed(rows, likelihood, self.scales.apply(self.columns(episodes)[rows]))


def loss_refit(
    kind: str, hazards: Hazards, variables: Variables, sample: Steps, basis: Basis, room: Room
) -> NewtonRefit:
    episodes = variables.episodes
    by_step = np.r_[ratio_or_zero(hazards.lost, hazards.at_risk), np.zeros(episodes.lengths.max())]
    edges = Variable("reward", episodes.rewards, attrgetter("rewards")).edges
    # The median first, then the quartiles and so on, since the last may be left out.
    places = np.arange(1, len(edges) + 1)
    lowest_bits = places & -places
    thresholds = edges[np.argsort(-lowest_bits, kind="stable")]
    losses = _Losses(kind, by_step, ActionCrosses.of(episodes, variables.seen), thresholds)
    losses = replace(losses, scales=Scales.of(losses.columns(episodes)))
    # The end of an export cuts every late episode, which would leave none to stand in for them.
    skipped = basis.drift_width if kind == CUTS else 0
    return NewtonRefit.of(losses, sample, room, grows=True, keeps_own=False, skipped=skipped)
