"""Measure each job against its baseline in one run, and check that the answers agree."""

import argparse
import sys
import tempfile
import traceback
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from benchmarks import (
    comparing,
    estimators,
    evaluate_command,
    features,
    large_logs,
    lightning_fit,
    many_actions,
    rollouts,
    train_command,
)
from benchmarks.measure import Row
from ris_lightning.progress import hushed, notice
from ris_lightning.reporting.terminal import table_text


def groups(scope_python: str) -> dict[str, Callable[[Path], Iterator[Row]]]:
    """Each takes a folder for its files."""
    return {
        "rollouts": lambda scratch: rollouts.rows(),
        "estimators": partial(estimators.rows, scope_python),
        "lightning": lightning_fit.rows,
        "scaling": evaluate_command.scaling_rows,
        "features": features.rows,
        "actions": many_actions.rows,
        "compare": comparing.rows,
        "startup": evaluate_command.startup_rows,
        "main": train_command.main_job_rows,
        "robots": train_command.robot_rows,
        "large": large_logs.rows,
    }


def main(arguments: list[str]) -> int:
    names = list(groups(""))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--scope-python", help="the Python of an environment with scope-rl==0.2.1")
    options = parser.parse_args(arguments)
    rows = []
    failed = []
    for name in options.only:
        if name == "estimators" and not options.scope_python:
            notice("Skipping the comparison with SCOPE-RL: it needs --scope-python.")
            continue
        notice(f"Measuring {name} ...")
        try:
            with tempfile.TemporaryDirectory() as scratch, hushed():
                for row in groups(options.scope_python)[name](Path(scratch)):
                    rows.append(row.cells())
        except Exception:  # the other rows took many minutes, and still stand
            traceback.print_exc()
            failed.append(name)
    print(table_text(["work", "ours", "baseline", "ratio", "target", ""], rows))
    if failed:
        print(f"\nThese failed, so some of their rows are missing: {', '.join(failed)}.")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
