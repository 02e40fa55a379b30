"""Measure each job against its baseline in one run, and check that the answers agree."""

import argparse
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from benchmarks import (
    commands,
    comparing,
    estimators,
    features,
    large_logs,
    lightning_fit,
    many_actions,
    rollouts,
)
from benchmarks.measure import Row
from ris_lightning.progress import hushed, notice
from ris_lightning.reporting.terminal import table_text

GROUPS = (
    "rollouts",
    "estimators",
    "lightning",
    "scaling",
    "features",
    "actions",
    "compare",
    "startup",
    "main",
    "robots",
    "large",
)


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=GROUPS)
    parser.add_argument("--scope-python", help="the Python of an environment with scope-rl==0.2.1")
    options = parser.parse_args(arguments)
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        measurements: dict[str, Callable[[], Iterator[Row]]] = {
            "rollouts": rollouts.rows,
            "estimators": partial(estimators.rows, options.scope_python, scratch),
            "lightning": partial(lightning_fit.rows, scratch),
            "scaling": partial(commands.scaling_rows, scratch),
            "features": partial(features.rows, scratch),
            "actions": partial(many_actions.rows, scratch),
            "compare": partial(comparing.rows, scratch),
            "startup": partial(commands.startup_rows, scratch),
            "large": partial(large_logs.rows, scratch),
            "main": partial(commands.main_job_rows, scratch),
            "robots": partial(commands.robot_rows, scratch),
        }
        for group in options.only:
            if group == "estimators" and not options.scope_python:
                notice("Skipping the comparison with SCOPE-RL: it needs --scope-python.")
                continue
            notice(f"Measuring {group} ...")
            with hushed():
                rows += [row.cells() for row in measurements[group]()]
    print(table_text(["work", "ours", "baseline", "ratio", "target", ""], rows))


if __name__ == "__main__":
    main(sys.argv[1:])
