"""Whether a logger explores: whether a sharper fit with a uniform floor explains it better."""

import numpy as np
from scipy.special import softmax

from ris_lightning.arrays import Array
from ris_lightning.case_weights import CaseWeights
from ris_lightning.models.behavior.design import DiscreteFit
from ris_lightning.models.behavior.selection.score_test import bonferroni_bar
from ris_lightning.models.behavior.selection.stage import Stage
from ris_lightning.units import SUMMARY_STEPS, Units

SEARCHED_CELLS = 1_000_000  # steps × actions
SHARPENINGS = 1.0, 1.25, 1.7, 2.5, 4.0
FLOORS = np.geomspace(0.01, 0.8, 16)


def may_explore(stage: Stage, units: Units) -> bool:
    fit = stage.fit
    plain = stage.plain
    if not isinstance(fit, DiscreteFit) or plain.has_one_action:
        return False
    most = min(SEARCHED_CELLS // plain.outputs, SUMMARY_STEPS)
    rows, weights = units.weighted_steps(most)
    gain = _floor_gain(fit.chances(rows), plain.targets[rows], weights)
    bar = bonferroni_bar(1)
    return gain > bar and gain > bar * units.design_effect(fit.residuals()["mean"].slopes)


def _floor_gain(chances: Array, taken: Array, weights: CaseWeights) -> float:
    """What a floor adds to the log-likelihood of (actions, N) probabilities, by a rough search."""
    logits = np.log(chances.clip(min=1e-30)).astype(np.float32)
    cells = taken, np.arange(len(taken))
    floors = np.r_[0, FLOORS][:, None].astype(np.float32)
    best = np.full(len(floors), -np.inf)
    for sharpening in SHARPENINGS:
        own = softmax(sharpening * logits, axis=0)[cells].clip(min=1e-30)
        floored = np.log((1 - floors) * own + floors / len(chances))
        best = np.maximum(best, weights.sum(floored.astype(np.float64)))
    return float(best.max() - best[0])
