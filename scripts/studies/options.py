"""The options that the studies share."""

import argparse
from pathlib import Path

from ris_lightning.experiments.runner import Plan

FOLDER = Path("runs/studies")


def study_parser(
    name: str, description: str | None, trials: int, seed: int = 0, out: Path = FOLDER
) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(f"study.py {name}", description=description)
    add = parser.add_argument
    add("--trials", type=int, default=trials, help=f"independent repeats (default: {trials})")
    add("--seed", type=int, default=seed, help=f"the random seed (default: {seed})")
    add("--workers", type=int, help="processes (default: one for each core)")
    add("--out", type=Path, default=out, help="holds the trials, so that the study can resume")
    return parser


def plan_of(options: argparse.Namespace, subfolder: str = "") -> Plan:
    return Plan(options.out / subfolder, options.trials, options.seed, options.workers)
