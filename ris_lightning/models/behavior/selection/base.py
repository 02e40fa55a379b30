"""What a search for terms gives."""

from typing import NamedTuple

from ris_lightning.models.behavior.base import BehaviorFit, BehaviorModel


class Selection(NamedTuple):
    model: BehaviorModel
    fit: BehaviorFit  # the model, solved on the log
    terms: tuple[str, ...] = ()
    limits: tuple[str, ...] = ()  # what could not be tested
    further: "Selection | None" = None  # a richer one that the log asks for, but that is not used
    shrunken: int = 0  # how many parameters its shrunken families count for
