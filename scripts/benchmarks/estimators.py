"""Six estimators and their intervals, against SCOPE-RL."""

import json
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.measure import Row, check, fastest
from benchmarks.processes import run
from ris_lightning import Episodes
from ris_lightning.arrays import Array, draw_categories
from ris_lightning.estimators.importance import Outcomes, estimate
from ris_lightning.estimators.resampling import resample_fixed, resampled_variance
from ris_lightning.units import Units

EPISODES, LENGTH = 10_000, 100


def rows(scope_python: str, scratch: Path) -> Iterator[Row]:
    rng = np.random.default_rng(0)
    steps = EPISODES * LENGTH
    behavior = rng.dirichlet(np.full(4, 20), steps)
    target = 0.8 * behavior + 0.2 * rng.dirichlet(np.full(4, 20), steps)
    actions = draw_categories(behavior, rng.random(steps))
    values = rng.random((steps, 4))
    rewards = rng.random(steps)
    taken = np.arange(steps), actions
    logged = behavior[taken]
    np.savez(
        scratch / "inputs.npz", action=actions, reward=rewards, pscore=logged,
        evaluation_policy_action_dist=target, state_action_value_prediction=values,
    )  # fmt: skip
    command = scope_python, Path(__file__).with_name("scope_rl_peer.py"), scratch / "inputs.npz"
    peer = json.loads(run(*command).stdout)

    def prepared() -> tuple[Outcomes, Array]:
        """From the same arrays that SCOPE-RL starts with, since its time includes this."""
        ratios = target[taken] / logged
        q = values[taken]
        v = np.einsum("ij,ij->i", target, values)
        offsets = np.arange(EPISODES + 1) * LENGTH
        episodes = Episodes(offsets=offsets, actions=actions, rewards=rewards, q=q, v=v)
        return Outcomes(episodes, 0.99), np.log(ratios)

    ((seconds, estimates),) = fastest(lambda: estimate(*prepared()), repeats=5)
    for name, value in estimates.items():
        check(math.isclose(value, peer["values"][name], rel_tol=1e-7), f"{name} and SCOPE-RL's")
    yield Row(
        "six estimators, 10,000 x 100 steps", 1e3 * seconds, 1e3 * peer["seconds"], "ms", 15, True
    )

    ((seconds, resampled),) = fastest(
        lambda: resample_fixed(*prepared(), Units(np.arange(EPISODES + 1) * LENGTH), 10_000),
        repeats=2,
    )
    for name in ("is", "pdis", "dr"):  # SCOPE-RL does not renormalise the other three
        width = 2 * 1.96 * math.sqrt(resampled_variance(resampled[name])[0])
        check(math.isclose(width, peer["widths"][name], rel_tol=0.1), f"{name}'s intervals")
    yield Row("their intervals, 10,000 resamples", seconds, peer["interval_seconds"], "s", 3, True)
