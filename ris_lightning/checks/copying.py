"""Whether the target copies the logged action in part of the log, as in "otherwise, as before".

There it is the behavior policy, so its ratio is 1. Taken at its word, it would seem to be sure of
every action at once.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array, dense_codes, pair_codes
from ris_lightning.checks.base import OK, Finding, failed, passed
from ris_lightning.episodes import is_sequential
from ris_lightning.models.variables import Variable, Variables
from ris_lightning.scores import Choices, Scores
from ris_lightning.thresholds import SAME_PROBABILITY, WARNING_SIGNIFICANCE


class Copies(NamedTuple):
    steps: Array  # (N,) marks them
    where: str


def check_copying(copies: Copies | None) -> Finding:
    if copies is None:
        return passed("The target does not copy the logged actions.")
    return failed(
        OK,
        f"The target copies the logged action {copies.where}, which is {copies.steps.mean():.0%} "
        "of the steps. It is taken to keep the logged policy there.",
    )


def find_copies(target: Scores, variables: Variables) -> Copies | None:
    """Among the states, the steps, and the ends of each feature's range."""
    agrees = target.log_prob > -SAME_PROBABILITY
    if not isinstance(target, Choices) or not agrees.any():
        return None
    actions = variables.action.values
    if agrees.all():
        everywhere = _copied_groups(np.zeros(len(actions), np.int64), actions, agrees, 1)
        return Copies(agrees, "everywhere") if everywhere.any() else None
    searches = 2 * len(variables.observed) + 3
    copied = np.zeros(len(actions), dtype=bool)
    places = []
    for groups, where in _partitions(variables, agrees):
        found = _copied_groups(groups, actions, agrees, searches)[groups]
        if (found & ~copied).any():
            copied |= found
            places.append(where)
    return Copies(copied, " and ".join(places)) if places else None


def _partitions(variables: Variables, agrees: Array) -> Iterator[tuple[Array, str]]:
    episodes = variables.episodes
    if episodes.states is not None:
        yield variables.state.values, f"at some values of {variables.state.name}"
    if is_sequential(episodes):
        yield episodes.times, "at some steps"
        if episodes.states is not None:
            yield pair_codes(variables.state.values, episodes.times), "in some states at some steps"
    for variable in variables.observed:
        yield from _agreeing_ends(variable, variables.action.values, agrees)


def _agreeing_ends(
    variable: Variable, actions: Array, agrees: Array
) -> Iterator[tuple[Array, str]]:
    """The values beyond the last at which the target disagrees, if a sample finds them copied."""
    sample = variable.sample
    for sign, word in ((1, "above"), (-1, "below")):
        seen = sign * variable.values[sample]
        beyond = seen > seen[~agrees[sample]].max(initial=-np.inf)
        if not beyond.any() or beyond.all():
            continue
        if _copied_groups(1 * beyond, actions[sample], agrees[sample], 1).any():
            values = sign * variable.values
            bound = values[~agrees].max()
            yield 1 * (values > bound), f"where {variable.name} is {word} {sign * bound:.4g}"


def _copied_groups(groups: Array, actions: Array, agrees: Array, searches: int) -> Array:
    """Marks each group in which the target agrees with every action, beyond chance."""
    sizes = np.bincount(groups)
    agreeing = np.bincount(groups, agrees)
    if not ((agreeing == sizes) & (sizes > 1)).any():
        return np.zeros(len(sizes), dtype=bool)
    cells = pair_codes(groups, dense_codes(actions))
    group_of = np.zeros(cells.max() + 1, dtype=np.int64)
    group_of[cells] = groups
    counts = np.bincount(cells)
    varied = np.bincount(group_of, np.bincount(cells, agrees) > 0) > 1
    suspects = varied & (agreeing == sizes)
    # By chance, it agrees as often as its actions were logged, or as it does in the other groups.
    log_chances = np.bincount(group_of, counts * np.log(counts / sizes[group_of]))
    if not suspects.all():
        usual = (agreeing[~suspects].sum() + 1) / (sizes[~suspects].sum() + 1)
        log_chances = np.maximum(log_chances, sizes * math.log(usual))
    bar = math.log(WARNING_SIGNIFICANCE / searches)
    if (suspects == varied).all() and log_chances[suspects].sum() < bar:
        return suspects  # wherever its action varies it copies, so small groups are no accident
    return suspects & (log_chances < bar - math.log(max(varied.sum(), 1)))
