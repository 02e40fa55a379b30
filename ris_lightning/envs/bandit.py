"""The paper's continuous bandit: one action in [0, 1], and the reward is the action."""

import numpy as np

from ris_lightning.episodes import Episodes

HALF_CHANCES = np.array([0.25, 0.75])  # of an action below 0.5, and above; uniform within each
VALUE = float(HALF_CHANCES @ [0.25, 0.75])


def bandit_episodes(count: int, seed: int) -> Episodes:
    """On-policy draws. The action is logged as its half, so counts give the two-bin density."""
    choice, position = np.random.default_rng(seed).random((count, 2)).T
    halves = (choice >= HALF_CHANCES[0]).astype(np.int64)
    log_prob = np.log(HALF_CHANCES[halves])
    return Episodes(
        offsets=np.arange(count + 1),
        actions=halves,
        rewards=(halves + position) / 2,
        target_logp=log_prob,
        behavior_logp=log_prob,
    )
