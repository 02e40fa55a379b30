"""RLlib's offline JSON, with one batch of steps on each line."""

from typing import Any

import numpy as np
import polars as pl

from ris_lightning.errors import require
from ris_lightning.logs.flattening import array_columns
from ris_lightning.logs.table import Table

NAMES = {
    "episode": "eps_id",
    "step": "t",
    "action": "actions",
    "reward": "rewards",
    "behavior_logp": "action_logp",
    "behavior_prob": "action_prob",
    "terminated": "terminateds",
    "truncated": "truncateds",
}
SCALED_ACTIONS = (
    "RLlib logs continuous actions scaled to [-1, 1] unless normalize_actions is off. If the "
    "target's actions are in the environment's own units, the estimate is wrong: rescale one of "
    "them, and save the log as a table."
)
PACKED_EPISODES = (
    "holds the packed episodes of RLlib's new API stack, which are not read. Record with "
    "output_write_episodes=False and output_compress_columns=[], and name the columns."
)


def is_rllib(record: dict[str, Any]) -> bool:
    return record.get("type") in ("SampleBatch", "MultiAgentBatch")


def rllib_table(name: str, batches: list[dict[str, Any]], batch_lines: list[int]) -> Table:
    cells: dict[str, list[Any]] = {}
    lines: list[int] = []
    others: dict[str, str] = {}
    for line, wrapped in zip(batch_lines, batches, strict=True):
        where = f"{name}, line {line}"
        batch = _single_agent(wrapped, where)
        steps = len(batch["rewards"])
        for key, values in batch.items():
            if isinstance(values, list):
                require(
                    len(values) == steps, f"{where}: {len(values)} {key!r} for {steps} rewards."
                )
                earlier = cells.setdefault(key, [])
                earlier += [None] * (len(lines) - len(earlier)) + values
            elif key not in ("type", "count", "new_obs"):
                others[key] = f"is not a list with a value for each step, on line {line}."
        lines += [line] * steps
    require(
        len(set(map(str, cells.get("agent_index", ())))) < 2,
        f"{name} has several agents, and only a single agent's batches are read.",
    )
    cells = {key: values + [None] * (len(lines) - len(values)) for key, values in cells.items()}
    columns = [column for key, values in cells.items() for column in array_columns(key, values)]
    table = Table(name, columns, np.array(lines), own_layout=True, aliases=dict(NAMES))
    table.withhold(others)
    return table


def _single_agent(batch: dict[str, Any], where: str) -> dict[str, Any]:
    if batch.get("type") != "SampleBatch":
        policies = batch.get("policy_batches")
        require(
            isinstance(policies, dict) and len(policies) == 1,
            f"{where}: only single-agent batches are read.",
        )
        (batch,) = batch["policy_batches"].values()
    require(
        not isinstance(batch.get("obs"), str),
        f"{where}: the observations are compressed pickles, which are never opened. "
        "Write the log with output_compress_columns=[].",
    )
    for key in ("eps_id", "obs", "actions", "rewards"):
        require(isinstance(batch.get(key), list), f"{where}: the batch has no {key!r} list.")
    return batch


def settle_rllib(table: Table) -> None:
    """What can be decided only once all of a run's files are joined."""
    named = {column.name: column for column in table.columns}
    require(
        not (named.keys() == {"item"} and named["item"].dtype == pl.String),
        f"{table.source} {PACKED_EPISODES}",
    )
    if table.aliases.get("episode") != "eps_id":
        return
    seen = [column for key, column in named.items() if key.startswith("obs_")]
    if "obs" in named and named["obs"].dtype.is_integer():
        table.columns = [c.alias("state") if c.name == "obs" else c for c in table.columns]
    elif len(seen) > 1 and all(column.dtype.is_numeric() for column in seen):
        matrix = np.column_stack([column.to_numpy() for column in seen])
        if np.isin(matrix, (0, 1)).all() and (matrix.sum(axis=1) == 1).all():
            table.columns.append(pl.Series("state", matrix.argmax(axis=1)))
            table.aliases["obs"] = ""  # unless they are asked for by name
            table.note(f"The one-hot observations are read as a state of {len(seen)} values.")
    logp = named.get("action_logp")
    if "action_prob" in named and logp is not None and (logp == 0).all():
        del table.aliases["behavior_logp"]
        table.note("action_logp is 0 throughout, so action_prob is used in its place.")
    if any(key.startswith("actions") and c.dtype.is_float() for key, c in named.items()):
        table.note(SCALED_ACTIONS, doubtful=True)
    if "t" in named and named["t"].dtype.is_integer():
        steps = pl.DataFrame([named["eps_id"], named["t"]])
        late = steps.select((pl.col("t").min().over("eps_id") > 0).fill_null(False)).to_series()
        if late.any() and not late.all():
            table.skipped = late.to_numpy()
            table.note(
                f"{named['eps_id'].filter(late).n_unique()} episode(s) began before the log did. "
                f"Their {late.sum():,} steps are dropped."
            )
