"""Whether the log and the policies were read as the user meant them."""

from ris_lightning.checks.base import CAUTION, UNRELIABLE, Finding, failed, passed
from ris_lightning.origin import Origin
from ris_lightning.scores import Scores


def check_policies(*policies: Scores | None) -> list[Finding]:
    doubts = [failed(UNRELIABLE, own.doubt) for own in policies if own is not None and own.doubt]
    return doubts or [passed("Nothing suggests that a policy was misread.")]


def check_reading(origin: Origin | None) -> list[Finding]:
    notes = () if origin is None else origin.notes
    doubts = [failed(CAUTION, note.text) for note in notes if note.doubtful]
    return doubts or [passed("Nothing suggests that the log was misread.")]
