"""evaluate(), compare() and fit_behavior(). The stages are in `stages.py`."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from ris_lightning.arrays import Array
from ris_lightning.case_weights import CaseWeights
from ris_lightning.episodes import Episodes
from ris_lightning.errors import InputError, require
from ris_lightning.evaluation.breakdowns import with_breakdowns
from ris_lightning.evaluation.comparison import comparison_of, ranked
from ris_lightning.evaluation.context import LogContext
from ris_lightning.evaluation.routing import Router, Whole
from ris_lightning.evaluation.settings import Settings
from ris_lightning.evaluation.sizing import need_of, require_room_for
from ris_lightning.evaluation.stages import assess
from ris_lightning.evaluation.summary import report_of
from ris_lightning.logs.batches.shapes import shape_of_episodes
from ris_lightning.logs.opening import read_log
from ris_lightning.logs.unread import UnreadLog, log_of
from ris_lightning.memory import PROGRAM_BYTES, Budget
from ris_lightning.policies.base import Policy
from ris_lightning.policies.constant import ConstantPolicy, constant_policies
from ris_lightning.policies.opening import optional_policy
from ris_lightning.policies.scoring import ScoredLog, score
from ris_lightning.reporting.comparison import Comparison
from ris_lightning.reporting.report import Report
from ris_lightning.threads import one_thread


def evaluate(
    log: Episodes | str | os.PathLike[str] | Any,
    target: Any = None,
    behavior: Any = None,
    *,
    fit: Any = None,
    history: int = 0,
    gamma: float = 1.0,
    q_fit: Any = None,
    resamples: int | None = None,
    seed: int = 0,
    target_deterministic: bool = False,
    return_range: Sequence[float] | str | None = None,
    horizon: int | None = None,
    minimize: bool = False,
    target_always: Any = None,
    max_memory: str | float | None = None,
    scheduler: str | None = None,
) -> Report:
    """Estimate the target policy's expected return from logged episodes.

    log        Episodes, or anything that `read_log` reads with its usual column names
    target     anything that `load_policy` takes: a file, a table, a classifier, an agent, a
               function or an array. Without it, the log's target columns are used
    behavior   the same for the behavior policy. Optional; it adds ordinary importance sampling
    fit        "counts", "linear", "mlp" or "anchored", or a scikit-learn-style classifier.
               By default it is chosen from the data, and gains the terms that the log asks for
    history    how many earlier steps the fit also sees
    q_fit      the model behind dm, dr and wdr: "counts", "mlp", "none" or a scikit-learn-style
               regressor. By default, the log's q and v, or else a fit. "dynamics" also learns the
               system and runs the target in it, which by default is done if the weights are poor
    resamples  for the intervals; 0 for none. By default, only a small log is resampled
    target_deterministic   value the target as it takes its likeliest action
    return_range   (low, high), bounds that every return is known to keep
    horizon    the time limit in steps, for a model of the system, if no logged episode met it
    minimize   whether lower returns are better. Values keep their sign
    target_always   in place of `target`, the one action that it takes everywhere
    max_memory   such as "2GB". A log that needs more is taken in batches. By default, half of
               what is free
    scheduler  the address of a Dask scheduler, whose workers then take the batches

    Bad input raises ValueError.
    """
    settings = Settings(
        fit=fit,
        history=history,
        gamma=gamma,
        q_fit=q_fit,
        resamples=resamples,
        seed=seed,
        target_deterministic=target_deterministic,
        return_range=return_range,
        horizon=horizon,
        minimize=minimize,
    )
    if target_always is not None:
        require(target is None, "Give --target or --target-always, not both.")
        target = ConstantPolicy.of(target_always)
    policy = optional_policy(target, deterministic=target_deterministic)
    router = Router.of({"": policy}, optional_policy(behavior), settings, max_memory)
    found = router.route(log_of(log), scheduler)
    if isinstance(found, Whole):
        return report_on(
            score(found.episodes, policy, router.behavior, target_deterministic), settings
        )
    if found.failed:
        raise InputError(found.failed[""])
    return found.entries[""].report


def compare(
    log: Episodes | str | os.PathLike[str] | Any,
    targets: Mapping[str, Any] | None = None,
    behavior: Any = None,
    *,
    target_always: Any = None,
    max_memory: str | float | None = None,
    scheduler: str | None = None,
    **settings: Any,
) -> Comparison:
    """Rank several target policies on one log. Work that does not depend on them is done once.

    targets   {name: policy}, each in any form that `evaluate` takes. None stands for the log's
              own target columns
    target_always   a list of actions. Each adds the target that takes it everywhere
    The other arguments are those of `evaluate`.

    Bad input raises ValueError. A target that does not suit the log is listed under `failed`.
    """
    checked = Settings(**settings)
    targets = {} if targets is None else targets
    require(isinstance(targets, Mapping), "Give the targets as a dict: {name: policy}.")
    policies = {
        str(name): optional_policy(target, deterministic=checked.target_deterministic)
        for name, target in targets.items()
    }
    for policy in constant_policies(target_always):
        require(policy.name not in policies, f"The target {policy.name} is given twice.")
        policies[policy.name] = policy
    require(policies, "There is nothing to compare. Give one target or more.")
    router = Router.of(policies, optional_policy(behavior), checked, max_memory)
    return compared(router, log_of(log), scheduler)


def compared(router: Router, log: Episodes | UnreadLog, scheduler: str | None) -> Comparison:
    settings = router.plan.settings
    found = router.route(log, scheduler)
    if isinstance(found, Whole):
        return comparison_of(found.episodes, found.targets, router.behavior, settings)
    return ranked(found.entries, found.failed, settings.minimize)


def fit_behavior(
    log: Episodes | str | os.PathLike[str] | Any,
    *,
    fit: str | None = None,
    history: int = 0,
    seed: int = 0,
) -> Policy:
    """Fit the behavior policy in closed form. It can be the target or the behavior of any log.

    fit   "counts" or "linear". By default it is chosen from the data, and gains the terms that the
          log asks for

    Bad input raises ValueError.
    """
    require(fit in (None, "counts", "linear"), f"fit is counts or linear, not {fit!r}.")
    episodes = log if isinstance(log, Episodes) else read_log(log)
    settings = Settings(fit, history, seed=seed)
    need = need_of(shape_of_episodes(episodes), settings)
    require_room_for("Fitting this log", need, PROGRAM_BYTES, Budget.of(None), "Fit fewer rows.")
    with one_thread():
        selection = LogContext.of(episodes, settings).behavior.selection
        assert selection is not None
        return selection.model.fit(episodes, CaseWeights.of(episodes).values)


def report_on(
    log: ScoredLog, settings: Settings, network_fits: Mapping[str, Array] | None = None
) -> Report:
    """`network_fits` adds candidates for the weights: log-probabilities by name."""
    assessment = assess(log, LogContext.of(log.episodes, settings), network_fits or {})
    return with_breakdowns(report_of(assessment), assessment)
