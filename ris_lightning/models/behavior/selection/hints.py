"""What the logged probabilities and the target can tell a fit that was made without them."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from ris_lightning.arrays import Array, safe_log
from ris_lightning.models.behavior.base import BehaviorFit
from ris_lightning.models.behavior.design import DiscreteFit
from ris_lightning.models.behavior.penalised import HELD_PROBABILITIES
from ris_lightning.models.behavior.selection.base import Selection
from ris_lightning.models.behavior.selection.score_test import bonferroni_bar, minus_log_p
from ris_lightning.models.behavior.selection.search import Start, select_plain
from ris_lightning.models.variables import Variables
from ris_lightning.policies.clone import LOG_LIMIT
from ris_lightning.scores import Choices, Scores
from ris_lightning.thresholds import (
    BEYOND_CHANCE,
    BEYOND_SEARCH,
    PROOF_OF_MISFIT,
    WARNING_SIGNIFICANCE,
)
from ris_lightning.units import Units

TARGET_TERM = "the target"
LOGGED_TERM = "the logged probabilities"


class Gain(NamedTuple):
    """A fit's log-likelihood, less that of some given probabilities."""

    evidence: float
    parameters: int

    @classmethod
    def of(cls, fit: BehaviorFit, log_prob: Array, units: Units) -> "Gain":
        if log_prob.min() == -math.inf:
            return cls(math.inf, fit.parameters())
        return cls(units.evidence(fit.log_prob() - log_prob), fit.parameters())

    def is_too_small(self, significance: float = WARNING_SIGNIFICANCE) -> bool:
        """For the fit's size. If its class held them, it would gain half a χ² on them."""
        least = chdtri(max(self.parameters, 1), 1 - significance) / 2
        return bool(self.evidence < least - PROOF_OF_MISFIT)

    def is_too_large(self, terms: int) -> bool:
        """For them to be the true ones. A term that was chosen gains more than its χ²."""
        half_freedom = self.parameters / 2
        return self.evidence > half_freedom + BEYOND_SEARCH * (1 + math.sqrt(half_freedom) + terms)

    @property
    def is_by_chance(self) -> bool:
        if not self.evidence < math.inf:
            return False
        evidence = minus_log_p(2 * max(self.evidence, 0), self.parameters)
        return bool(evidence < -math.log(WARNING_SIGNIFICANCE))


def with_hints(
    selection: Selection,
    variables: Variables,
    history: int,
    logged: Array | None,
    target: Scores | None,
) -> Selection:
    """The default fit again from the start, if the log shows that it lacks either."""
    fit = selection.fit
    if not isinstance(fit, DiscreteFit):
        return selection
    start: Start
    if logged is not None and (offset := _logged_logits(logged, fit, variables)) is not None:
        name = LOGGED_TERM
        start = partial(replace, offset=offset)
    elif target is not None and (logits := _target_logits(target, fit, variables)) is not None:
        name = TARGET_TERM
        start = partial(replace, directions=logits[..., None])
    else:
        return selection
    hinted = select_plain("linear", history, variables, grow=True, start=start)
    return hinted._replace(terms=(name, *hinted.terms))


def _logged_logits(logged: Array, fit: DiscreteFit, variables: Variables) -> Array | None:
    """(N, 2) Only of two actions does one's probability give the other's."""
    taken = variables.action.values
    units = variables.units
    if taken.max() != 1 or not Gain.of(fit, logged, units).is_too_small():
        return None
    own = taken == np.arange(2)[:, None]
    # A column that is not the logged action's probability would give that action away.
    excess = own * np.exp(-logged) - 1
    weights = units.step_weights
    errors = np.sqrt(weights.sum(np.square(excess)) * units.design_effect(excess))
    if (np.abs(weights.sum(excess)) > BEYOND_CHANCE * errors).any():
        return None
    return logits_of_logged(logged, taken)


def logits_of_logged(logged: Array, taken: Array) -> Array:
    """(N, 2) from the log-probability of the action taken, which may be rounded above 0."""
    of_the_other = safe_log(-np.expm1(logged.clip(max=0)))
    return np.where(taken == np.arange(2)[:, None], logged, of_the_other).T


def logits_of_target(target: Choices, actions: Array) -> Array:
    """(N, actions)"""
    logits = safe_log(target.table[:, actions]).clip(min=-LOG_LIMIT)
    return logits if target.row_of is None else logits[target.row_of]


def _target_logits(target: Scores, fit: DiscreteFit, variables: Variables) -> Array | None:
    """(N, logged actions) if a score test says that the actions follow them beyond the fit."""
    episodes = variables.episodes
    taken = variables.action.values
    if not isinstance(target, Choices):
        return None
    if episodes.steps * len(target.labels) > HELD_PROBABILITIES / 2:
        return None
    logits = logits_of_target(target, np.flatnonzero(np.bincount(episodes.actions)))
    expected = np.einsum("an,na->n", fit.chances(slice(None)), logits)
    scores = logits[np.arange(episodes.steps), taken] - expected
    left = scores - fit.explained(scores)
    weights = variables.units.step_weights
    variance = weights.sum(left**2) * variables.units.design_effect(left[None])
    if not variance > math.ulp(1.0) ** 0.5 * weights.sum(scores**2):  # the fit can express them
        return None
    evidence = minus_log_p(weights.sum(scores) ** 2 / variance, 1)
    return logits if evidence > bonferroni_bar(2) else None
