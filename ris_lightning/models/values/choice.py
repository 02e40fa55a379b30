"""Which Q function suits a log."""

from ris_lightning.episodes import Episodes, countable, is_sequential
from ris_lightning.errors import require
from ris_lightning.scores import Scores, is_whole

Q_FITS = ("counts", "mlp", "dynamics", "none")  # those that a user can name


def chosen_q_fit(episodes: Episodes, target: Scores, asked: str | None, judged_steps: int) -> str:
    """Steps after `judged_steps` may have no weight left, and then need a value of their own."""
    possible = is_whole(target) and len(episodes) > 1
    if asked in (None, "dynamics"):  # learnt dynamics stand beside the usual Q function
        if episodes.q is not None:
            return "columns"
        if not possible:
            is_even = episodes.lengths.min() == episodes.lengths.max() == judged_steps
            return "none" if is_even else "baseline"
        if countable(episodes):
            return "counts"
        return "mlp" if is_sequential(episodes) else "linear"
    assert asked is not None
    require(
        asked == "none" or possible,
        "--q-fit needs two episodes or more, and the target's whole distribution: give --target, "
        "--target-probs or --target-action.",
    )
    require(
        asked != "counts" or countable(episodes),
        "--q-fit counts needs discrete states and actions.",
    )
    return asked
