"""When the commands' fits validate, and the optimizer that a config names."""

from collections.abc import Mapping
from types import MethodType
from typing import Any

from lightning.pytorch import LightningModule
from lightning.pytorch.cli import LightningCLI, instantiate_class
from torch.optim import Optimizer

from ris_lightning.errors import InputError, first_line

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
    interval, epochs = found.get("val_check_interval"), found.get("check_val_every_n_epoch")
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


def use_optimizers(module: LightningModule, config: Mapping[str, Any]) -> None:
    """As LightningCLI does for `optimizer` and `lr_scheduler`, but once the head has been sized."""
    optimizer_init, scheduler_init = config.get("optimizer"), config.get("lr_scheduler")
    usual = module.configure_optimizers

    def configure_optimizers(self: LightningModule) -> Any:
        learnt = [parameter for parameter in self.parameters() if parameter.requires_grad]
        optimizer: Any = _made(learnt, optimizer_init) if optimizer_init else usual()
        scheduler = _made(optimizer, scheduler_init) if scheduler_init else None
        return LightningCLI.configure_optimizers(self, optimizer, scheduler)

    if optimizer_init or scheduler_init:
        module.configure_optimizers = MethodType(configure_optimizers, module)  # type: ignore[method-assign]


def is_state_of(state: Mapping[str, Any], optimizer: Optimizer) -> bool:
    """Whether it has the optimizer's groups, and its kind of settings."""
    groups = state["param_groups"]
    # Switches are left out, since torch gains new ones and fills them in.
    needed = {k for k, v in optimizer.defaults.items() if not isinstance(v, bool | None)}
    return len(groups) == len(optimizer.param_groups) and needed <= groups[0].keys()


def _made(first_argument: Any, init: dict[str, Any]) -> Any:
    try:
        return instantiate_class(first_argument, init)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{init['class_path']} cannot be made: {first_line(error)}.") from error
