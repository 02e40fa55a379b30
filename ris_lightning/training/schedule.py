"""When the commands' fits validate."""

from collections.abc import Mapping
from typing import Any

# Settings of a Trainer that ask for Lightning's own validation loop.
NEED_THE_LOOP = (
    "callbacks",
    "val_check_interval",
    "limit_val_batches",
    "num_sanity_val_steps",
    "overfit_batches",
)


def with_validation(settings: Mapping[str, Any], every: int, has_scheduler: bool) -> dict[str, Any]:
    """A Trainer's settings. Unless they say otherwise, it validates at each estimate.

    A small log's epoch may be a single step, so an interval in batches runs on across epochs.
    A fit that is counted in epochs validates after each, as is usual.
    """
    found = dict(settings)
    interval = found.get("val_check_interval")
    epochs = found.get("check_val_every_n_epoch")
    is_asked_for = epochs not in (1, None) or any(found.get(name) for name in NEED_THE_LOOP)
    if not (is_asked_for or has_scheduler):
        return found | {"limit_val_batches": 0}  # the RIS callback logs the same metrics
    if found.get("num_sanity_val_steps") is None:
        found["num_sanity_val_steps"] = 0  # the estimate at step 0 does the same
    in_batches = isinstance(interval, int) or (interval is None and not found.get("max_epochs"))
    if epochs in (1, None) and in_batches:
        found["check_val_every_n_epoch"] = None
        found["val_check_interval"] = interval or every * found.get("accumulate_grad_batches", 1)
    return found
