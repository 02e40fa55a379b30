"""What the held-out steps say of the mean networks, and of which amounts are noisy."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ris_lightning.arrays import Array
from ris_lightning.episodes import rows_by_time, rows_of
from ris_lightning.models.values.dynamics.ensemble import Ensemble
from ris_lightning.models.values.dynamics.neighbours import Neighbours
from ris_lightning.models.values.dynamics.transitions import Transitions
from ris_lightning.thresholds import MIN_SAMPLE, MOST_SHARE, ROUNDING

INSPECTED_STEPS = 40_000
# Members share most of a misfit, and so do neighbouring steps only in part.
MISFIT_PER_DISAGREEMENT = 6.0
MISFIT_PER_CORRELATION = 3.0
MEMORY_SPANS = (5, 30)


class Inspection(NamedTuple):
    noisy: Array  # the places, among the moving columns, of those that have noise of their own
    noise_share: float  # how much of the variance of the held-out errors is that noise
    unexplained: float  # the ensemble's held-out squared error, over that of predicting the mean
    memory_gain: float  # the largest share of any outcome's variance that a longer past explains


def inspect(ensemble: Ensemble) -> Inspection:
    log = ensemble.transitions
    rows = rows_of(log.episodes, log.units.sample(INSPECTED_STEPS, episodes=MIN_SAMPLE))
    found = ensemble.at_logged(rows)
    held_out = log.folds[rows], np.arange(len(rows))
    error = float(np.mean((log.rewards[rows] - found.reward.numpy()[held_out][:, 0]) ** 2))
    usual = float(np.mean(log.rewards[rows] ** 2))
    continued = log.continued[rows]
    residuals = (log.changes[rows] - found.change.numpy()[held_out])[continued]
    if not residuals.size:
        return Inspection(np.arange(0), 0.0, error / (usual or 1), 0.0)
    rows = rows[continued]
    errors = np.square(residuals).mean(axis=0)
    usual += float(np.square(log.changes[rows]).mean(axis=0).sum())
    shares = _noise_shares(log, rows, residuals, found.change.numpy()[:, continued])
    total = float(errors.sum())
    noise_share = float(shares @ errors) / (total or 1)
    if noise_share < MOST_SHARE:  # drawing it would mostly draw the misfit
        noise_share = 0.0
    noisy = np.flatnonzero((shares > MOST_SHARE) & (noise_share > 0))
    return Inspection(noisy, noise_share, (error + total) / (usual or 1), _memory(ensemble))


def _noise_shares(log: Transitions, rows: Array, residuals: Array, predictions: Array) -> Array:
    """How much of each column's error is noise, and not misfit.

    No member can predict noise, so they agree about it, and neighbouring steps do not share it.
    """
    disagreement = predictions.var(axis=0, ddof=1).mean(axis=0)
    errors = np.square(residuals).mean(axis=0)
    # Members that fit the noise of a small log disagree too, but they then explain little.
    by_members = np.minimum(
        MISFIT_PER_DISAGREEMENT * disagreement / (errors + ROUNDING), 1 - errors
    )
    neighbours = Neighbours(log, rows)
    order = np.argsort(rows)
    own, nearest = (
        residuals[order[np.searchsorted(rows, some, sorter=order)]]
        for some in (neighbours.probes, neighbours.of_probes()[1])
    )
    squares = (np.square(own) + np.square(nearest)).sum(axis=0) / 2
    correlation = (own * nearest).sum(axis=0) / (squares + ROUNDING)
    misfit = np.maximum(by_members, MISFIT_PER_CORRELATION * correlation)
    varies = np.ptp(log.changes[rows], axis=0) > 0  # a clock only counts on
    return np.clip(1 - misfit, 0, 1) * varies


def _memory(ensemble: Ensemble) -> float:
    """Regress the errors on running means of earlier actions and errors, half against half."""
    log = ensemble.transitions
    chosen = log.units.sample(INSPECTED_STEPS, episodes=2)
    episodes = log.episodes.select(chosen)
    rows = rows_of(log.episodes, chosen)
    found = ensemble.at_logged(rows)
    ending = log.ended[rows] - expit(found.ending.numpy()).mean(axis=0)[:, 0]
    errors = np.column_stack([
        log.rewards[rows] - found.reward.numpy().mean(axis=0)[:, 0],
        (log.changes[rows] - found.change.numpy().mean(axis=0)) * log.continued[rows, None],
        ending * log.ending_known[rows] / (log.ended.std() or np.inf),
    ])  # fmt: skip
    signals = np.hstack([log.acted[rows], errors])
    past = np.zeros((len(rows), len(MEMORY_SPANS), signals.shape[1]))
    rates = 1 / np.array(MEMORY_SPANS)[:, None]
    for now in rows_by_time(episodes)[1:]:
        past[now] = (1 - rates) * past[now - 1] + rates * signals[now - 1, None]
    x = np.column_stack([past.reshape(len(rows), -1), episodes.times / episodes.lengths.max()])
    x -= x.mean(axis=0)
    errors -= errors.mean(axis=0)
    first_half = np.repeat(log.units.folds(2).argmax(axis=0)[chosen] == 0, episodes.lengths)
    gain = np.zeros(errors.shape[1])
    for half in (first_half, ~first_half):
        lines = np.linalg.lstsq(x[half].T @ x[half], x[half].T @ errors[half], rcond=1e-9)[0]
        gain += (errors[~half] ** 2 - (errors[~half] - x[~half] @ lines) ** 2).sum(axis=0)
    return max(float(gain.max()) / len(rows), 0.0)
