"""How long a model lets an episode run, and which logged endings were only the clock's."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.case_weights import CaseWeights
from ris_lightning.episodes import Episodes
from ris_lightning.origin import Ending

OPEN_REACH = 10  # with no time limit in sight, in multiples of the longest episode


class Fate(IntEnum):
    """What followed a step."""

    WENT_ON = 0
    CUT = 1  # the episode went on, but the log does not show where
    ENDED = 2  # by the system itself
    STOPPED = 3  # by a time limit that other episodes outlast
    FINAL = 4  # at the horizon, where it no longer matters whether the system would have ended


class Horizon(NamedTuple):
    going_on: Array  # (steps,) the chance that the clock allows another step; the last is 0
    open: bool = False  # whether the limit is ours, since the log shows none

    def closed_at(self, steps: int) -> "Horizon":
        """The same, but no longer than so many steps."""
        return Horizon(np.r_[self.going_on[:-1][: steps - 1], 0])

    def fates(self, episodes: Episodes) -> Array:
        """(N,) of Fate, for any episodes."""
        endings = _endings(episodes)
        last_fates = np.select(
            [endings == Ending.CUT, endings == Ending.TIME_LIMIT],
            [Fate.CUT, Fate.STOPPED],
            Fate.ENDED,
        )
        last_fates[episodes.lengths >= len(self.going_on)] = Fate.FINAL
        fates = np.full(episodes.steps, Fate.WENT_ON, dtype=np.int8)
        fates[episodes.offsets[1:] - 1] = last_fates
        return fates


def _endings(episodes: Episodes) -> Array:
    if episodes.origin is None or episodes.origin.endings is None:
        return np.full(len(episodes), Ending.ENDED)
    return episodes.origin.endings


def horizon_of(episodes: Episodes, known: int | None = None) -> Horizon:
    """Without a flag that says so, several episodes of the greatest length show a time limit."""
    lengths = episodes.lengths
    longest = int(lengths.max())
    limited = _endings(episodes) == Ending.TIME_LIMIT
    at_longest = lengths == longest
    cases = CaseWeights.of(episodes)
    # Without a limit, the number of episodes would go on falling from one length to the next.
    expected_at_longest = 2 + 2 * cases.count(lengths == longest - 1) // 3
    if known is not None:
        limited = limited | (lengths == known)
    elif not limited.any() and cases.count(at_longest) > expected_at_longest:
        limited = at_longest
    stopped = cases.by_group(lengths - 1, limited)
    # An episode that was cut outlasted the clock, too.
    cut = cases.by_group(lengths - 1, _endings(episodes) == Ending.CUT)
    went_on = np.r_[cases.by_group(lengths - 1)[:0:-1].cumsum()[::-1], 0] + cut
    going_on = 1 - stopped / np.where(stopped > 0, stopped + went_on, 1)
    if stopped[-1]:
        going_on[-1] = 0
        return Horizon(going_on)
    going_on = np.r_[going_on, np.ones((known or OPEN_REACH * longest) - longest)]
    going_on[-1] = 0
    return Horizon(going_on, open=known is None)
