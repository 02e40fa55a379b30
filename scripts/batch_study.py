"""Measure how often `ok` is right for a log in batches, whose sample is a fiftieth of it."""

import argparse
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ris_lightning.experiments.runner import Plan, run_trials
from ris_lightning.logs.batches.base import Sizes
from ris_lightning.reporting.terminal import table_text
from studies.batched import in_batches
from studies.worlds.drawing import draw_world
from world_study import result_of, rows

ONE_IN = 50
BATCH_ROWS = 2**16
LARGEST_SAMPLE = 2000  # episodes


def trial(seed: int) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    world = draw_world(rng)
    size = ONE_IN * min(world.traits.episodes, LARGEST_SAMPLE)
    world = replace(world, traits=world.traits._replace(episodes=size))
    episodes = world.log(rng)
    start = time.process_time()
    report = in_batches(episodes, Sizes(episodes.steps // ONE_IN, BATCH_ROWS, BATCH_ROWS))
    return result_of(report, world, episodes, time.process_time() - start)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=200, help="worlds (default: 200)")
    parser.add_argument("--seed", type=int, default=0, help="the random seed (default: 0)")
    parser.add_argument("--workers", type=int, help="processes (default: one for each core)")
    parser.add_argument("--out", type=Path, default=Path("runs/studies/batches"))
    options = parser.parse_args()
    plan = Plan(options.out, options.trials, options.seed, options.workers)
    found = run_trials(trial, plan, {"study": "batches"}, "Evaluating random worlds in batches")
    if found.failed:
        return 1
    header = ["slice", "worlds", "ok", "value covered", "lift covered", "lift's RMSE"]
    print(table_text(header, list(rows(list(found.finished.values())))))
    return 0


if __name__ == "__main__":
    raise SystemExit(main())
