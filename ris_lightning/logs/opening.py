"""`read_log`, and its form for demonstrations."""

from typing import Any

from ris_lightning.episodes import Episodes
from ris_lightning.logs.columns import Labelled, Names
from ris_lightning.logs.layout import Layout, Stages
from ris_lightning.logs.unread import UnreadLog
from ris_lightning.memory import Budget


def read_log(
    source: Any,
    *,
    episode: Names = None,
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
    target_action: Names = None,
    target_probs: Labelled = None,
    behavior_probs: Labelled = None,
    done: Names = None,
    truncated: Names = None,
    outcome: str | None = None,
    cluster: Names = None,
    censored: Names = None,
    blank_rewards: str | None = None,
    by: Names = None,
    metric: Names = None,
    encoding: str | None = None,
    weight: str | None = None,
    count: str | None = None,
    stage: Stages = None,
    lazy: bool = False,
) -> Episodes:
    """Read a log with one row a step: files, folders or globs, a data frame or a dict of arrays.

    Each keyword names the column for that part, where it is not called just that. `episode`,
    `state`, `obs` and `action` take several names or globs. `one_step` makes each row an episode.
    `outcome` names one value for each episode, in place of `reward`. `action_type`
    is "discrete" or "continuous"; by default the values decide. `target_probs` and
    `behavior_probs` take a glob, a column of lists, or {label: column}. `censored` flags the row
    at which an episode left the log. `blank_rewards` is "missing" or "zero". `by` names the
    segments to report, and `metric` further columns to value, or ratios such as "revenue/clicks".
    `encoding` is that of the files, if the guess is wrong. `weight` names each episode's sampling
    weight, and `count` how many identical episodes it stands for. `stage` reads a table with one
    row an episode: {action: the columns that became known before it}, or "ACTION=A,B" for each.

    Files or a lazy frame that the free memory cannot hold are left unread, for `evaluate` or
    `compare` to take in batches, and must not change until then. `lazy` leaves them so whatever
    their size, so that the reading too keeps within the `max_memory` of those.

    Bad input raises ValueError.
    """
    keywords = dict(locals())
    del keywords["source"], keywords["lazy"]
    return UnreadLog(source, Layout(**keywords)).episodes(lazy)


def read_demonstrations(source: Any, layout: Layout) -> Episodes:
    """As `read_log`, but a log with no target needs no rewards and no episodes."""
    return UnreadLog(source, layout).read(Budget.of(None), may_only_clone=True)[0]
