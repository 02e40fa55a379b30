"""Logs larger than memory: time beside a bare scan, time against rows, and peak memory."""

import json
import shutil
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import polars as pl

from benchmarks.daily_files import STEPS, write_daily_files
from benchmarks.evaluate_command import MILLION
from benchmarks.measure import Row, check, timed
from benchmarks.processes import RIS, peak_memory

BUDGET = 2e9
MOST_SECONDS = 600


class Cost(NamedTuple):
    seconds: float
    memory: float  # the peak, in MB
    scan_seconds: float


def _scan(folder: Path) -> pl.DataFrame:
    return pl.scan_parquet(folder).select(pl.all().sum()).collect(engine="streaming")


def _cost(rows: int, steps: int, scratch: Path) -> Cost:
    folder = scratch / "days"
    truth = write_daily_files(folder, rows, steps)
    scan_seconds, sums = timed(partial(_scan, folder))
    flags = ["--target-probs", "p_*", "--max-memory", str(int(BUDGET)), "--json"]
    flags += ["--one-step"] * (steps == 1)
    seconds, (memory, printed) = timed(partial(peak_memory, *RIS, "evaluate", folder, *flags))
    shutil.rmtree(folder)
    report = json.loads(printed)
    found = report["recommended"]
    check(report["steps"] == rows, "the number of rows")
    check(abs(report["logged_return"] * rows / steps / sums["reward"][0] - 1) < 1e-9, "returns")
    check(abs(found["value"] - truth) < found["high"] - found["low"], "the target's value")
    return Cost(seconds, memory, scan_seconds)


def rows(scratch: Path) -> Iterator[Row]:
    for name, count, steps in (("one-step rows", 100, 1), ("steps over daily files", 50, STEPS)):
        tenth = _cost(count * MILLION // 10, steps, scratch)
        seconds, memory, scan_seconds = _cost(count * MILLION, steps, scratch)
        yield Row(f"{count}M {name}, against 10 minutes", seconds, MOST_SECONDS, "s", 1, False)
        yield Row("  against a bare Polars scan", seconds, scan_seconds, "s", None, False)
        yield Row("  against a tenth of the rows", seconds, tenth.seconds, "s", 10, False)
        yield Row("  its peak memory, against 2 GB", memory, BUDGET / 2**20, "MB", 1, False)
