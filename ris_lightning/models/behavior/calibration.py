"""Calibrating a network's weights, by an anchored fit that starts from the network.

Its weights are far off when its residuals correlate with the difference between the target's
outputs and its own. A regression on that difference, and on a constant, takes the correlation out.
"""

from ris_lightning.arrays import Array
from ris_lightning.episodes import Episodes
from ris_lightning.models.behavior.anchored import anchored_design
from ris_lightning.models.behavior.mixture import EpisodeMixture
from ris_lightning.models.behavior.regression import solve
from ris_lightning.scores import Scores


def calibrated(episodes: Episodes, network: Scores, target: Scores) -> Array:
    """(N,) log-probabilities. A target that is only a column gives only the constant."""
    fit = solve(anchored_design(episodes, target, network))
    return EpisodeMixture(fit, episodes, target.log_prob).log_prob()
