"""Whether what follows a state and an action also depends on the past, or on the time."""

import numpy as np

from ris_lightning.arrays import Array, dense_codes, pair_codes
from ris_lightning.episodes import Episodes
from ris_lightning.models.values.horizon import Horizon

MOST_STEPS = 100_000
MANY_VISITS = 200
SHUFFLES = 24
BINS = 4


class Steadiness:
    """A permutation test, in which chance is measured by shuffling the steps within each cell.

    It does not depend on the target, so several can share it.
    """

    def __init__(self, episodes: Episodes, cells: Array, states: Array, horizon: Horizon) -> None:
        rows = np.arange(0, episodes.steps, 2 * (episodes.steps // (2 * MOST_STEPS)) + 1)
        # An episode that came back to a cell cannot have ended there, which skews a small cell.
        visits = pair_codes(rows - episodes.times[rows], cells[rows])
        firsts = rows[np.unique(visits, return_index=True)[1]]
        rows = np.union1d(firsts, rows[np.bincount(cells)[cells[rows]] >= MANY_VISITS])
        self._rows = rows = rows[np.argsort(cells[rows], kind="stable")]
        self._cells, times = dense_codes(cells[rows]), episodes.times[rows]
        self._starts, self._size = rows - times, float(np.abs(episodes.rewards).max())
        self._variables = {
            "the last state": np.where(times > 0, states[rows - 1] + 1, 0),
            "the last action": np.where(times > 0, episodes.actions[rows - 1] + 1, 0),
            "the step": np.where(horizon.hidden[rows], BINS, _quarters(times)),
            "the episode's place in the log": _quarters(self._starts),
        }
        rng = np.random.default_rng(0)
        self._shuffles = [np.argsort(self._cells + rng.random(len(rows))) for _ in range(SHUFFLES)]

    def dependences(self, surprises: Array, leanings: Array) -> dict[str, float]:
        """By how many deviations each variable explains the (N,) surprises better than chance.

        `leanings` (N,) says how much more the target favours each action than the log does. A
        surprise that follows their running sum is just what would bias the model.
        """
        cells, values = self._cells, surprises[self._rows]
        sizes, least = np.bincount(cells), 1e-9 * max(self._size, np.abs(surprises).max())
        values = values - (np.bincount(cells, values) / sizes)[cells]
        spread = np.sqrt(np.bincount(cells, values**2) / sizes)[cells]
        values = np.divide(values, spread, out=np.zeros_like(values), where=spread > least)
        pasts = {
            "the episode's earlier luck": self._so_far(surprises),
            "how like the target the earlier actions were": self._so_far(leanings),
        }
        series = [values, *(values[order] for order in self._shuffles)]
        return {
            name: _score(codes, cells, series) for name, codes in (self._variables | pasts).items()
        }

    def _so_far(self, values: Array) -> Array:
        """The quarter that each step's sum of earlier values is in, allowing for their number."""
        earlier = np.cumsum(values) - values
        sums = (earlier[self._rows] - earlier[self._starts]) / np.sqrt(
            1 + self._rows - self._starts
        )
        return _quarters(sums.round(9))


def _quarters(values: Array) -> Array:
    return np.searchsorted(np.unique(np.quantile(values, np.arange(1, BINS) / BINS)), values)


def _score(codes: Array, cells: Array, series: list[Array]) -> float:
    """For a lean overall, or in any direction by cell. The first series is the real one."""
    groups = pair_codes(cells, codes)
    code_of = np.zeros(groups.max() + 1, dtype=np.int64)
    code_of[groups] = codes
    sums = np.array([np.bincount(groups, values) for values in series])
    overall = np.array([np.bincount(code_of, each) for each in sums])
    return max(
        _beyond_chance(sums, np.bincount(groups)), _beyond_chance(overall, np.bincount(codes))
    )


def _beyond_chance(sums: Array, sizes: Array) -> float:
    found, *chance = np.cbrt(sums**2 @ (1 / sizes.clip(min=1)))  # which makes a χ² nearly normal
    spread = float(np.std(chance, ddof=1))
    return float(found - np.mean(chance)) / spread if spread > 1e-6 * (1 + found) else 0.0
