"""Episodes that the export cut short: those that stayed stand in for those that did not."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from ris_lightning.arrays import Array, dense_codes, one_hot, safe_log
from ris_lightning.episodes import Episodes, cut_steps
from ris_lightning.features import Features
from ris_lightning.models.behavior.design import Design
from ris_lightning.models.behavior.logistic import LogisticFit

SIGNIFICANCE = 0.01
FEWEST_CUTS_A_FEATURE = 5


class Cuts(NamedTuple):
    log_factors: Array  # (N,) to add to the log ratios: −inf at a cut, −log P(stay) elsewhere
    episodes: int
    by_state: bool  # whether the chance of a cut also depends on the state and the action


def fit_cuts(episodes: Episodes) -> Cuts | None:
    """Each step that did not end its episode was at risk. The factors average 1 over those."""
    cut = cut_steps(episodes)
    if not cut.any():
        return None
    at_risk = np.ones(episodes.steps, dtype=bool)
    at_risk[episodes.offsets[1:] - 1] = False
    at_risk |= cut
    times = episodes.times
    hazard = (np.bincount(times, cut) / np.maximum(np.bincount(times, at_risk), 1))[times]
    rows = np.flatnonzero(at_risk & (hazard > 0) & (hazard < 1))
    offset = safe_log(np.c_[1 - hazard[rows], hazard[rows]])
    log_stay, by_state = offset[:, 0], False
    features = Features.learn(episodes)
    if len(rows) and (features.width + 2) * FEWEST_CUTS_A_FEATURE <= cut.sum():
        acted = episodes.actions[rows]
        acted = one_hot(codes := dense_codes(acted), codes.max() + 1) if acted.ndim == 1 else acted
        outcome = cut[rows].astype(np.int64)
        fit = LogisticFit(Design(np.c_[features.apply(episodes)[rows], acted], outcome, 2, offset))
        gain = (fit.log_prob() - offset[np.arange(len(rows)), outcome]).sum()
        if by_state := bool(chdtrc(fit.parameters(), 2 * max(gain, 0)) < SIGNIFICANCE):
            log_stay = fit.log_prob()
    log_factors = np.zeros(episodes.steps)
    log_factors[rows] = -log_stay
    log_factors[cut] = -np.inf
    return Cuts(log_factors, int(cut.sum()), by_state)
