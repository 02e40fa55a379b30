"""Whether continuous actions have a density."""

from ris_lightning.arrays import Array
from ris_lightning.checks.base import CAUTION, OK, UNRELIABLE, Finding, failed, passed
from ris_lightning.thresholds import MIN_SAMPLE, NOTICEABLE_SHARE, SMALL_SHARE


def check_clipping(actions: Array, zeros_apart: bool) -> Finding:
    """`zeros_apart` says that the fit takes a dose of 0 for an action of its own."""
    bounds = () if actions.ndim == 1 else (actions.min(axis=0), actions.max(axis=0))
    for bound in bounds:
        if zeros_apart and bound[0] == 0:
            continue
        counts = (actions == bound).sum(axis=0)
        column = int(counts.argmax())
        share = counts[column] / len(actions)
        if counts[column] >= MIN_SAMPLE / 2 and share > NOTICEABLE_SHARE:
            return failed(
                UNRELIABLE if share > SMALL_SHARE else CAUTION,
                f"{share:.0%} of the values of action {column} sit exactly on {bound[column]:g}, "
                "as if clipped. A clipped action has no density: log the action before clipping.",
            )
    if zeros_apart:
        return failed(
            OK,
            f"{(actions == 0).mean():.0%} of the doses are exactly 0, which is taken for an action "
            "of its own. In those rows a policy's column must hold its probability of giving "
            "none, and not a density.",
        )
    return passed("No continuous action piles up on a bound.")
