"""A policy answers alike in like situations. That tells apart two readings of its answers."""

import math

import numpy as np

from ris_lightning.arrays import Array, standardise
from ris_lightning.episodes import Episodes
from ris_lightning.labels import coded
from ris_lightning.units import sample_rows, shuffled_rows

STEPS_COMPARED = 1_000
STANDARD_ERRORS = 4.0  # a gap of so many is no accident
OTHER_LABEL = 4.0  # the squared distance between two states, in deviations of a feature


def _neighbours(episodes: Episodes, by_action: bool) -> tuple[Array, Array]:
    """Some steps in a random order, and for each the most similar of the others."""
    steps = np.arange(episodes.steps)[sample_rows(episodes.steps, STEPS_COMPARED)]
    steps = steps[shuffled_rows(len(steps), seed=0, epoch=0)]
    places = np.arange(len(steps))
    # Of equally near steps the next is taken, so that they do not all share one neighbour.
    distances = 1e-9 * ((places - places[:, None]) % len(steps))
    for part in (episodes.observations, episodes.states, episodes.actions if by_action else None):
        if part is not None and part.ndim == 1:
            distances += OTHER_LABEL * (part[steps] != part[steps, None])
        elif part is not None:
            points = standardise(part[steps])
            squares = np.square(points).sum(axis=1)
            distances += squares + squares[:, None] - 2 * points @ points.T
    np.fill_diagonal(distances, np.inf)
    return steps, steps[distances.argmin(axis=1)]


def follows_situation(episodes: Episodes, answers: Array) -> bool:
    """Whether similar steps clearly get more similar answers than any two steps do."""
    # The logged action's probability also depends on which action that was.
    steps, nearest = _neighbours(episodes, by_action=answers.ndim == 1)
    anywhere = np.roll(steps, len(steps) // 2)
    own = answers[steps]
    return _clearly_positive(_gaps(own, answers[anywhere]) - _gaps(own, answers[nearest]))


def _gaps(first: Array, second: Array) -> Array:
    if first.dtype.kind == "f":
        gaps = np.nan_to_num(np.abs(first - second))
    else:
        codes = coded(np.r_[first, second].ravel())[0].reshape(2, -1)
        gaps = codes[0] != codes[1]
    return gaps.reshape(len(first), -1).sum(axis=1)


def may_mark_agreement(episodes: Episodes, marks: Array) -> bool:
    """Whether 0 and 1 may say if the policy agrees with the logged action, and not what it does.

    Take two like steps whose logged actions differ. A policy does the same in both, but it can
    agree with only one of them.
    """
    steps, nearest = _neighbours(episodes, by_action=False)
    differ = episodes.actions[steps] != episodes.actions[nearest]
    ones = marks[steps[differ]].astype(int) + marks[nearest[differ]]
    split = int((ones == 1).sum())
    if episodes.actions.max() > 1:  # a policy seldom keeps to just two of many actions
        return 2 * int((ones == 2).sum()) < split
    if split - len(ones) / 2 > STANDARD_ERRORS * math.sqrt(len(ones)) / 2:
        return True
    return _implied_actions_fit_better(episodes, marks, steps)


def _implied_actions_fit_better(episodes: Episodes, marks: Array, steps: Array) -> bool:
    """Among many features no two steps are alike, but a line still finds most policies."""
    if episodes.observations is None:
        return False
    design = np.c_[np.ones(len(steps)), standardise(episodes.observations[steps])]
    readings = 1.0 * np.c_[marks[steps], marks[steps] == episodes.actions[steps]]
    squares = np.square(readings - design @ np.linalg.lstsq(design, readings)[0])
    return _clearly_positive(squares[:, 0] - squares[:, 1])


def _clearly_positive(values: Array) -> bool:
    return bool(values.mean() > STANDARD_ERRORS * values.std() / math.sqrt(len(values)) + 1e-12)
