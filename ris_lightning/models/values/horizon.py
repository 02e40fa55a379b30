"""How long a model lets an episode run, and which logged endings were only the clock's."""

from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.episodes import Episodes
from ris_lightning.origin import Ending

OPEN_REACH = 10  # with no time limit in sight, in multiples of the longest episode
MOST_UNFINISHED = 0.05  # of the episodes, at that limit of ours


class Horizon(NamedTuple):
    going_on: Array  # (steps,) the chance that the clock allows another step; the last is 0
    ended: Array  # (N,) whether the system itself ended the episode at this step
    hidden: Array  # (N,) whether the log does not show what followed this step
    open: bool  # whether the limit is ours, since the log shows none


def horizon_of(episodes: Episodes, known: int | None = None) -> Horizon:
    """Without a flag that says so, several episodes of the greatest length show a time limit."""
    lengths, lasts = episodes.lengths, episodes.offsets[1:] - 1
    endings = None if episodes.origin is None else episodes.origin.endings
    endings = np.full(len(episodes), Ending.ENDED) if endings is None else endings
    longest = int(lengths.max())
    limited, cut = endings == Ending.TIME_LIMIT, endings == Ending.CUT
    at_longest = lengths == longest
    if known is not None:
        limited = limited | (lengths == known)
    elif not limited.any() and at_longest.sum() > 2 + 2 * (lengths == longest - 1).sum() // 3:
        limited = at_longest
    ended, hidden = np.zeros((2, episodes.steps), dtype=bool)
    ended[lasts], hidden[lasts] = ~(limited | cut), limited | cut
    stopped = np.bincount(lengths[limited] - 1, minlength=longest)
    went_on = len(episodes) - np.bincount(lengths - 1).cumsum()
    going_on = 1 - stopped / np.maximum(stopped + went_on, 1)
    is_open = known is None and going_on[-1] > 0
    if going_on[-1] > 0:
        going_on = np.r_[going_on, np.ones((known or OPEN_REACH * longest) - longest)]
        going_on[-1] = 0
    return Horizon(going_on, ended, hidden, bool(is_open))
