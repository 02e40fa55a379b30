"""A log's table, checked and turned into Episodes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ris_lightning.arrays import Array
from ris_lightning.episodes import Episodes
from ris_lightning.logs.action_type import look_discrete
from ris_lightning.logs.arranging import Arrangement, Marks, arrange
from ris_lightning.logs.breakdowns import read_metrics, read_segments
from ris_lightning.logs.case_weights import with_case_weights
from ris_lightning.logs.cells import joint_codes, joint_labels, numbers
from ris_lightning.logs.columns import USUAL_NAMES, ColumnFinder, listed
from ris_lightning.logs.flags import read_flags
from ris_lightning.logs.kept_columns import kept_columns
from ris_lightning.logs.layout import TARGET_PARTS, Layout
from ris_lightning.logs.losses import (
    Losses,
    read_losses,
    with_missing_words_blank,
    with_placeholders,
)
from ris_lightning.logs.means import counted_means, split_rates
from ris_lightning.logs.observations import read_observations
from ris_lightning.logs.policy_columns import policy_in_columns
from ris_lightning.logs.rewards import read_rewards
from ris_lightning.logs.source_types import pandas_index
from ris_lightning.logs.sources import open_table
from ris_lightning.logs.stages.reshaping import by_stages
from ris_lightning.logs.stages.signs import note_stages
from ris_lightning.logs.table import Table, canonical, code_name
from ris_lightning.logs.times.features import time_units
from ris_lightning.logs.unused_columns import note_unused_columns
from ris_lightning.origin import Distribution, Feature, Metrics, Origin
from ris_lightning.scores import Scores, column_scores, require_possible


def read_with_targets(
    source: Any, layout: Layout, targets: Sequence[Layout], may_only_clone: bool = False
) -> tuple[Episodes, list[Scores]]:
    """The log, and the scores of each further target that its columns hold."""
    table = open_table(source, expected_names(layout, targets), layout.encoding)
    return read_table(table, layout, targets, source, may_only_clone)


def expected_names(layout: Layout, targets: Sequence[Layout]) -> set[str]:
    return layout.named().union(USUAL_NAMES, *(target.named() for target in targets))


def read_table(
    table: Table,
    layout: Layout,
    targets: Sequence[Layout],
    source: Any = None,
    may_only_clone: bool = False,
    is_batch: bool = False,
) -> tuple[Episodes, list[Scores]]:
    """`source` is what the table was opened from, which may know more of its types."""
    known: tuple[str, ...] = ()
    if is_staged := bool(layout.stages()):
        table, layout, targets, known = by_stages(table, layout, targets)
        source = None  # its rows are no longer the table's
    find = ColumnFinder(table)
    find.reserve(set(map(canonical, known)).union(*(target.named() for target in targets)))
    only_clones = may_only_clone and not has_target(find, layout)
    reward = find.one(*layout.reward_part(), required=not only_clones)
    if reward is None:
        reward = pl.zeros(len(table), eager=True).alias("reward")
    reward = with_missing_words_blank(reward, layout)
    arranged, step_columns, ids, id_parts = _arranged(find, layout, reward, not only_clones)
    arranged = with_case_weights(find, layout, arranged)
    losses, rewards, metrics, means = _earnings(find, layout, arranged, reward)
    arranged = losses.arranged
    layout = replace(layout, action_type=_stated_action_type(layout, targets))
    fields, names = _actions_and_states(find, layout, rewards, arranged.copies)
    further = [policy_in_columns(find, t, "target", fields.get("action_labels")) for t in targets]
    distributions = {}
    for role in ("target", "behavior"):
        found = policy_in_columns(find, layout, role, fields.get("action_labels"))
        if isinstance(found, Distribution):
            distributions[role] = found
        else:
            fields[f"{role}_logp"] = found
    clusters = _clusters(find, layout, arranged)
    fields |= _model_values(find, layout)

    unused = find.unused()  # before --by takes any, since the checks still test those
    flags = [*listed(layout.censored), *listed(layout.done), *listed(layout.truncated)]
    results = set(map(canonical, (*names["action"], reward.name, *metrics.columns, *flags)))
    segments = read_segments(find, layout.by, arranged, results)

    note_unused_columns(find, layout, arranged, fields.get("observations"), bool(step_columns))
    if len(rewards) == len(arranged.offsets) - 1 and not table.own_layout:
        seen = {*names["state"], *(feature.column for feature in names["features"])}
        note_stages(table, names["action"], seen, unused)
    groups = [] if clusters is None else [c.name for c in find.many("cluster", layout.cluster)]
    kept = {*names["state"], *step_columns, *ids, *groups, *known, *unused}
    origin = Origin(
        shape=(len(arranged.offsets) - 1, len(rewards)),
        table_rows=len(table),
        rows=arranged.order,
        spare=() if table.own_layout else tuple(unused),
        step=tuple(step_columns),
        is_staged=is_staged,
        reward=reward.name,
        index=pandas_index(source),
        distributions=distributions,
        endings=arranged.endings,
        marks_time_limits=arranged.marks_time_limits,
        unseen=losses.unseen,
        clusters=clusters,
        counts=arranged.counts,
        sampling_weights=arranged.sampling_weights,
        means=means,
        segments=segments,
        metrics=metrics,
        id_parts=tuple(id_parts),
        notes=tuple(table.notes),
        name_row=table.row_names if is_batch else None,
        **names,
        **kept_columns(source, table, kept, names["features"], fields.get("observations")),
    )
    episodes = Episodes(offsets=arranged.offsets, rewards=rewards, **fields, origin=origin)
    return _with_log_probs(episodes, distributions), [
        _scores(episodes, given) for given in further if given is not None
    ]


def _stated_action_type(layout: Layout, targets: Sequence[Layout]) -> str | None:
    """A probability for each action shows that they are discrete. None leaves it to the values."""
    lists_actions = any(
        each.target_probs is not None or each.behavior_probs is not None
        for each in (layout, *targets)
    )
    return layout.action_type or ("discrete" if lists_actions else None)


def _with_log_probs(episodes: Episodes, distributions: dict[str, Distribution]) -> Episodes:
    """With the logged actions' log-probabilities under each policy that is known in full."""
    scored: dict[str, Any] = {
        f"{role}_logp": column_scores(episodes, given).log_prob
        for role, given in distributions.items()
    }
    if "behavior" in distributions:
        require_possible(episodes, scored["behavior_logp"])
    return replace(episodes, **scored) if scored else episodes


def _scores(episodes: Episodes, given: Distribution | Array) -> Scores:
    if isinstance(given, Distribution):
        return column_scores(episodes, given)
    return Scores(log_prob=given)


class _Earnings(NamedTuple):
    losses: Losses
    rewards: Array
    metrics: Metrics
    means: tuple[str, ...]  # the columns that seem to hold the means of counted rows


def _earnings(
    find: ColumnFinder, layout: Layout, arranged: Arrangement, reward: pl.Series
) -> _Earnings:
    """Losses and rates change the arrangement. The table is left in the order of the new one."""
    table = find.table
    losses = read_losses(find, layout, arranged, reward)
    table.order = losses.arranged.order
    rewards = read_rewards(table, losses.reward, losses.arranged, layout.outcome is not None)
    rewards = with_placeholders(rewards, losses)
    metrics = read_metrics(find, layout, losses, rewards)
    measured = {reward.name: rewards, **metrics.columns}
    means = counted_means(table, losses.arranged, measured, layout.count)
    if reward.name not in means or (split := split_rates(table, losses, rewards)) is None:
        return _Earnings(losses, rewards, metrics, means)
    losses, rewards, chosen = split
    table.order = losses.arranged.order
    metrics = metrics.select(chosen)
    if reward.name in metrics.columns:
        metrics = metrics._replace(columns={**metrics.columns, reward.name: rewards})
    return _Earnings(losses, rewards, metrics, tuple(own for own in means if own != reward.name))


def has_target(find: ColumnFinder, layout: Layout) -> bool:
    is_named = any(getattr(layout, part) is not None for part in TARGET_PARTS)
    return is_named or any(find.peek(part) is not None for part in ("target_prob", "target_logp"))


def _arranged(
    find: ColumnFinder, layout: Layout, reward: pl.Series, needs_episodes: bool
) -> tuple[Arrangement, list[str], list[str], list[str]]:
    """The arrangement, and the names of any step column, of the ids, and of the shared ids."""
    table = find.table
    if layout.one_step:
        return Arrangement(np.arange(len(table) + 1)), [], [], []
    find.reserve(layout.named())
    flags = read_flags(find, layout.done, layout.truncated)
    needs_ids = flags is None and (needs_episodes or layout.step is not None)
    ids = find.many("episode", layout.episode, required=needs_ids)
    if flags is None and not ids:
        table.note("The log has no episodes, so each row stands alone.")
        return Arrangement(np.arange(len(table) + 1)), [], [], []
    step = find.one("step", layout.step)
    actions = find.many("action", layout.action, required=True)
    arranged = arrange(table, Marks(ids, step, layout.step is not None, flags, actions, reward))
    if not ids:
        table.note(f"The log has no episode ids. Its flags make {len(arranged.offsets) - 1:,}.")
    repeated = len(ids) > 1 or (flags and ids and ids[0].n_unique() < len(arranged.offsets) - 1)
    id_names = [column.name for column in ids]
    return arranged, [] if step is None else [step.name], id_names, id_names if repeated else []


def _clusters(find: ColumnFinder, layout: Layout, arranged: Arrangement) -> Array | None:
    """A column is never taken for this by its name: "cluster" often means a segment."""
    if layout.cluster is None:
        return None
    columns = find.many("cluster", layout.cluster)
    codes = joint_codes(find.table, columns)[0]
    clusters = codes[arranged.firsts]
    if (changed := np.repeat(clusters, arranged.lengths) != codes).any():
        problem = "the cluster changes within an episode. A cluster holds whole episodes."
        find.table.reject(columns[0], int(changed.argmax()), problem)
    return clusters


def _model_values(find: ColumnFinder, layout: Layout) -> dict[str, Array]:
    """The user's own q and v. Features have those names too, as a position and a velocity do."""
    is_named = layout.q is not None or layout.v is not None
    if not (is_named or (find.is_free("q") and find.is_free("v"))):
        return {}
    return {
        "q": numbers(find.table, find.needed("q", layout.q)),
        "v": numbers(find.table, find.needed("v", layout.v)),
    }


def _actions_and_states(
    find: ColumnFinder, layout: Layout, rewards: Array, copies: Array | None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Fields for `Episodes`, and their columns' names for `Origin`."""
    table = find.table
    fields: dict[str, Any] = {}
    actions = find.many("action", layout.action, required=True)
    kind = layout.action_type
    if kind == "discrete" or (kind is None and look_discrete(table, actions, rewards, copies)):
        fields["actions"], fields["action_labels"] = joint_labels(table, actions)
    else:
        fields["actions"] = np.column_stack([numbers(table, column) for column in actions])
    # Naming one kind of state turns off the other's usual name, so that `--obs state` works.
    state = layout.state
    obs = layout.obs
    states = find.many("state", state) if state is not None or obs is None else []
    seen = find.many("obs", obs) if obs is not None or state is None else []
    features: tuple[Feature, ...] = ()
    if states:
        fields["states"], fields["state_labels"] = joint_labels(table, states)
    if seen:
        fields["observations"], features = read_observations(table, seen)
    names: dict[str, Any] = {
        "state": tuple(column.name for column in states),
        "action": tuple(column.name for column in actions),
        "features": features,
        "time_units": time_units(table, seen),
    }
    if len(actions) == 1 and (labels := table.value_labels.get(actions[0].name)):
        names["action_names"] = {code_name(code): label for code, label in labels.items()}
    return fields, names
