"""`ris compare` with ten targets, against the same command with one."""

import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks import evaluate_command, features
from benchmarks.measure import Row, check, fastest
from benchmarks.processes import RIS, run


def rows(scratch: Path) -> Iterator[Row]:
    logs = {
        "tabular, 2,000 steps": evaluate_command.log_of(np.full(200, 10)),
        "tabular, 200,000 steps": evaluate_command.log_of(np.full(20_000, 10)),
        "one-step, 100,000 x 20": features.log_of(100_000, 2),
    }
    for name, log in logs.items():
        chances = {f"p{n}": pl.lit(0.45 + 0.01 * n) for n in range(10)}
        log.with_columns(**chances).write_parquet(path := scratch / "targets.parquet")
        flags = [f"--target-probs=1={column}" for column in chances]
        command = partial(run, *RIS, "compare", path, "--json")
        (ten, all_ten), (one, first) = fastest(partial(command, *flags), partial(command, flags[0]))
        found = (json.loads(done.stdout)["targets"]["1=p0"]["lift"] for done in (all_ten, first))
        check(next(found) == next(found), name)
        yield Row(f"ten targets against one, {name}", ten, one, "s", 3, False)
