"""Refusing bad input in a data module's `*_dataloader` hooks.

Lightning patches DataLoader while such a hook runs, and does not undo that if the hook raises.
Every later loader of the process, such as a notebook's, would then be broken.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any, NoReturn, TypeVar, cast

from ris_lightning.errors import InputError

Hook = TypeVar("Hook", bound=Callable[..., Any])


@dataclass
class RefusedLoader:
    error: InputError

    def __iter__(self) -> NoReturn:
        raise self.error

    def __len__(self) -> NoReturn:
        raise self.error


def refuses_when_read(hook: Hook) -> Hook:
    """Within a Trainer, the hook's error is raised as soon as the Trainer looks at the loader."""

    @wraps(hook)
    def guarded(datamodule: Any) -> Any:
        try:
            return hook(datamodule)
        except InputError as error:
            if datamodule.running_trainer is None:
                raise
            return RefusedLoader(error)

    return cast(Hook, guarded)
