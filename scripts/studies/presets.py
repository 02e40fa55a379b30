"""The options and the trials of a study that collects episodes of one environment."""

import argparse
from pathlib import Path

from ris_lightning.experiments.runner import Results, Trial, run_trials
from studies.options import plan_of, study_parser


def preset_parser(
    study: str, description: str | None, env: str = "a preset"
) -> argparse.ArgumentParser:
    parser = study_parser(study, description, trials=100)
    parser.add_argument("env", help=env)
    parser.add_argument("--episodes", type=int, default=400, help="in each trial (default: 400)")
    return parser


def run_on_preset(study: str, trial: Trial, options: argparse.Namespace) -> Results:
    name = f"{study}-{Path(options.env).stem}-{options.episodes}"
    return run_trials(trial, plan_of(options, name), {"experiment": name}, name)
