"""Changes to a log that must not change the answer.

To add one, write a function and list it in TRANSFORMATIONS.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ris_lightning.arrays import Array
from studies.batteries.logs import Log
from studies.batteries.writing import WRITERS

# Names that also appear in the product's own terms and roles.
LOADED_NAMES = [
    *("order", "order id", "border", "step size", "time", "index", "weight", "last x"),
    *("last action", "last reward", "a*b", "x > 1", "x=1", "Größe", "rank", "count"),
]
WORDS = ["zinc", "Oak", "10 mg", "2 mg", "é", "b c", "alpha"]


def _in_order(log: Log, order: Array) -> Log:
    """The episodes in this order, with their ids renumbered so that nothing recalls the old one."""
    episode = np.argsort(order)[log.columns["episode"]]
    rows = np.argsort(episode, kind="stable")
    columns = log.columns | {"episode": episode}
    return replace(log, columns={name: values[rows] for name, values in columns.items()})


def _summary(log: Log, column: str, rng: Generator) -> Array:
    """Each episode's first, last or total value."""
    values = log.columns[column]
    totals = np.bincount(log.columns["episode"], values)
    return [values[log.columns["step"] == 0], values[log.columns["done"]], totals][rng.integers(3)]


def shuffle_episodes(log: Log, rng: Generator) -> Log:
    return _in_order(log, rng.permutation(len(log.lengths)))


def shuffle_rows(log: Log, rng: Generator) -> Log:
    rows = rng.permutation(log.rows)
    return replace(log, columns={name: values[rows] for name, values in log.columns.items()})


def sort_by(column: str, log: Log, rng: Generator) -> Log:
    keys = rng.choice([-1, 1]) * _summary(log, column, rng)
    return _in_order(log, np.argsort(keys, kind="stable"))


def lay_out(period: int, log: Log, rng: Generator) -> Log:
    """As when `id % period == 0` is treated: those ids get the last action, or the top doses."""
    first_actions = log.columns["action"][log.columns["step"] == 0]
    ranked = np.argsort(-first_actions, kind="stable")
    treated = np.arange(len(ranked)) % period == 0
    order = np.empty_like(ranked)
    order[treated] = rng.permutation(ranked[: treated.sum()])
    order[~treated] = rng.permutation(ranked[treated.sum() :])
    return _in_order(log, order)


def rename_columns(log: Log, rng: Generator) -> Log:
    names = rng.permutation(LOADED_NAMES).tolist()
    return replace(log, names=dict(zip(log.shown, names, strict=False)))


def call_a_column_order(log: Log, rng: Generator) -> Log:
    """The order of the rows is a term of the fit, and so is what is made of these columns."""
    options = [name for name in log.shown if name in ("action", "reward", "state", *log.features)]
    return replace(log, names={name: f"order {place}" for place, name in enumerate(options)})


def reorder_columns(log: Log, rng: Generator) -> Log:
    return replace(log, shown=tuple(rng.permutation(log.shown).tolist()))


def rename_labels(log: Log, rng: Generator) -> Log:
    names = ["state", "region"] if log.has_doses else ["state", "region", "action"]
    return replace(log, labels=log.labels | {name: rng.permutation(WORDS) for name in names})


def rename_ids(log: Log, rng: Generator) -> Log:
    ids = {
        name: np.char.add("id-", rng.permutation(log.columns[name].max() + 1).astype(str))
        for name in ("episode", "user")
        if name in log.shown
    }
    return replace(log, labels=log.labels | ids)


def _amounts(log: Log) -> list[str]:
    numbers = [name for name in log.features if name not in log.labels]
    return [*numbers, "action"] if log.has_doses else numbers


def scale_features(log: Log, rng: Generator) -> Log:
    return replace(log, units={name: (10 ** rng.uniform(-6, 6), 0) for name in _amounts(log)})


def shift_features(log: Log, rng: Generator) -> Log:
    return replace(log, units={name: (1.8, 10 ** rng.uniform(1, 4)) for name in _amounts(log)})


def write_as(file_format: str, log: Log, rng: Generator) -> Log:
    return replace(log, file_format=file_format)


def scale_rewards(sign: int, log: Log, rng: Generator) -> Log:
    factor = sign * 10 ** rng.uniform(-6, 6)
    columns = log.columns | {"reward": factor * log.columns["reward"]}
    return replace(log, columns=columns, reward_factor=factor)


def shift_rewards(log: Log, rng: Generator) -> Log:
    shift = rng.choice([-1, 1]) * 10 ** rng.uniform(0, 4)
    if log.is_ragged:
        # These add up to the shift at any length, once they are discounted.
        added = shift * np.where(log.columns["done"], 1, 1 - log.gamma)
    else:
        added = shift / (log.gamma ** np.arange(log.lengths[0])).sum()
    columns = log.columns | {"reward": log.columns["reward"] + added}
    return replace(log, columns=columns, return_shift=shift)


def _always(log: Log) -> bool:
    return True


def _never(log: Log) -> bool:
    return False


def _unless_trained(log: Log) -> bool:
    """Training amplifies the last bits of its inputs."""
    return log.form == "target_prob" or not log.trains_network


def _unless_bounded(log: Log) -> bool:
    """Rewards of 0 and 1 are known to be bounded, and no others are."""
    return _unless_trained(log) and not log.has_clicks


class Transformation(NamedTuple):
    apply: Callable[[Log, Generator], Log]
    is_exact: Callable[[Log], bool] = _never
    suits: Callable[[Log], bool] = _always


TRANSFORMATIONS = {
    "shuffle episodes": Transformation(shuffle_episodes),
    "shuffle rows": Transformation(shuffle_rows),
    "sort by action": Transformation(partial(sort_by, "action")),
    "sort by reward": Transformation(partial(sort_by, "reward")),
    **{f"period {period}": Transformation(partial(lay_out, period)) for period in (2, 5, 10)},
    "rename columns": Transformation(rename_columns, _always),
    "call a column order": Transformation(call_a_column_order, _always),
    "reorder columns": Transformation(reorder_columns),
    "rename labels": Transformation(rename_labels),
    "rename ids": Transformation(rename_ids),
    "scale features": Transformation(scale_features, _unless_trained, lambda x: bool(_amounts(x))),
    "shift features": Transformation(shift_features, _unless_trained, lambda x: bool(_amounts(x))),
    "scale rewards": Transformation(partial(scale_rewards, 1), _unless_bounded),
    "negate rewards": Transformation(partial(scale_rewards, -1), _unless_bounded),
    "shift rewards": Transformation(
        shift_rewards, lambda log: _unless_bounded(log) and not log.is_ragged
    ),
    **{f"as {name}": Transformation(partial(write_as, name), _unless_trained) for name in WRITERS},
}
