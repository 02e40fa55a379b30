"""A world's log as a sample with weights, as a table of counts, or with one row a person."""

from typing import Any

import numpy as np
import polars as pl
from numpy.random import Generator
from scipy.special import expit

from studies.batteries.logs import Columns
from studies.batteries.worlds import World


def as_logged(world: World, rows: Columns, rng: Generator) -> Columns:
    if world.is_downsampled:
        rows = _downsampled(rows, rng)
    return _counted(world, rows, rng) if world.is_counted else rows


def _downsampled(rows: Columns, rng: Generator) -> Columns:
    """By the first state and action, and by whether the return is high."""
    episode = rows["episode"]
    first = rows["step"] == 0
    returns = np.bincount(episode, rows["reward"])
    causes = [returns > np.median(returns), rows["state"][first] % 2, rows["action"][first] % 2]
    chances = 0.15 + 0.85 * expit(rng.normal(0, 1.5, 3) @ np.array(causes))
    kept = (rng.random(len(chances)) < chances)[episode]
    return {name: own[kept] for name, own in (rows | {"weight": 1 / chances[episode]}).items()}


def _counted(world: World, rows: Columns, rng: Generator) -> Columns:
    """Rewards are rounded at random, which keeps their means, so that episodes repeat."""
    rewards = np.floor(rows["reward"] + rng.random(len(rows["reward"])))
    table = pl.DataFrame(rows | {"reward": rewards})
    parts = [
        name for name in rows if name != "episode" and (name != "cluster" or world.cluster_effect)
    ]
    whole = table.group_by("episode").agg(parts)
    counts = whole.group_by(parts).agg(pl.min("episode"), count=pl.len()).drop(parts)
    return {
        own.name: own.to_numpy() for own in table.join(counts, on="episode").sort("episode", "step")
    }


def in_stages(table: Columns, roles: dict[str, Any]) -> tuple[pl.DataFrame, dict[str, Any]]:
    """The same log with one row an episode, and the keywords that read it."""
    long = pl.DataFrame(table)
    if "state" in table:
        long = long.with_columns(state=pl.format("state {}", "state"))
    once = [name for name in ("user", "weight", "count", "result") if name in table]
    others = [
        name
        for name in table
        if name not in ("episode", "step", "done", "truncated", "left", *once)
    ]
    ended = (pl.col("done") | pl.col("truncated")).any()
    people = long.group_by("episode", maintain_order=True).agg(
        pl.first(*once) if once else [], left=~ended
    )
    cells = long.select("episode", "step", *others).pivot("step", index="episode", separator=" at ")
    seen = [name for name in others if name == "state" or name.startswith("obs_")]
    steps = range(table["step"].max() + 1)
    roles = roles | {
        "stage": {f"action at {step}": [f"{name} at {step}" for name in seen] for step in steps},
        "censored": "left",
    }
    for name in {"reward", "behavior_prob", "target_prob", "advice"}.intersection(others):
        roles["target_action" if name == "advice" else name] = f"{name} at *"
    if "target_probs" in roles:
        roles["target_probs"] = {n[2:]: f"{n} at *" for n in others if n.startswith("p_")}
    return people.join(cells, on="episode", maintain_order="left").drop("episode"), roles
