"""Measure how often `ok` is right, on worlds that are drawn at random."""

import json
import time
from pathlib import Path

import numpy as np

from ris_lightning import evaluate
from ris_lightning.experiments.runner import Result, Results, run_trials
from studies.options import FOLDER, plan_of, study_parser
from studies.trials import print_tables
from studies.worlds.drawing import draw_world
from studies.worlds.scoring import result_of, text


def trial(seed: int) -> Result:
    rng = np.random.default_rng(seed)
    world = draw_world(rng)
    episodes = world.log(rng)
    start = time.process_time()
    report = evaluate(episodes)
    return result_of(report, world, episodes, time.process_time() - start)


def with_baseline(results: Results, folder: Path) -> Results:
    """Each trial with what another run found in the same world."""
    paired = {}
    for number, result in results.finished.items():
        other = json.loads((folder / "trials" / f"{number:06d}.json").read_text(encoding="utf-8"))
        if other["traits"] != result["traits"]:
            raise SystemExit(f"{folder} holds other worlds. Run it with the same --seed.")
        paired[number] = result | {"baseline": other}
    return Results(paired, results.failed)


def main(arguments: list[str]) -> int:
    parser = study_parser("worlds", __doc__, trials=1000, out=FOLDER / "worlds")
    parser.add_argument("--baseline", type=Path, help="the --out of another version's run")
    options = parser.parse_args(arguments)
    found = run_trials(trial, plan_of(options), {"study": "worlds"}, "Evaluating random worlds")
    return print_tables(with_baseline(found, options.baseline) if options.baseline else found, text)
