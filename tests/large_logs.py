"""Logs for the tests of batches. They are small, and a small budget makes them large."""

import gzip
from pathlib import Path

import numpy as np
import polars as pl
from scipy.special import expit

from ris_lightning.logs.batches.base import Sizes
from ris_lightning.logs.layout import Layout
from ris_lightning.logs.unread import UnreadLog
from studies.batched import in_batches

SIZES = Sizes(sample=3000, batch=8000, block=16_000)
OFFERS = {"one_step": True, "target_action": "plan"}  # how `offers` is read
WRITERS = {
    "parquet": lambda table, path: table.write_parquet(path),
    "csv": lambda table, path: table.write_csv(path),
    "csv.gz": lambda table, path: path.write_bytes(gzip.compress(table.write_csv().encode(), 1)),
    "jsonl": lambda table, path: table.write_ndjson(path),
}


def visits(episodes=10_000, longest=5, seed=0):
    """Discrete states. Each episode takes a step a day, and the rows are in the days' order."""
    rng = np.random.default_rng(seed)
    lengths = rng.integers(1, longest + 1, episodes)
    episode = np.repeat(np.arange(episodes), lengths)
    step = np.arange(len(episode)) - np.repeat(lengths.cumsum() - lengths, lengths)
    state = rng.integers(4, size=len(step))
    action = 1 * (rng.random(len(step)) < 0.3 + 0.1 * state)
    user = rng.integers(700, size=episodes)[episode]
    return pl.DataFrame({
        "episode": episode,
        "step": step,
        "day": rng.integers(4, size=episodes)[episode] + step,
        "state": np.array(["new", "casual", "loyal", "lapsed"])[state],
        "action": action,
        "reward": rng.normal(state * action / 2, 1),
        "cost": rng.poisson(1 + action) * 1.0,
        "target_prob": np.where(action, 0.6, 0.4),
        "user": np.char.add("u", user.astype(str)),
        "region": np.array(["north", "south", "isles"])[np.searchsorted([500, 680], user)],
        "w": rng.lognormal(0, 0.5, episodes)[episode],
    }).sort("day", maintain_order=True)  # fmt: skip


def offers(rows=40_000, seed=0, drift=0.0):
    """One step and three features. Treating everyone is worth 1 + drift / 2."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(3, rows))
    time = np.linspace(0, 1, rows)
    action = 1 * (rng.random(rows) < expit(0.6 * x[0] - 0.3 * x[1] + drift * (time - 0.5)))
    return pl.DataFrame({
        **{f"obs_{place}": own for place, own in enumerate(x)},
        "day": (time * 3.999).astype(int),
        "action": action,
        "reward": rng.normal(x[0] + action * (1 + x[2] / 2) + drift * time, 1),
        "plan": np.ones(rows, dtype=int),
    })  # fmt: skip


def write_days(table, kind="parquet", folder="log"):
    for (day,), part in table.partition_by("day", as_dict=True, include_key=False).items():
        Path(folder, f"day={day}").mkdir(parents=True)
        WRITERS[kind](part, Path(folder, f"day={day}", f"part-0.{kind}"))
    return folder


def batched(source, columns, target=None, sizes=SIZES, **settings):
    report = in_batches(UnreadLog(source, Layout(**columns)), sizes, target, **settings)
    assert report.method["batches"]["sample_steps"] < report.steps / 2
    return report


def error_of(estimate):
    return (estimate.high - estimate.low) / 3.92


def assert_within(errors, found, expected):
    """The value and both ends, in standard errors."""
    moves = [abs(getattr(found, end) - getattr(expected, end)) for end in ("value", "low", "high")]
    assert max(moves) <= errors * error_of(expected), (found, expected)
