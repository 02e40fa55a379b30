"""The actions over which q is averaged to give v. Their mean is unbiased, so DR stays so too."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ris_lightning.arrays import Array, pieces
from ris_lightning.case_weights import CaseWeights
from ris_lightning.episodes import Episodes
from ris_lightning.scores import Choices, Normals, Scores
from ris_lightning.units import Units, shuffled_rows

MOST_OPTIONS = 12  # for a step that is not counted
MOST_DRAWS_A_STEP = 360
MOST_DRAWS_IN_ALL = 2_000_000


class Options(NamedTuple):
    """At each step, the logged action and then some that the target might take."""

    actions: Array | None  # (N, options) or (N, options, d), as in `Cases`
    shares: Array  # (N, options) each one's part in v
    chances: Array | None = None  # (N, options) the target's probability of each

    def select(self, rows: Array | slice) -> "Options":
        return Options(*(None if own is None else own[rows] for own in self))  # type: ignore[arg-type]

    def values(self, q: Array) -> Array:
        """(N, 2) q and v, from (N, options) predictions."""
        return np.column_stack([q[:, 0], np.einsum("no,no->n", q, self.shares)])


def options_of(episodes: Episodes, target: Scores, units: Units) -> Options:
    """A target that is only a column has none, and its q is its v."""
    if isinstance(target, Choices):
        return _of_choices(episodes, target, units)
    if isinstance(target, Normals):
        return _of_normals(target, units)
    return Options(None, np.ones((episodes.steps, 1)))


def _of_choices(episodes: Episodes, target: Choices, units: Units) -> Options:
    table = target.table
    rows = np.arange(episodes.steps) if target.row_of is None else target.row_of
    runs = list(pieces(*table.shape))
    support = max(int(np.count_nonzero(table[run], axis=1).max()) for run in runs)
    # The copies of a counted step would share one draw, whose noise would not average out.
    if support <= MOST_OPTIONS or units.weights.counts is not None:
        possible = [np.argsort(table[run] == 0, kind="stable")[:, :support].copy() for run in runs]
        actions = np.vstack(possible)[rows]
        shares = table[rows[:, None], actions]
    else:
        # Each row's distribution function is raised by its number, so one search serves them all.
        cumulative = table.cumsum(axis=1)
        cumulative /= cumulative[:, -1:]
        cumulative += np.arange(len(table))[:, None]
        uniforms = _latin_hypercubes(units, MOST_OPTIONS, 1)[..., 0]
        places = np.searchsorted(cumulative.ravel(), rows[:, None] + uniforms)
        actions = (places - rows[:, None] * table.shape[1]).clip(0, table.shape[1] - 1)
        shares = np.full(actions.shape, 1 / MOST_OPTIONS)
    actions = np.c_[episodes.actions, actions]
    return Options(actions, np.c_[np.zeros(len(rows)), shares], table[rows[:, None], actions])


def _of_normals(target: Normals, units: Units) -> Options:
    count = _draws_a_step(units.step_weights)
    noise = ndtri(_latin_hypercubes(units, count, target.mean.shape[1]).clip(1e-12, 1 - 1e-12))
    deviation = np.broadcast_to(np.exp(target.log_std), target.mean.shape)
    draws = target.mean[:, None] + deviation[:, None] * noise
    shares = np.r_[0, np.full(count, 1 / count)]
    actions = np.concatenate([target.latent[:, None], draws], axis=1)
    return Options(actions, np.broadcast_to(shares, actions.shape[:2]))


def _draws_a_step(steps: CaseWeights) -> int:
    """The copies of a counted step share its draws, so it needs more for as little noise."""
    if steps.counts is None:
        return MOST_OPTIONS
    usual_count = np.average(steps.counts, weights=steps.counts)
    wanted = math.ceil(MOST_OPTIONS * math.sqrt(usual_count))
    affordable = max(MOST_DRAWS_IN_ALL // steps.rows, MOST_OPTIONS)
    return min(wanted, affordable, MOST_DRAWS_A_STEP)


def _latin_hypercubes(units: Units, draws: int, dimensions: int) -> Array:
    """(N, draws, dimensions) uniforms. In each dimension, a step has one in each stratum."""
    strata = [shuffled_rows(draws, units.seed, dimension) for dimension in range(dimensions)]
    shifts = units.uniforms(dimensions)
    # Each step rotates the later dimensions (Cranley and Patterson, 1976). If all steps paired the
    # strata alike, the chance correlation of those pairs would bias v, however large the log.
    shifts[:, 1:] *= draws
    return (np.transpose(strata) + shifts[:, None]) % draws / draws
