"""Which Q function suits a log."""

from typing import Any

from ris_lightning.case_weights import CaseWeights
from ris_lightning.episodes import Episodes, countable
from ris_lightning.errors import require
from ris_lightning.scores import Amounts, Scores, is_whole
from ris_lightning.thresholds import SHORT_EPISODE

Q_FITS = ("counts", "mlp", "dynamics", "none")  # those that a user can name
BASELINES = ("baseline", "stacked baseline")  # their q is their v, so they say nothing of a target


def chosen_q_fit(
    episodes: Episodes, target: Scores, asked: Any, judged_steps: int, names_fit: bool
) -> str:
    """Steps after `judged_steps` may have no weight left, and then need a value of their own.

    A user who `names_fit` and gives the target as a column has asked for plain reweighting.
    """
    possible = is_whole(target) and CaseWeights.of(episodes).copies > 1
    if asked in (None, "dynamics"):  # learnt dynamics stand beside the usual Q function
        if episodes.q is not None:
            return "columns"
        if not possible:
            may_stack = not (names_fit or isinstance(target, Amounts))
            return _baseline(episodes, judged_steps, may_stack)
        if countable(episodes):
            return "counts"
        return "stack" if episodes.lengths.max() <= SHORT_EPISODE else "mlp"
    require(
        asked == "none" or possible,
        "--q-fit needs two episodes or more, and the target's whole distribution: give --target, "
        "--target-probs or --target-action. With continuous actions, the target must give a "
        "density to every logged one.",
    )
    require(
        asked != "counts" or countable(episodes),
        "--q-fit counts needs discrete states and actions.",
    )
    return asked if isinstance(asked, str) else type(asked).__name__


def _baseline(episodes: Episodes, judged_steps: int, may_stack: bool) -> str:
    is_short = episodes.lengths.max() <= SHORT_EPISODE
    if may_stack and len(episodes) > 1 and is_short and episodes.observations is not None:
        return "stacked baseline"
    is_even = episodes.lengths.min() == episodes.lengths.max() == judged_steps
    return "none" if is_even else "baseline"
