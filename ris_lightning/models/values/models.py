"""The value models by name. Each maps a `ValueProblem` to q and v at every logged step."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.episodes import Episodes, countable
from ris_lightning.errors import require
from ris_lightning.models.values.base import ValueProblem
from ris_lightning.models.values.baseline import baseline_values
from ris_lightning.models.values.counts import centred_rewards, cross_fitted_values
from ris_lightning.models.values.linear import linear_values
from ris_lightning.scores import Scores, is_whole


def _by_counts(problem: ValueProblem) -> tuple[Array, Array]:
    return cross_fitted_values(problem.episodes, problem.target, problem.gamma)


def _by_network(problem: ValueProblem) -> tuple[Array, Array]:
    from ris_lightning.models.values.network import fit_values  # Lightning is slow to load

    return fit_values(problem)


MODELS: dict[str, Callable[[ValueProblem], tuple[Array, Array]]] = {
    "counts": _by_counts,
    "mlp": _by_network,
    "linear": linear_values,
    "baseline": baseline_values,
}
Q_FITS = ("counts", "mlp", "dynamics", "none")  # those that a user can name


def chosen_model(episodes: Episodes, target: Scores, asked: str | None) -> str:
    possible = is_whole(target) and len(episodes) > 1
    if asked in (None, "dynamics"):  # learnt dynamics stand beside the usual Q function
        if episodes.q is not None:
            return "columns"
        if not possible:
            return "baseline" if np.ptp(episodes.lengths) > 0 else "none"
        if countable(episodes):
            return "counts"
        return "linear" if episodes.steps == len(episodes) else "mlp"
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


def with_values(problem: ValueProblem, q_fit: str, centre: bool = False) -> Episodes:
    """The episodes with the q and v that `q_fit` names.

    To `centre` is to take a constant out of the final rewards, and to add it to every value. A
    constant that a user puts there then changes nothing else.
    """
    episodes = problem.episodes
    if q_fit == "columns":
        return episodes
    if q_fit == "none":
        return episodes if episodes.q is None else replace(episodes, q=None, v=None)
    bonus = 0.0
    if centre and problem.gamma == 1 and q_fit in ("counts", "mlp"):
        rewards, bonus = centred_rewards(episodes, by_cell=q_fit == "counts")
        problem = replace(problem, episodes=replace(episodes, rewards=rewards))
    q, v = MODELS[q_fit](problem)
    return replace(episodes, q=q + bonus, v=v + bonus)
