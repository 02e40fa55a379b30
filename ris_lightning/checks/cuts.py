"""Whether the episodes are whole."""

from ris_lightning.checks.base import CAUTION, Finding, failed, not_judged, passed
from ris_lightning.episodes import Episodes
from ris_lightning.models.dropout import Dropout
from ris_lightning.thresholds import MOST_SHARE


def check_cuts(dropout: Dropout | None, episodes: Episodes) -> Finding:
    if dropout is None:
        if episodes.origin is None or episodes.origin.endings is None:
            return not_judged("With no done flags, each episode is taken to be whole.")
        return passed("No episode was cut short.")
    basis = "the step, the state, the action and the reward" if dropout.by_state else "the step"
    text = (
        f"{dropout.episodes:,} episode(s) were cut short. Those that went on stand in for them, "
        f"by the chance of staying uncut given {basis}."
    )
    if dropout.episodes > MOST_SHARE * len(episodes):
        remedy = "If they really met a time limit, mark them with --truncated."
        return failed(CAUTION, f"{text} That is most of the log. {remedy}")
    return passed(text)
