"""A log and its policies, written as a user would give them."""

import gzip
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import polars as pl

from ris_lightning import Episodes, read_log
from ris_lightning.arrays import Array
from studies.batteries.logs import Columns, Log, Rule

ROLES = {"user": "cluster"}  # every other column that is no feature is named after its role


def _hdf5(table: pl.DataFrame, path: Path) -> None:
    with h5py.File(path, "w") as file:
        for column in table:
            file[column.name] = column.to_list()


def _npz(table: pl.DataFrame, path: Path) -> None:
    arrays: dict[str, Any] = {column.name: np.array(column.to_list()) for column in table}
    np.savez(path, **arrays)


WRITERS: dict[str, Callable[[pl.DataFrame, Path], object]] = {
    "csv": lambda table, path: table.write_csv(path),
    "tsv": lambda table, path: table.write_csv(path, separator="\t"),
    "csv.gz": lambda table, path: path.write_bytes(gzip.compress(table.write_csv().encode())),
    "json": lambda table, path: table.write_json(path),
    "jsonl": lambda table, path: table.write_ndjson(path),
    "parquet": lambda table, path: table.write_parquet(path),
    "feather": lambda table, path: table.write_ipc(path),
    "xlsx": lambda table, path: table.write_excel(path),
    "npz": _npz,
    "h5": _hdf5,
}


def episodes_of(log: Log, extra: Columns | None = None, **flags: Any) -> Episodes:
    """`extra` adds columns or replaces them, and `flags` are further keywords of `read_log`."""
    table, roles = table_of(log)
    table |= extra or {}
    roles |= flags
    if log.file_format is None:
        return read_log(table, **roles)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"log.{log.file_format}")
        WRITERS[log.file_format](pl.DataFrame(table), path)
        return read_log(path, **roles)


def table_of(log: Log) -> tuple[Columns, dict[str, Any]]:
    """With the keywords of `read_log` that it needs."""
    table = {_name(log, name): _written(log, name, log.columns[name]) for name in log.shown}
    roles: dict[str, Any] = {
        ROLES.get(name, name): _name(log, name) for name in log.shown if name not in log.features
    }
    if log.features:
        roles["obs"] = [_name(log, name) for name in log.shown if name in log.features]
    if "behavior_prob" in log.shown:
        table[_name(log, "behavior_prob")] = log.columns["behavior_prob"] / _dose_factor(log)
    _add_target(log, table, roles)
    return table, roles


def target_of(log: Log) -> Any:
    """None if it is in the log's own columns."""
    if log.form == "function":
        return as_function(log, log.target)
    if log.form == "array":
        return _by_label(log, log.target.probabilities(log.columns, log.rows))
    return None


def as_function(log: Log, rule: Rule) -> Callable[..., Array]:
    """It reads the table's own names, labels and units."""

    def seen(columns: Columns) -> Columns:
        return {name: _read(log, name, columns[_name(log, name)]) for name in rule.effects}

    def probabilities(*, columns: Columns) -> Array:
        return _by_label(log, rule.probabilities(seen(columns), len(columns["step"])))

    def densities(*, columns: Columns, actions: Array) -> Array:
        doses = _read(log, "action", np.ravel(actions))
        return rule.likelihoods(seen(columns), doses) / _dose_factor(log)

    return densities if log.has_doses else probabilities


def _by_label(log: Log, probabilities: Array) -> Array:
    return probabilities[:, np.argsort(_action_labels(log))]


def _add_target(log: Log, table: Columns, roles: dict[str, Any]) -> None:
    if log.form == "target_prob":
        likelihoods = log.target.likelihoods(log.columns, log.columns["action"])
        table["plan"] = likelihoods / _dose_factor(log)
        roles["target_prob"] = "plan"
    elif log.form == "target_action":
        chosen = log.target.probabilities(log.columns, log.rows).argmax(axis=1)
        table["plan"] = _action_labels(log)[chosen]
        roles["target_action"] = "plan"
    elif log.form == "target_probs":
        names = {label: f"plan_{label}" for label in _action_labels(log).tolist()}
        probabilities = log.target.probabilities(log.columns, log.rows)
        table |= dict(zip(names.values(), probabilities.T, strict=True))
        roles["target_probs"] = names


def _name(log: Log, name: str) -> str:
    return log.names.get(name, name)


def _action_labels(log: Log) -> Array:
    return _written(log, "action", np.arange(len(log.logger.intercepts)))


def _dose_factor(log: Log) -> float:
    """A density shrinks as its unit does."""
    return log.units.get("action", (1, 0))[0]


def _written(log: Log, name: str, values: Array) -> Array:
    if name in log.labels:
        return log.labels[name][values]
    if name in log.units:
        factor, origin = log.units[name]
        return values * factor + origin
    return values


def _read(log: Log, name: str, values: Array) -> Array:
    if name in log.labels:
        codes = {label: code for code, label in enumerate(log.labels[name].tolist())}
        return np.array([codes[label] for label in values.tolist()])
    if name in log.units:
        factor, origin = log.units[name]
        return (values - origin) / factor
    return values.astype(log.columns[name].dtype)  # a workbook has no whole numbers
