"""A behavior policy that can act, for logs whose own is unknown: a fit on random features."""

import numpy as np
from scipy.special import softmax

from ris_lightning.arrays import Array, dense_codes, draw_categories, one_hot
from ris_lightning.episodes import rows_of
from ris_lightning.models.behavior.design import Design
from ris_lightning.models.behavior.logistic import LogisticFit
from ris_lightning.models.values.dynamics.transitions import Transitions
from ris_lightning.policies.acting import Actor, Moment

MOST_RANDOM_FEATURES = 200
STEPS_A_FEATURE = 400
IMITATED_STEPS = 100_000
MOST_CLASSIFIER_PARAMETERS = 300


class Imitation:
    """Continuous actions are also regressed on the target's, which are often nearly the same."""

    def __init__(self, log: Transitions, target: Actor) -> None:
        self.log = log
        self.target = target
        episodes = log.episodes
        rows = rows_of(episodes, log.units.sample(IMITATED_STEPS))
        most = MOST_RANDOM_FEATURES
        if episodes.discrete:
            most = MOST_CLASSIFIER_PARAMETERS // log.action_count
        count = min(most, len(rows) // STEPS_A_FEATURE)
        width = log.situations.shape[1]
        rng = np.random.default_rng(log.units.seed)
        self.projection = rng.normal(size=(width, count)) / width**0.5
        self.shift = rng.normal(size=count)
        features = self._features(log.logged_moment(rows))
        outputs = actions = episodes.actions[rows]
        weights = log.units.step_weights.of_copies(rows)
        if episodes.discrete:
            self.codes = np.unique(actions)
            design = Design(
                features[:, 1:], dense_codes(actions), len(self.codes), weights=weights.given
            )
            outputs = LogisticFit(design).predictor()(design).outputs
        weighted = weights.times(features.T)
        self.coefficients = np.linalg.lstsq(weighted @ features, weighted @ outputs, rcond=1e-10)[0]
        residuals = outputs - features @ self.coefficients
        self.deviations = np.array([weights.deviation(own) for own in residuals.T])

    def _features(self, moment: Moment) -> Array:
        log = self.log
        count = len(moment.starts)
        parts = [] if moment.observations is None else [moment.observations]
        if moment.states is not None:
            parts.append(one_hot(moment.states, log.situations.shape[1] - log.observed))
        seen = log.scaled(np.hstack([np.empty((count, 0)), *parts]))
        features = [np.ones((count, 1)), seen, np.tanh(seen @ self.projection + self.shift)]
        if not log.episodes.discrete:
            features.append(self.target.act(moment, np.zeros((count, log.acted.shape[1]))))
        return np.hstack(features)

    def noise(self, rng: np.random.Generator, count: int) -> Array:
        return self.target.noise(rng, count)

    def act(self, moment: Moment, noise: Array) -> Array:
        outputs = self._features(moment) @ self.coefficients
        if self.log.episodes.discrete:
            return self.codes[draw_categories(softmax(outputs, axis=1), noise)]
        return outputs + self.deviations * noise
