"""A log's table, checked and turned into Episodes."""

from typing import Any

import numpy as np
import polars as pl

from ris_lightning.arrays import Array, pair_codes, safe_log
from ris_lightning.episodes import Episodes, offsets_of
from ris_lightning.errors import require
from ris_lightning.logs.cells import label_codes, numbers, parse_numbers
from ris_lightning.logs.columns import USUAL_NAMES, ColumnFinder, Names, listed
from ris_lightning.logs.sources import open_table
from ris_lightning.logs.table import Table, canonical
from ris_lightning.progress import notice

MOST_FRACTIONAL_LABELS = 32  # such as doses of 0.5 and 1.5; with more, the action is continuous
ROUNDING = 1e-6


def read_log(
    source: Any,
    *,
    episode: str | None = None,
    one_step: bool = False,
    step: str | None = None,
    state: Names = None,
    obs: Names = None,
    action: Names = None,
    action_type: str | None = None,
    reward: str | None = None,
    target_prob: str | None = None,
    target_logp: str | None = None,
    behavior_prob: str | None = None,
    behavior_logp: str | None = None,
    q: str | None = None,
    v: str | None = None,
) -> Episodes:
    """Read a log with one row a step: a file, a Minari folder, a data frame or a dict of arrays.

    Each keyword names the column for that part, where it is not called just that. `state`, `obs`
    and `action` take several names or globs. `one_step` makes each row an episode. `action_type`
    is "discrete" or "continuous"; by default the values decide. Bad input raises ValueError.
    """
    require(
        not (one_step and (episode or step)), "--one-step leaves no use for --episode or --step."
    )
    require(
        action_type in (None, "discrete", "continuous"),
        f"--action-type is discrete or continuous, not {action_type!r}.",
    )
    named = episode, step, state, obs, action, reward, target_prob, target_logp, behavior_prob
    expected = {
        canonical(name) for names in (*named, behavior_logp, q, v) for name in listed(names)
    }
    table = open_table(source, expected.union(USUAL_NAMES))
    find = ColumnFinder(table)

    episode_column = None if one_step else find.needed("episode", episode)
    fields: dict[str, Any] = {"rewards": numbers(table, find.needed("reward", reward))}
    action_columns = find.many("action", action, required=True)
    discrete = action_type == "discrete" if action_type else _look_discrete(table, action_columns)
    labels: dict[str, Any] = {}
    if discrete:
        fields["actions"], labels["action_labels"] = _joint_labels(table, action_columns)
    else:
        fields["actions"] = _matrix(table, action_columns)
    # Naming one kind of state turns off the other's usual name, so that `--obs state` works.
    if (state is not None or obs is None) and (columns := find.many("state", state)):
        fields["states"], labels["state_labels"] = _joint_labels(table, columns)
    if (obs is not None or state is None) and (columns := find.many("obs", obs)):
        fields["observations"] = _matrix(table, columns)
    fields["target_logp"] = _log_probs(find, "target", target_prob, target_logp, discrete)
    fields["behavior_logp"] = _log_probs(find, "behavior", behavior_prob, behavior_logp, discrete)
    if any(find.one(role, name) is not None for role, name in (("q", q), ("v", v))):
        fields["q"], fields["v"] = (
            numbers(table, find.needed(*pair)) for pair in (("q", q), ("v", v))
        )

    if episode_column is None:
        offsets = np.arange(len(table) + 1)
    else:
        offsets, order = _arrange(table, episode_column, find.one("step", step))
        if order is not None:
            for name, values in fields.items():
                fields[name] = None if values is None else values[order]
    if (unused := find.unused()) and not table.own_layout:
        more = ", ..." if len(unused) > 12 else ""
        notice(f"Columns not used: {', '.join(map(repr, unused[:12]))}{more}")
    return Episodes(offsets=offsets, **fields, **labels)


def _matrix(table: Table, columns: list[pl.Series]) -> Array:
    return np.column_stack([numbers(table, column) for column in columns])


def _joint_labels(table: Table, columns: list[pl.Series]) -> tuple[Array, tuple[str, ...]]:
    """Several columns make one label, joined by "|"."""
    coded = [label_codes(table, column) for column in columns]
    codes = coded[0][0]
    for more, _ in coded[1:]:
        codes = pair_codes(codes, more)
    example = np.empty(codes.max() + 1, dtype=np.int64)
    example[codes] = np.arange(len(codes))
    parts = (names.cast(pl.String).gather(own[example]).to_list() for own, names in coded)
    return codes, tuple(map("|".join, zip(*parts, strict=True)))


def _look_discrete(table: Table, columns: list[pl.Series]) -> bool:
    for column in columns:
        if column.dtype.is_integer():
            continue
        # Cells that are not numbers are left out, so that one typo cannot change the type.
        values = parse_numbers(table, column).drop_nulls().drop_nans()
        fractional = len(values) > len(column) / 2 and (values != values.round()).any()
        if fractional and values.n_unique() > min(MOST_FRACTIONAL_LABELS, len(values) / 2):
            return False
    return True


def _log_probs(
    find: ColumnFinder, role: str, prob: str | None, logp: str | None, discrete: bool
) -> Array | None:
    require(prob is None or logp is None, f"Give --{role}-prob or --{role}-logp, not both.")
    table = find.table
    column = find.one(f"{role}_logp", logp) if prob is None else None
    logarithmic = column is not None
    if column is None and (column := find.one(f"{role}_prob", prob)) is None:
        return None
    values = numbers(table, column, minus_infinity=logarithmic)
    if logarithmic:
        wrong, fault = (values > ROUNDING) & discrete, "is above 0, so it is no log-probability."
        if values.min() >= 0 and values.max() <= 1:
            fault += f" The column looks like probabilities: use --{role}-prob."
    else:
        wrong = (values < 0) | ((values > 1 + ROUNDING) & discrete)
        fault = "is outside [0, 1]." if discrete else "is a negative density."
        if values.max() <= 0 or (not discrete and (values < 0).mean() > 0.1):
            fault += f" The column looks like logarithms: use --{role}-logp."
    if wrong.any():
        table.reject(column, int(wrong.argmax()), f"{values[wrong.argmax()]:g} {fault}")
    log_probs = values if logarithmic else safe_log(values)
    if role == "behavior" and log_probs.min() == -np.inf:
        problem = "the behavior policy took this action, so its probability cannot be 0."
        table.reject(column, int(log_probs.argmin()), problem)
    return np.minimum(log_probs, 0) if discrete else log_probs


def _arrange(
    table: Table, episode_column: pl.Series, step_column: pl.Series | None
) -> tuple[Array, Array | None]:
    """The episodes' offsets, and the order to put the rows in if they are not in it already."""
    episodes, names = label_codes(table, episode_column)
    offsets = offsets_of(np.bincount(episodes))
    grouped = (episodes[1:] >= episodes[:-1]).all()
    if step_column is None:
        return offsets, None if grouped else np.argsort(episodes, kind="stable")
    steps = numbers(table, step_column)
    first = 0 if steps.min() < 1 else 1
    due = np.arange(first, len(steps) + first) - np.repeat(offsets[:-1], np.diff(offsets))
    if grouped and np.array_equal(steps, due):
        return offsets, None
    order = np.lexsort((steps, episodes))
    if (wrong := steps[order] != due).any():
        at = int(wrong.argmax())
        row, episode = int(order[at]), str(names[int(episodes[order[at]])])
        if steps[row] < 0 or steps[row] % 1:
            problem = f"{steps[row]:g} is not a step number. Steps count up from 0 or 1."
        elif steps[row] < due[at]:
            twin = table.place(int(order[at - 1]))
            problem = f"duplicate step {steps[row]:.0f} in episode {episode!r}; see also {twin}."
        else:
            problem = (
                f"step {due[at]} of episode {episode!r} is missing before step {steps[row]:.0f}."
            )
        table.reject(step_column, row, problem)
    return offsets, order
