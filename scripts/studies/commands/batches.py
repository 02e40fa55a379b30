"""Measure how often `ok` is right for a log in batches, whose sample is a fiftieth of it."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from ris_lightning.experiments.runner import run_trials
from ris_lightning.logs.batches.base import Sizes
from ris_lightning.reporting.terminal import table_text
from studies.batched import in_batches
from studies.options import FOLDER, plan_of, study_parser
from studies.worlds.drawing import draw_world
from studies.worlds.scoring import HEADER, result_of, rows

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


def main(arguments: list[str]) -> int:
    parser = study_parser("batches", __doc__, trials=200, out=FOLDER / "batches")
    options = parser.parse_args(arguments)
    plan = plan_of(options)
    found = run_trials(trial, plan, {"study": "batches"}, "Evaluating random worlds in batches")
    if found.failed:
        return 1
    print(table_text(HEADER, list(rows(list(found.finished.values())))))
    return 0
