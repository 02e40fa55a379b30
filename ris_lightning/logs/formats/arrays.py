"""Named arrays: a mapping, a data frame, or the arrays of an NPZ or HDF5 file."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import polars as pl

from ris_lightning.errors import require
from ris_lightning.files import check_format
from ris_lightning.logs.flattening import array_columns
from ris_lightning.logs.formats.content import Content
from ris_lightning.logs.formats.episode_arrays import EpisodeArrays, by_episode, end_to_end
from ris_lightning.logs.table import Table, some

FORMAT = 1
FORMAT_KEY = "ris_lightning_format"
D4RL_NAMES = {"obs": "observations", "action": "actions", "reward": "rewards"}
DESCRIPTION = "metadata/"  # where D4RL keeps its policy's weights
D3RLPY_HEADER = ("columns", "num_episodes", "version")


def read_mapping(source: Any, name: str = "the log") -> Table:
    """A lone value stands for every step."""
    if isinstance(source, pl.LazyFrame):
        source = source.collect()
    elif _is_arrow_table(source):
        twice = [key for key, count in Counter(source.schema.names).items() if count > 1]
        require(not twice, f"{name} has more than one column named {some(twice)}. Rename one.")
        source = pl.DataFrame(source)
    if isinstance(source, pl.DataFrame):
        source = source.to_dict()
    elif hasattr(source, "reset_index"):  # pandas, where a named index is a column too
        levels = [n for n in source.index.names if n is not None and n not in source]
        source = source.reset_index(levels) if levels else source
    require(
        hasattr(source, "items"),
        f"A log is a path, a data frame or a mapping of arrays, not {type(source).__name__}.",
    )
    leaves = list(_leaves(source))
    entries = [entry for entry in leaves if not entry[0].startswith(DESCRIPTION)]
    steps = next((len(values) for _, values in entries if not _is_lone(values)), 0)
    columns = [
        column
        for key, values in entries
        for column in array_columns(key, [values] * steps if _is_lone(values) else values)
    ]
    table = Table(name, columns)
    if len(entries) < len(leaves):
        table.note(f"What is under {DESCRIPTION!r} describes the log, and is left out.")
    arrays = dict(entries)
    if arrays.keys() >= {"episode_terminals", "terminals"} and "timeouts" not in arrays:
        # d3rlpy 1 marks every end, and not the time limits alone.
        ends, true_ends = (np.ravel(arrays[key]) != 0 for key in ("episode_terminals", "terminals"))
        table.columns.append(pl.Series("timeouts", ends & ~true_ends))
    if arrays.keys() >= set(D4RL_NAMES.values()):
        table.aliases = {**D4RL_NAMES, "behavior_logp": "infos/action_log_probs"}
        if any(c.name == "observations" and not c.dtype.is_float() for c in columns):
            table.aliases["state"] = table.aliases.pop("obs")
        table.own_layout = True
    return table


def _is_arrow_table(source: Any) -> bool:
    """Or a batch, or a reader of batches. Told without importing pyarrow."""
    streams = hasattr(source, "__arrow_c_stream__") and hasattr(source, "schema")
    return streams and type(source).__module__.startswith("pyarrow")


def _leaves(source: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, values in source.items():
        if isinstance(values, Mapping):
            yield from _leaves(values, f"{prefix}{key}/")
        else:
            yield f"{prefix}{key}", values


def _is_lone(values: Any) -> bool:
    sized = hasattr(values, "__len__") and getattr(values, "ndim", 1) > 0
    return isinstance(values, str | bytes) or not sized


def read_arrays(name: str, arrays: dict[str, Any], expected: Collection[str]) -> Table:
    """In a file, a lone value or a stray array describes the file, and not its steps."""
    arrays = {key: array for key, array in arrays.items() if key != FORMAT_KEY}
    described = [DESCRIPTION for key in arrays if key.startswith(DESCRIPTION)]
    arrays = {key: array for key, array in arrays.items() if not key.startswith(DESCRIPTION)}
    if found := by_episode(arrays, expected):
        table = _from_episodes(name, found[0])
        rest = [key for key in found[1] if key not in D3RLPY_HEADER]
    else:
        table, rest = _from_columns(name, arrays)
    if left := [*rest, *described]:
        table.note(f"These lack a value for each step, and are left out: {some(left)}.")
    return table


def _from_episodes(name: str, episodes: EpisodeArrays) -> Table:
    arrays, longer = end_to_end(name, episodes)
    table = read_mapping(arrays, name)
    table.aliases = table.aliases or dict(D4RL_NAMES)
    if longer:
        table.note(f"Each episode's final observation is dropped from {some(longer)}.")
    return table


def _from_columns(name: str, arrays: dict[str, Any]) -> tuple[Table, list[str]]:
    """The table, and the names of the arrays that are no columns of it."""
    lengths = {key: len(array) for key, array in arrays.items() if array.ndim}
    require(lengths, f"{name} has no arrays.")
    usual = Counter(lengths.values()).most_common(1)[0][0]
    steps = lengths.get("rewards", lengths.get("reward", usual))
    table = read_mapping({key: arrays[key][()] for key, n in lengths.items() if n == steps}, name)
    # With about a row a step, as with final observations, an array was meant as a column.
    near = {key: n for key, n in lengths.items() if n != steps and 0.9 * steps <= n <= 2 * steps}
    withhold_arrays(
        table, {key: f"has {n:,} rows, and the log {steps:,}." for key, n in near.items()}
    )
    return table, [key for key in arrays if lengths.get(key) != steps and key not in near]


def withhold_arrays(table: Table, reasons: dict[str, str], doubtful: bool = False) -> None:
    """One that has D4RL's name for a part is still asked for as that part."""
    table.withhold(reasons, doubtful)
    names = {column.name for column in table.columns} | {key.split("/")[0] for key in reasons}
    if not table.aliases and names & set(D4RL_NAMES.values()) and reasons:
        table.aliases = dict(D4RL_NAMES)


def read_npz(content: Content, expected: Collection[str]) -> Table:
    found = {}
    with content.open() as file, np.load(file, allow_pickle=False) as arrays:
        check_format(arrays.get(FORMAT_KEY, FORMAT), FORMAT, content.name)
        for name in arrays:
            try:
                found[name] = np.asarray(arrays[name])
            except ValueError as error:
                require(
                    "pickle" not in str(error),
                    f"{content.name}: {name!r} holds pickled objects, which are never opened. "
                    "Save it as an array of numbers or strings.",
                )
                raise
    return read_arrays(content.name, found, expected)
