"""The optimizer and the scheduler that a config names."""

from collections.abc import Mapping
from types import MethodType
from typing import Any

from lightning.pytorch import LightningModule
from lightning.pytorch.cli import LightningCLI, instantiate_class
from torch.optim import Optimizer

from ris_lightning.errors import InputError, first_line


def use_optimizers(module: LightningModule, config: Mapping[str, Any]) -> None:
    """As LightningCLI does for `optimizer` and `lr_scheduler`, but once the head has been sized."""
    optimizer_init = config.get("optimizer")
    scheduler_init = config.get("lr_scheduler")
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
