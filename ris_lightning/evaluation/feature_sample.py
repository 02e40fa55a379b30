"""The logged features at a sample of the steps: how they bear on the actions, and their balance."""

from functools import cached_property

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.models.binned import MOST_LEVELS
from ris_lightning.models.variables import Variables
from ris_lightning.reporting.report import Balance


class FeatureSample:
    def __init__(self, variables: Variables) -> None:
        self.rows = rows = variables.units.summary_rows
        self.weights = variables.units.step_weights.of_copies(rows)
        self.actions = variables.episodes.actions[rows]
        sampled = [v.at(rows) for v in variables.observed] + variables.sampled_levels(rows)
        self.names = [variable.name for variable in sampled]
        self.values = np.array([self._standardised(variable.values) for variable in sampled])

    def _standardised(self, values: Array) -> Array:
        return (values - self.weights.mean(values)) / (self.weights.deviation(values) or 1)

    @cached_property
    def strongest(self) -> tuple[str | None, float | None]:
        """The feature whose top or bottom quarter surely moves an action's odds most; how far."""
        if not self.names:
            return None, None
        actions = self.actions
        weights = self.weights.effectively()
        if actions.ndim == 1:
            taken = 1.0 * (actions == np.argsort(-np.bincount(actions))[:MOST_LEVELS, None])
        else:
            taken = 1.0 * (actions > np.median(actions, axis=0)).T
        usual = np.log((weights.sum(taken) + 0.5) / (weights.sum(1 - taken) + 0.5))
        strengths = []
        for values in self.values:
            low, high = np.quantile(values, [0.25, 0.75])
            sides = 1.0 * np.array([values <= low, values >= high if high > low else values > high])
            sides = weights.times(sides)
            yes = sides @ taken.T + 0.5
            no = sides @ (1 - taken).T + 0.5
            error = np.sqrt(1 / yes + 1 / no)
            strengths.append((np.abs(np.log(yes / no) - usual) - 2 * error).max())
        place = int(np.argmax(strengths))
        return self.names[place], float(np.exp(max(strengths[place], 0)))

    def balance(self, target_logp: Array, log_ratios: Array) -> list[Balance]:
        """Each feature's mean where the log agrees with the target, before and after weighting."""
        logs = target_logp[self.rows], log_ratios[self.rows]
        if not self.names or logs[0].max() == -np.inf:
            return []
        weights = (self.weights.times(np.exp(own - own.max())) for own in logs)
        means = [np.average(self.values, 1, own).tolist() for own in weights]
        return sorted(map(Balance, self.names, *means), key=lambda row: -abs(row.before))
