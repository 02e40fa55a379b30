"""Whether what follows a state and an action also depends on the past, or on the time."""

import numpy as np

from ris_lightning.arrays import Array, pair_codes, within_groups
from ris_lightning.episodes import rows_of
from ris_lightning.models.values.base import Dependences
from ris_lightning.models.values.counted_mdp import CodedSteps, example_rows
from ris_lightning.models.values.horizon import Fate
from ris_lightning.models.variables import Variables
from ris_lightning.thresholds import ROUNDING
from ris_lightning.units import shuffles_within

TESTED_STEPS = 100_000
MANY_VISITS = 200
SHUFFLES = 24


class MarkovTest:
    """A permutation test, in which chance is measured by shuffling the steps within each cell.

    It does not depend on the target, so several can share it.
    """

    def __init__(self, steps: CodedSteps, variables: Variables) -> None:
        episodes = steps.episodes
        units = variables.units
        rows = rows_of(episodes, units.sample(TESTED_STEPS))
        cells = steps.cells[rows]
        # An episode that came back to a cell cannot have ended there, which skews a small cell.
        visits = pair_codes((episodes.times[rows] == 0).cumsum(), cells)
        kept = units.step_weights.unweighted.by_group(steps.cells)[cells] >= MANY_VISITS
        kept[np.unique(visits, return_index=True)[1]] = True
        rows = rows[kept]
        # A step at the horizon has no future, so it is shuffled only with others like it.
        groups = pair_codes(steps.cells[rows], steps.fates[rows] == Fate.FINAL)
        order = np.argsort(groups, kind="stable")
        self._rows = rows = rows[order]
        self._groups = groups[order]
        times = episodes.times[rows]
        self._starts = rows - times
        self._reward_size = float(np.abs(episodes.rewards).max())
        self._past = {
            "the last state": np.where(times > 0, steps.states[rows - 1] + 1, 0),
            "the last action": np.where(times > 0, episodes.actions[rows - 1] + 1, 0),
        }
        self._time = {"the step": _quarters(times)}
        if variables.drift:
            places = variables.drift[0].values[rows]
            self._time["the episode's place in the log"] = _quarters(places)
        self._shuffles = shuffles_within(self._groups, SHUFFLES, units.seed)

    def dependences(self, residuals: Array, preferences: Array) -> Dependences:
        """By how many deviations each variable explains the (N,) residuals better than chance.

        `preferences` (N,) says how much more the target favours each action than the log does. A
        residual that follows their running sum is just what would bias the model.
        """
        groups = self._groups
        values = within_groups(groups, residuals[self._rows])
        spread = np.sqrt(np.bincount(groups, values**2) / np.bincount(groups))[groups]
        least = ROUNDING * max(self._reward_size, np.abs(residuals).max())
        values = np.divide(values, spread, out=np.zeros_like(values), where=spread > least)
        series = [values, *(values[order] for order in self._shuffles)]
        past = self._past | {
            "the episode's earlier luck": self._so_far(residuals),
            "how like the target the earlier actions were": self._so_far(preferences),
        }
        return Dependences(
            on_the_past={name: _z_score(codes, groups, series) for name, codes in past.items()},
            on_time={name: _z_score(codes, groups, series) for name, codes in self._time.items()},
        )

    def _so_far(self, values: Array) -> Array:
        """The quarter that each step's sum of earlier values is in, allowing for their number."""
        earlier = np.cumsum(values) - values
        sums = earlier[self._rows] - earlier[self._starts]
        sums /= np.sqrt(1 + self._rows - self._starts) * (np.abs(values).max() or 1)
        return _quarters(sums.round(9))


def _quarters(values: Array) -> Array:
    return np.searchsorted(np.unique(np.quantile(values, [0.25, 0.5, 0.75])), values)


def _z_score(codes: Array, groups: Array, series: list[Array]) -> float:
    """Of the codes' effect: one that all groups share, or one of each group's own, if that is
    clearer. The first series is the real one, and the rest are shuffled."""
    parts = pair_codes(groups, codes)
    code_of = codes[example_rows(parts)]
    sums = np.array([np.bincount(parts, values) for values in series])
    overall = np.array([np.bincount(code_of, each) for each in sums])
    return max(
        _beyond_chance(sums, np.bincount(parts)), _beyond_chance(overall, np.bincount(codes))
    )


def _beyond_chance(sums: Array, sizes: Array) -> float:
    found, *chance = np.cbrt(sums**2 @ (1 / sizes.clip(min=1)))  # which makes a χ² nearly normal
    spread = float(np.std(chance, ddof=1))
    return float(found - np.mean(chance)) / spread if spread > 1e-6 * (1 + found) else 0.0
