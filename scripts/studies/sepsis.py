"""ICU-Sepsis as a pair of tasks."""

from functools import cache
from pathlib import Path

import numpy as np

from ris_lightning.envs.finite import FiniteMDP
from ris_lightning.envs.tasks import Task
from ris_lightning.policies.tabular import TabularPolicy

HORIZON = 500


@cache  # each worker loads the 200 MB of arrays once
def sepsis_tasks(path: Path) -> dict[str, Task]:
    """`path` is an NPZ of transition, reward, start, clinician and optimal."""
    with np.load(path) as file:
        arrays = dict(file)
    clinician = arrays.pop("clinician")
    optimal = arrays.pop("optimal")
    mdp = FiniteMDP("icu-sepsis", HORIZON, terminal=np.arange(716) >= 713, **arrays)
    targets = {"mix": 0.9 * clinician + 0.1 * optimal, "optimal": optimal}
    return {
        name: Task(mdp, TabularPolicy.numbered(clinician), TabularPolicy.numbered(table), HORIZON)
        for name, table in targets.items()
    }
