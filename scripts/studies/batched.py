"""A log of any size, evaluated in batches of given sizes."""

from typing import Any

from ris_lightning import Report
from ris_lightning.errors import InputError
from ris_lightning.evaluation.routing import InBatches, Router
from ris_lightning.evaluation.settings import Settings
from ris_lightning.evaluation.sizing import MemoryPlan
from ris_lightning.logs.batches.base import Sizes
from ris_lightning.logs.unread import log_of
from ris_lightning.memory import Budget
from ris_lightning.policies.opening import optional_policy


def in_batches(log: Any, sizes: Sizes, target: Any = None, **settings: Any) -> Report:
    plan = MemoryPlan(Budget.of("2GB"), Settings(**settings), sizes)
    found = Router({"": optional_policy(target)}, None, plan).route(log_of(log), None)
    if not isinstance(found, InBatches):
        raise InputError("These settings cannot be used in batches.")
    if found.failed:
        raise InputError(found.failed[""])
    return found.entries[""].report
