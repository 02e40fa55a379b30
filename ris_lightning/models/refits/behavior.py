"""The refits that carry on from the behavior fit to a sample. Their log-probabilities add up."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import log_softmax

from ris_lightning.arrays import Array
from ris_lightning.episodes import Episodes, with_columns
from ris_lightning.labels import places_in
from ris_lightning.models.behavior.base import BehaviorFit, BehaviorModel
from ris_lightning.models.behavior.counts import CountModel
from ris_lightning.models.behavior.design import Design, PlainDesigner, Predictor, RegressionFit
from ris_lightning.models.behavior.exclusions import Exclusion, with_exclusions
from ris_lightning.models.behavior.hurdle import HurdleFit, HurdleModel, is_given, whether_given
from ris_lightning.models.behavior.mixture import EpisodeMixture, MixtureModel
from ris_lightning.models.behavior.regression import RegressionModel
from ris_lightning.models.behavior.selection.base import Selection
from ris_lightning.models.behavior.selection.families import FAMILY_CELL_BYTES
from ris_lightning.models.behavior.selection.hints import (
    LOGGED_TERM,
    TARGET_TERM,
    logits_of_logged,
    logits_of_target,
)
from ris_lightning.models.binned import Variable
from ris_lightning.models.refits.base import Refit, Steps
from ris_lightning.models.refits.counts import CountRefit
from ris_lightning.models.refits.likelihoods import MovedLogits, MovedNormal, Unmoved
from ris_lightning.models.refits.newton import NewtonRefit, Room
from ris_lightning.models.refits.regression import Posed
from ris_lightning.models.refits.scales import MOST_OUTLYING, Scales
from ris_lightning.models.variables import Variables
from ris_lightning.policies.clone import LOG_LIMIT
from ris_lightning.scores import Choices, Scores
from ris_lightning.thresholds import MOST_SHARE

MOST_REFITTED_ACTIONS = 200


@dataclass(frozen=True, eq=False)
class _Regression:
    """A regression that was fitted to the sample, on any batch."""

    model: RegressionModel
    predictor: Predictor
    target: str  # whose scores an anchor or a hint is made of
    grows: bool  # whether we chose its form, and may add to it
    hint: str | None = None  # the term that it started from, if any
    part: str | None = None  # of a hurdle: "whether" or "amount"
    lines: tuple[Variable, ...] = ()  # that the fit has only as a family, or not at all
    exclusions: tuple[Exclusion, ...] = ()
    scales: Scales | None = None
    labels: tuple[str, ...] = ()  # of its outputs
    sample_steps: int = 1

    def learnt(self, sample: Steps) -> "_Regression":
        design, rows = self._design(sample)
        scales = Scales.of(self._own_columns(design, sample.episodes)[rows])
        exclusions = tuple(self.model.exclusions(design))
        return replace(
            self,
            exclusions=exclusions,
            scales=scales,
            labels=design.labels,
            sample_steps=sample.episodes.steps,
        )

    def _design(self, steps: Steps) -> tuple[Design, Array | slice]:
        episodes = whether_given(steps.episodes) if self.part == "whether" else steps.episodes
        model = self.model
        if not isinstance(model.designer, PlainDesigner):
            log = steps.scored(self.target)
            given = {"target": log.target, "behavior": log.behavior}
            anchors: dict[str, Any] = {role: self._aligned(own) for role, own in given.items()}
            model = replace(model, designer=partial(model.designer, **anchors))
        elif (unsupported := self._unsupported(episodes)).any():
            usual = np.array(model.designer.features.action_scale.mean)
            actions = np.where(unsupported[:, None], usual, episodes.actions)
            episodes = with_columns(episodes, actions=actions)
        design = model.design(episodes)
        if self.hint == LOGGED_TERM:
            logged = steps.scored(self.target).behavior
            assert logged is not None
            design = replace(design, offset=logits_of_logged(logged.log_prob, design.targets))
        elif self.hint == TARGET_TERM:
            target = steps.scored(self.target).target
            assert isinstance(target, Choices)
            logits = logits_of_target(target, places_in(target.labels, design.labels))
            design = replace(design, directions=logits[..., None])
        rows = np.flatnonzero(is_given(episodes)) if self.part == "amount" else slice(None)
        return design, rows

    def _unsupported(self, episodes: Episodes) -> Array:
        """(N,) marks the amounts that cannot be raised to the power that suited the sample.

        Each gets only the floor's density, as that is at a usual amount.
        """
        designer = self.model.designer
        if not isinstance(designer, PlainDesigner) or designer.power == 1:
            return np.zeros(episodes.steps, dtype=bool)
        return designer.amounts(episodes).min(axis=1) <= 0

    def _aligned(self, scores: Scores | None) -> Scores | None:
        """A policy may take an action that the log lacks in some batches, and not in others."""
        if not isinstance(scores, Choices) or self.labels in ((), scores.labels):
            return scores
        places = places_in(scores.labels, self.labels)
        return replace(scores, table=scores.table[:, places] * (places >= 0), labels=self.labels)

    def _own_columns(self, design: Design, episodes: Episodes) -> Array:
        parts = [design.features, *(variable.read(episodes)[:, None] for variable in self.lines)]
        if not design.discrete and design.directions is not None:
            parts.append(design.directions.reshape(episodes.steps, -1))
        if design.spread_features is not None:
            parts.append(design.spread_features)
        return np.hstack(parts) if len(parts) > 1 else parts[0]

    def _floor_shares(self, scaled: Array) -> Array:
        """(n,) the share of each step's density that a broad floor takes from the sample's fit.

        That fit can be wildly off where the sample had few such rows, which leverage measures.
        """
        assert self.scales is not None
        deviations = np.abs(scaled) * (self.scales.size / self.scales.deviation)[:, None]
        furthest = deviations.max(axis=0, initial=0).clip(max=self.sample_steps)
        leverages = furthest**2 / self.sample_steps
        return (leverages**2).clip(1 / self.sample_steps, MOST_SHARE)

    def __call__(self, steps: Steps) -> Posed:
        assert self.scales is not None
        design, rows = self._design(steps)
        scaled = self.scales.apply(self._own_columns(design, steps.episodes)[rows])
        own = scaled.clip(-MOST_OUTLYING, MOST_OUTLYING) if self.grows else scaled
        outputs, _, log_density, scores = self.predictor(with_exclusions(design, self.exclusions))
        families = sum(block.values[0].size for block in design.blocks)
        row_bytes = 24 * len(own) + FAMILY_CELL_BYTES * families + 40 * design.outputs
        if log_density is not None and scores is not None:
            log_density = np.where(self._unsupported(steps.episodes), -np.inf, log_density)
            log_density = (log_density - design.log_scale)[rows]
            log_floor = None
            if self.grows:
                shares = self._floor_shares(scaled)
                log_density += np.log1p(-shares)
                log_floor = np.log(shares) + _broad_log_density(design)[rows]
            return Posed(rows, MovedNormal(scores[rows], log_density, log_floor), own, row_bytes)
        logits = log_softmax(outputs, axis=1)
        # An action that the sample never had beside some feature may yet occur there.
        logits[logits == -np.inf] = -LOG_LIMIT
        if design.outputs > MOST_REFITTED_ACTIONS:
            unmoved = Unmoved(logits[np.arange(len(logits)), design.targets])
            return Posed(rows, unmoved, own[:0], row_bytes, design.outputs * (1 + len(own)))
        return Posed(rows, self._moved_logits(design, logits), own, row_bytes)

    def _moved_logits(self, design: Design, logits: Array) -> MovedLogits:
        directions = design.directions_or_empty
        if self.grows:
            # The sample cannot vouch for a smaller chance, which is mostly an extrapolation.
            logits = np.logaddexp(logits, -math.log(self.sample_steps * design.outputs))
            directions = np.dstack([directions, logits])  # the fit may be too sharp, or too flat
        return MovedLogits(logits, design.targets, directions)


def _broad_log_density(design: Design) -> Array:
    """(N,) of the actions, under a standard Cauchy distribution for each standardised amount."""
    return -np.log(np.pi * (1 + design.targets**2)).sum(axis=1) - design.log_scale


def _whether_given(steps: Steps) -> Posed:
    """For a log with no features, which has a dose with some chance in each state."""
    given = is_given(steps.episodes).astype(np.int64)
    likelihood = MovedLogits(np.zeros((len(given), 2)), given)
    return Posed(slice(None), likelihood, np.empty((0, len(given))))


def behavior_refits(
    selection: Selection, variables: Variables, sample: Steps, target: str, grows: bool, room: Room
) -> list[Refit]:
    """`grows` is whether we chose the fit's form, and may add to it."""
    model: BehaviorModel = selection.model
    fit: BehaviorFit = selection.fit
    if isinstance(model, MixtureModel) and isinstance(fit, EpisodeMixture):
        # The mixture makes up for the noise of a small fit, which one to all rows does not have.
        model = model.inner
        fit = fit.inner
    if isinstance(model, CountModel):
        return [CountRefit.of(model, variables, grows, room.cells)]

    def regression(
        own: BehaviorModel, solved: BehaviorFit, **more: Any
    ) -> Callable[[Steps], Posed]:
        if isinstance(own, CountModel):
            return _whether_given
        assert isinstance(own, RegressionModel) and isinstance(solved, RegressionFit)
        has_lines = isinstance(own.designer, PlainDesigner) and own.designer.features.observed
        lines = tuple(variables.observed) if grows and not has_lines else ()
        found = _Regression(own, solved.predictor(), target, grows, lines=lines, **more)
        return found.learnt(sample)

    if isinstance(model, HurdleModel) and isinstance(fit, HurdleFit):
        poses = [
            regression(model.whether, fit.whether, part="whether"),
            regression(model.amount, fit.amount, part="amount"),
        ]
    else:
        first = selection.terms[0] if selection.terms else None
        hint = first if first in (LOGGED_TERM, TARGET_TERM) else None
        poses = [regression(model, fit, hint=hint)]
    return [NewtonRefit.of(pose, sample, room, grows) for pose in poses]
