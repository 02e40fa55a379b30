"""Measure how often `ok` is right for a log in batches, whose sample is a fiftieth of it."""

import time
from dataclasses import replace

import numpy as np

from ris_lightning.experiments.runner import Result, run_trials
from ris_lightning.logs.batches.base import Sizes
from studies.batched import in_batches
from studies.options import FOLDER, plan_of, study_parser
from studies.trials import print_tables
from studies.worlds.drawing import draw_world
from studies.worlds.scoring import result_of, text

ONE_IN = 50
BATCH_ROWS = 2**16
LARGEST_SAMPLE = 2000  # episodes


def trial(seed: int) -> Result:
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
    return print_tables(found, text)
