"""REG (Li, Munos and Szepesvári, 2015), which knows the true dynamics."""

import numpy as np

from ris_lightning.arrays import Array, safe_log
from ris_lightning.episodes import Episodes


def reg_log_ratios(
    episodes: Episodes, trajectories: Array, start: Array, transition: Array
) -> Array:
    """Step ratios whose `is` estimate is Σ_h Pr(h | π_e) × the mean return of h.

    `trajectories` (m,) codes the distinct trajectories h. An episode's ratios multiply to
    Pr(h | π_e) over the share of the episodes that follow h.
    """
    states = episodes.states
    firsts = episodes.offsets[:-1]
    assert states is not None and episodes.target_logp is not None
    arrival = transition[np.roll(states, 1), np.roll(episodes.actions, 1), states]
    share = np.bincount(trajectories)[trajectories] / len(episodes)
    arrival[firsts] = start[states[firsts]] / share
    return episodes.target_logp + safe_log(arrival)
