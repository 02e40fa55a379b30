"""Whether continuous actions have a density."""

from ris_lightning.arrays import Array
from ris_lightning.checks.base import CAUTION, UNRELIABLE, Finding, failed, passed
from ris_lightning.thresholds import MIN_SAMPLE, NOTICEABLE_SHARE, SMALL_SHARE


def check_clipping(actions: Array) -> Finding:
    bounds = () if actions.ndim == 1 else (actions.min(axis=0), actions.max(axis=0))
    for bound in bounds:
        counts = (actions == bound).sum(axis=0)
        column = int(counts.argmax())
        share = counts[column] / len(actions)
        if counts[column] >= MIN_SAMPLE / 2 and share > NOTICEABLE_SHARE:
            return failed(
                UNRELIABLE if share > SMALL_SHARE else CAUTION,
                f"{share:.0%} of the values of action {column} sit exactly on {bound[column]:g}, "
                "as if clipped. A clipped action has no density: log the action before clipping.",
            )
    return passed("No continuous action piles up on a bound.")
