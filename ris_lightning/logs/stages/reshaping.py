"""A wide table and its layout, as those of a log with one row a step."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import polars as pl

from ris_lightning.errors import require
from ris_lightning.logs.cells import parse_numbers
from ris_lightning.logs.columns import ColumnFinder, Names
from ris_lightning.logs.layout import Layout
from ris_lightning.logs.stages.endings import (
    censored,
    is_missing,
    left_by_blanks,
    steps_of,
    with_later_rewards,
)
from ris_lightning.logs.stages.history import Known, history_columns
from ris_lightning.logs.stages.long_table import PERSON, LongTable
from ris_lightning.logs.table import Table, canonical

LEFT = "(left)"


class Reshaped(NamedTuple):
    table: Table
    layout: Layout
    targets: list[Layout]
    known: tuple[str, ...] = ()  # columns that are blank until the stage that sees them


def by_stages(wide: Table, layout: Layout, targets: Sequence[Layout]) -> Reshaped:
    find = ColumnFinder(wide)
    actions = [find.needed("stage", action) for action, _ in layout.stages()]
    rewards = find.many(*layout.reward_part(), required=True)
    known = _known(find, layout, actions, rewards)
    _require_segments_known(find, layout.by, known)
    long = LongTable(find, steps_of(wide, actions), actions)
    changes = {
        "episode": [PERSON],
        "step": long.stage_name,
        "action": [long.stacked("stage", actions)],
        **_reward_parts(long, layout, rewards),
        **long.policy_parts(layout),
        **_history_parts(long, layout, known),
        "censored": _leaving(long, layout, rewards, known),
    }
    further = [replace(target, **long.policy_parts(target)) for target in targets]
    return Reshaped(
        long.table(known, layout.metric),
        replace(layout, stage=None, one_step=False, **changes),
        further,
        tuple(each.column.name for each in known),
    )


def _known(
    find: ColumnFinder, layout: Layout, actions: list[pl.Series], rewards: list[pl.Series]
) -> list[Known]:
    """Each column of the history, with the first stage that sees it."""

    def named(role: str, names: Names) -> list[pl.Series]:
        return find.many(role, names) if names else []

    found = [Known(column, 0, is_state=True) for column in named("state", layout.state)]
    found += [Known(column, 0) for column in named("obs", layout.obs)]
    results = {column.name: stage for own in (actions, rewards) for stage, column in enumerate(own)}
    results[rewards[-1].name] = len(actions) - 1
    for stage, (_, names) in enumerate(layout.stages()):
        found += [Known(column, stage) for column in named("stage", names)]
        if stage + 1 < len(actions):
            found.append(Known(actions[stage], stage + 1, is_action=True))
            if stage + 1 < len(rewards):
                found.append(Known(rewards[stage], stage + 1))
    for column, stage, *_ in found:
        require(
            results.get(column.name, -1) < stage,
            f"{column.name!r} cannot be known before {actions[stage].name!r}: it comes with or "
            "after that action.",
        )
    earliest: dict[str, Known] = {}
    for each in found:
        earliest.setdefault(each.column.name, each)
    return list(earliest.values())


def _require_segments_known(find: ColumnFinder, by: Names, known: list[Known]) -> None:
    later = {canonical(each.column.name) for each in known if each.stage}
    for column in ColumnFinder(find.table).many("by", by) if by else []:
        require(
            canonical(column.name) not in later,
            f"--by {column.name}: a segment must be known before the episode's first action.",
        )


def _reward_parts(long: LongTable, layout: Layout, rewards: list[pl.Series]) -> dict[str, Any]:
    if len(rewards) == 1:
        return {"reward": None, "outcome": rewards[0].name}
    require(layout.outcome is None, "--outcome is one column. For one a stage, use --reward.")
    return {
        "reward": long.stacked("reward", with_later_rewards(long.find.table, rewards, long.steps))
    }


def _history_parts(long: LongTable, layout: Layout, known: list[Known]) -> dict[str, Any]:
    wide = long.find.table
    steps = long.steps
    copies = float(len(steps.rows))
    if layout.count is not None:
        counts = parse_numbers(wide, long.find.needed("count", layout.count))
        copies = float(counts.gather(steps.rows).sum())
    state, features = history_columns(wide, known, long.actions, steps, copies)
    long.add(state.alias(long.free_name("history")))
    for feature, source in features:
        long.add(feature)
        long.keep_labels(feature.name, [source])
    names = [feature.name for feature, _ in features]
    return {"state": [long.free_name("history")], "obs": names or None}


def _leaving(
    long: LongTable, layout: Layout, rewards: list[pl.Series], known: list[Known]
) -> list[str] | None:
    """The name of a new flag for those who left, if any did."""
    wide = long.find.table
    steps = long.steps
    is_early = steps.lengths < len(long.actions)
    if layout.censored is None:
        left = left_by_blanks(wide, rewards[-1], is_early, layout.blank_rewards)
    else:
        flags = long.find.many("censored", layout.censored)
        long.merged.update(column.name for column in flags)
        left = censored(wide, flags, steps, len(long.actions))
    if ended := int((is_early & ~left).sum()):
        wide.note(f"{ended:,} row(s) have no action at the last stage, and count as ended early.")
    results = {column.name for column in (*long.actions, *rewards)}
    for column, stage, *_ in (each for each in known if each.column.name not in results):
        if count := int((left & (steps.lengths == stage) & ~is_missing(column)).sum()):
            wide.note(
                f"{count:,} of those who left have a value of {column.name!r}, but no action after "
                "it. If that value decided who left, the estimate is biased. To allow for it, give "
                "them an action at that stage, such as the one that was planned.",
                doubtful=True,
            )
    if not left.any():
        return None
    long.add(pl.Series(LEFT, left[steps.rows] & steps.is_last))
    return [LEFT]
