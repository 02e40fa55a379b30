"""The learners of one log's rewards, fitted once in each fold. They serve every target."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array, pieces
from ris_lightning.case_weights import CaseWeights
from ris_lightning.episodes import lost_steps, offsets_of, rows_of
from ris_lightning.models.base import Fitted, Model
from ris_lightning.models.values.stack.cases import STOPPING_ONE_IN, Cases
from ris_lightning.models.values.stack.mixing import Mix, mixed_error
from ris_lightning.models.values.stack.options import Options
from ris_lightning.models.values.stack.ridge import Ridge
from ris_lightning.models.values.stack.screening import has_steps_or_corners
from ris_lightning.models.values.stack.trees import Trees
from ris_lightning.models.variables import Variables
from ris_lightning.units import FOLDS, Units

RIDGES = Ridge(curved=False), Ridge(curved=True)
# The cheapest first. Those after the ridges are tried only if the ridges leave something to find.
LEARNERS = *RIDGES, Trees()
FEWEST_STEPS = 100  # for any but the first
PILOT_STEPS = 16_000  # a larger log has two folds, and tries its learners on a sample
MOST_STEPS = 100_000  # that they are fitted to, in all folds together
LEAST_GAIN = 0.002  # of the pilot's squared error, for which a learner is kept


@dataclass(frozen=True, eq=False)
class Stack:
    """One fold's learners, mixed for one target."""

    fits: Sequence[Fitted[Cases]]
    mix: Mix

    def values(self, cases: Cases, options: Options, rows: Array) -> Array:
        """(rows, 2) q and v, for any cases."""
        found = np.empty((len(rows), 2))
        for piece in pieces(len(rows)):
            own = options.select(rows[piece])
            asked = replace(cases.select(rows[piece]), actions=own.actions)
            predictions = np.stack([fit.predict(asked) for fit in self.fits], axis=-1)
            found[piece] = own.values(self.mix.apply(predictions, own.chances))
        return found


class _Split(NamedTuple):
    """Some of the steps, and the fold of each. A counted step comes once for each copy."""

    rows: Array
    cases: Cases
    folds: Array
    weights: CaseWeights

    def fitted(self, learners: Sequence[Model[Cases]], fold: int) -> list[Fitted[Cases]]:
        others = self.folds != fold
        # If the cuts have left no other fold a step, the weights have collapsed too.
        rows = others if others.any() else slice(None)
        training = self.cases.select(rows)
        return [learner.fit(training, self.weights.values[rows]) for learner in learners]

    def predicted(self, fits: Sequence[Fitted[Cases]], fold: int) -> Array:
        """(steps of the fold, learners)"""
        held_out = self.cases.select(self.folds == fold)
        if not len(held_out):
            return np.empty((0, len(fits)))
        return np.hstack([fit.predict(held_out) for fit in fits])

    def residuals(self, fits: Sequence[Fitted[Cases]], fold: int) -> Array:
        """Of every step, under the mix that suits this fold, and times its weight."""
        predictions = np.hstack([fit.predict(self.cases) for fit in fits])
        held_out = self.folds == fold
        mix = Mix.of(
            predictions[held_out], None, self.cases.outcomes[held_out], self.weights.at(held_out)
        )
        return self.weights.times(self.cases.outcomes - mix.apply(predictions, None))


def _worthwhile(pilot: _Split) -> dict[int, Fitted[Cases]]:
    """The first fold's fits that add to its mix, by their places in LEARNERS. There are none if
    the pilot is too small to tell."""
    outcomes = pilot.cases.outcomes[pilot.folds == 0]
    if len(pilot.rows) < FEWEST_STEPS or len(outcomes) < 2 or np.ptp(pilot.cases.outcomes) == 0:
        return {}
    fits = pilot.fitted(RIDGES, 0)
    if has_steps_or_corners(pilot.cases, pilot.residuals(fits, 0)):
        fits += pilot.fitted(LEARNERS[len(RIDGES) :], 0)
    predictions = pilot.predicted(fits, 0)
    weights = pilot.weights.at(pilot.folds == 0)
    tolerated = (1 + LEAST_GAIN) * mixed_error(predictions, outcomes, weights)
    kept = list(range(len(fits)))
    for place in reversed(range(1, len(fits))):  # the costliest goes first, and the cheapest stays
        without = [other for other in kept if other != place]
        if mixed_error(predictions[:, without], outcomes, weights) <= tolerated:
            kept = without
    return {place: fits[place] for place in kept}


class FoldedLearners:
    """Each fold's fits, and what they predict out of fold. A user's `own` replaces our learners."""

    def __init__(self, cases: Cases, variables: Variables, own: Model[Cases] | None = None) -> None:
        self.cases = cases
        self.episodes = variables.episodes
        self.units = units = variables.units
        known = ~lost_steps(self.episodes)
        self.known = known if known.any() else ~known
        self.is_mixed = own is None
        is_large = units.step_weights.copies > PILOT_STEPS
        self.folds = units.folds(2 if is_large else FOLDS)
        self.split = self._sample(MOST_STEPS if own is None else max(len(cases), MOST_STEPS))
        self.fits: list[list[Fitted[Cases]]] = []
        learners = [LEARNERS[0] if own is None else own]
        if own is None:
            pilot = self._sample(PILOT_STEPS) if is_large else self.split
            if kept := _worthwhile(pilot):
                learners = [LEARNERS[place] for place in kept]
                if pilot is self.split:  # the first fold is then fitted already
                    self.fits.append(list(kept.values()))
        for fold in range(len(self.fits), len(self.folds)):
            self.fits.append(self.split.fitted(learners, fold))
        self.out_of_fold = np.empty((len(self.split.rows), len(learners)))
        for fold, fits in enumerate(self.fits):
            self.out_of_fold[self.split.folds == fold] = self.split.predicted(fits, fold)

    def _sample(self, steps: int) -> _Split:
        chosen, folds = self.units.sample_folds(self.folds, steps, episodes=2 * FOLDS)
        if not self.known[rows_of(self.episodes, chosen)].any():
            chosen = np.arange(len(self.episodes))
            folds = self.folds.argmax(axis=0)
        rows = rows_of(self.episodes, chosen)
        lengths = self.episodes.lengths[chosen]
        cases = self.cases.select(rows)
        if self.units.counts is not None:  # the copies of one row must not all be held out
            copies = Units(offsets_of(lengths), seed=self.units.seed)
            cases = replace(cases, stopping=np.repeat(copies.held_out(STOPPING_ONE_IN), lengths))
        known = self.known[rows]
        weights = self.units.step_weights.of_copies(rows[known]).effectively()
        return _Split(rows[known], cases.select(known), np.repeat(folds, lengths)[known], weights)

    def stacks(self, options: Options) -> Iterator[Stack]:
        """Each fold's mix is fitted to what was predicted for the other folds."""
        split = self.split
        for fold, fits in enumerate(self.fits):
            others = split.folds != fold
            mix = Mix(0.0, np.ones(len(fits)) / len(fits), np.empty(0))
            if self.is_mixed and others.sum() >= FEWEST_STEPS / 2:
                rows = split.rows[others]
                chances = None if options.chances is None else options.chances[rows, 0]
                outcomes = split.cases.outcomes[others]
                mix = Mix.of(self.out_of_fold[others], chances, outcomes, split.weights.at(others))
            yield Stack(fits, mix)
