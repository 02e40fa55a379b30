"""How `ris evaluate` scales, and how fast it starts."""

import json
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.measure import Row, check, fastest, timed
from benchmarks.processes import RIS, peak_memory, run
from ris_lightning.arrays import Array

MILLION = 1_000_000


def log_of(lengths: Array) -> pl.DataFrame:
    rng = np.random.default_rng(0)
    steps = int(lengths.sum())
    actions = rng.integers(2, size=steps)
    return pl.DataFrame({
        "episode": np.repeat(np.arange(len(lengths)), lengths),
        "step": np.arange(steps) - np.repeat(lengths.cumsum() - lengths, lengths),
        "state": rng.integers(100, size=steps),
        "action": actions,
        "reward": rng.random(steps),
        "target_prob": np.where(actions, 0.501, 0.499),
        "behavior_prob": np.full(steps, 0.5),
    })  # fmt: skip


def cost(lengths: Array, scratch: Path) -> tuple[float, float, float]:
    """Seconds and peak MB to evaluate such a log with the defaults, and its columns' MB."""
    log = log_of(lengths)
    path = scratch / "log.parquet"
    log.write_parquet(path)
    seconds, (memory, printed) = timed(partial(peak_memory, *RIS, "evaluate", path, "--json"))
    report = json.loads(printed)
    check(
        np.isclose(report["logged_return"], log["reward"].to_numpy().sum() / len(lengths)),
        "returns",
    )
    return seconds, memory, log.estimated_size("mb")


def scaling_rows(scratch: Path) -> Iterator[Row]:
    seconds, memory, _ = cost(np.full(10_000, 100), scratch)
    large_seconds, large_memory, columns = cost(np.full(100_000, 100), scratch)
    yield Row("evaluate, 10M steps against 1M", large_seconds, seconds, "s", 12, False)
    yield Row("  its peak memory against its columns", large_memory, columns, "MB", 5, False)
    shapes = {
        "1M one-step episodes": np.ones(MILLION, dtype=int),
        "one 100,000-step episode among short ones": np.r_[100_000, np.full(90_000, 10)],
    }
    for name, lengths in shapes.items():
        shaped_seconds, shaped_memory, _ = cost(lengths, scratch)
        yield Row(f"{name} against even ones", shaped_seconds, seconds, "s", 3, False)
        yield Row("  their peak memory", shaped_memory, memory, "MB", 3, False)


def startup_rows(scratch: Path) -> Iterator[Row]:
    log_of(np.full(100, 10)).write_csv(scratch / "small.csv")
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 5))
    taken = rng.integers(2, size=2000)
    smooth = rng.normal(x[:, 0] ** 2 + taken * x[:, 2])
    ruled = smooth + 2 * (x[:, 0] > 0) * (x[:, 1] > 0)
    table = pl.from_numpy(x, [f"obs_{j}" for j in range(5)]).with_columns(action=taken, plan=1)
    table.with_columns(reward=smooth).write_csv(scratch / "smooth.csv")
    table.with_columns(reward=ruled).write_csv(scratch / "ruled.csv")
    flags = "--one-step", "--target-action", "plan"
    (torch, _), (usage, _), (small, _), (featured, _), (boosted, _) = fastest(
        partial(run, sys.executable, "-c", "import torch"),
        partial(run, *RIS, "--help"),
        partial(run, *RIS, "evaluate", scratch / "small.csv"),
        partial(run, *RIS, "evaluate", scratch / "smooth.csv", *flags),
        partial(run, *RIS, "evaluate", scratch / "ruled.csv", *flags),
    )
    yield Row("ris --help against import torch", usage, torch, "s", 1, True)
    yield Row("evaluate, small CSV, against import torch", small, torch, "s", 1, True)
    yield Row("evaluate, small CSV with features, against 2 s", featured, 2, "s", 1, False)
    yield Row("  the same where trees are needed", boosted, 2, "s", 1, False)
