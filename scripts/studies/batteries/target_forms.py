"""A world's log as a user has it, with the target in each form that `evaluate` takes."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ris_lightning import read_log
from ris_lightning.arrays import Array
from studies.batteries.row_meanings import in_stages
from studies.batteries.worlds import World, phase, sees_last_action, sees_step

Columns = dict[str, Array]


@dataclass
class Call:
    """The arguments of `read_log` and `evaluate`, which a form adds its target to."""

    world: World
    table: Columns
    probabilities: Array  # (row, action) the target's
    folder: Path
    roles: dict[str, Any] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)

    def arguments(self) -> dict[str, Any]:
        table, roles = (
            in_stages(self.table, self.roles) if self.world.is_wide else (self.table, self.roles)
        )
        return {"log": read_log(table, **roles), **self.settings}


def call_without_target(world: World, rows: Columns, folder: Path) -> Call:
    situations = phase(rows["step"]), rows["last_action"], rows["state"]
    table = {name: rows[name] for name in ("episode", "step", "action", "done", "truncated")}
    call = Call(world, table, world.target[situations], folder, settings={"gamma": world.gamma})
    if world.centres is None:
        table["state"] = rows["state"]
    else:
        table |= dict(zip(_feature_names(world), world.centres[rows["state"]].T, strict=True))
    if world.outcome:
        table["result"] = np.bincount(rows["episode"], rows["reward"])[rows["episode"]]
        call.roles["outcome"] = "result"
    else:
        table["reward"] = rows["reward"]
    if world.unseen is not None:
        _blank_the_unseen(call, rows)
    if world.cluster_effect:
        table["user"] = rows["cluster"]
        call.roles["cluster"] = "user"
    for name in {"weight", "count"}.intersection(rows):
        table[name] = rows[name]
        call.roles[name] = name
    if world.logs_probabilities:
        table["behavior_prob"] = world.logger[*situations, rows["action"]]
    return call


def _blank_the_unseen(call: Call, rows: Columns) -> None:
    world = call.world
    unseen = rows["unseen"]
    if world.leaves_unseen:
        call.table["left"] = unseen
        call.roles["censored"] = "left"
    else:
        call.roles["blank_rewards"] = "missing"
    if world.outcome:
        is_final = rows["done"] | rows["truncated"] | world.leaves_unseen
        unseen = np.bincount(rows["episode"], unseen & is_final)[rows["episode"]] > 0
    name = "result" if world.outcome else "reward"
    call.table[name] = np.where(unseen, np.nan, call.table[name])


def _feature_names(world: World) -> list[str]:
    return [f"obs_{place}" for place in range(world.states - 1)]


def _states(world: World, inputs: Any) -> Array:
    """The nearest state, since learnt dynamics may ask about points between them."""
    if world.centres is None:
        return np.asarray(inputs).astype(int).ravel()
    return ((np.asarray(inputs)[:, None] - world.centres) ** 2).sum(axis=2).argmin(axis=1)


class _Classifier:
    """Its classes are in falling order, so that they must be matched by label."""

    def __init__(self, world: World) -> None:
        self.world = world
        self.classes_ = np.arange(world.actions)[::-1]

    def predict_proba(self, inputs: Any) -> Array:
        return self.world.target[0, 0, _states(self.world, inputs)][:, self.classes_]


def as_table(call: Call) -> None:
    state, action = np.indices(call.world.rewards.shape).reshape(2, -1)
    table = {"state": state, "action": action, "prob": call.world.target[0, 0].ravel()}
    call.settings["target"] = call.folder / "target.csv"
    pl.DataFrame(table).write_csv(call.settings["target"])


def as_function(call: Call) -> None:
    call.settings["target"] = lambda inputs: call.world.target[0, 0, _states(call.world, inputs)]


def as_function_of_columns(call: Call) -> None:
    world = call.world
    names = ["state"] if world.centres is None else _feature_names(world)

    def target(*, columns: Columns) -> Array:
        states = _states(world, np.column_stack([columns[name] for name in names]))
        return world.target[phase(columns["step"]), 0, states]

    call.settings["target"] = target


def as_classifier(call: Call) -> None:
    call.settings["target"] = _Classifier(call.world)


def as_target_prob(call: Call) -> None:
    actions = call.table["action"]
    call.table["target_prob"] = call.probabilities[np.arange(len(actions)), actions]


def as_target_probs(call: Call) -> None:
    call.table |= {f"p_{action}": each for action, each in enumerate(call.probabilities.T)}
    call.roles["target_probs"] = "p_*"


def as_target_action(call: Call) -> None:
    call.table["advice"] = call.probabilities.argmax(axis=1)
    call.roles["target_action"] = "advice"


def as_array(call: Call) -> None:
    call.settings["target"] = call.probabilities


def as_likeliest_action(call: Call) -> None:
    call.settings["target"] = 0.4 * call.probabilities + 0.6 / call.world.actions
    call.settings["target_deterministic"] = True


def _by_state(world: World) -> bool:
    return not (sees_step(world.target) or sees_last_action(world.target))


class Form(NamedTuple):
    give: Callable[[Call], None]
    suits: Callable[[World], bool] = lambda world: True
    deterministic: bool = False


FORMS = {
    "table": Form(as_table, lambda world: _by_state(world) and world.centres is None),
    "function": Form(as_function, _by_state),
    "target_action": Form(as_target_action, deterministic=True),
    "function of columns": Form(as_function_of_columns, lambda w: not sees_last_action(w.target)),
    "classifier": Form(as_classifier, _by_state),
    "target_prob": Form(as_target_prob),
    "target_probs": Form(as_target_probs),
    "deterministic": Form(as_likeliest_action, deterministic=True),
    "array": Form(as_array),
}
