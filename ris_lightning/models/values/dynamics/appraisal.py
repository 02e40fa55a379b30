"""A target's value in the learnt dynamics, and the figures that the checks read."""

import math
from typing import NamedTuple

import numpy as np
import torch

from ris_lightning.arrays import Array
from ris_lightning.case_weights import CaseWeights
from ris_lightning.estimators.uncertain import Uncertain
from ris_lightning.models.values.base import Modelled
from ris_lightning.models.values.dynamics.fitted_q import FittedQ, fitted_q
from ris_lightning.models.values.dynamics.imitation import Imitation
from ris_lightning.models.values.dynamics.learning import Dynamics
from ris_lightning.models.values.dynamics.ranges import REACH, Valuation, stretched_to_meet
from ris_lightning.models.values.dynamics.rollouts import Rollouts, roll_out
from ris_lightning.policies.acting import Actor
from ris_lightning.threads import one_thread
from ris_lightning.thresholds import SMALL_SHARE


class Sides(NamedTuple):
    """The target, and what it is set beside."""

    target: Actor
    behavior: Actor | None
    logged: Uncertain  # the logged policy's mean return
    near: bool  # whether the two policies go to the same places, and so share the model's errors


@one_thread(torch)
def appraise(dynamics: Dynamics, sides: Sides) -> Modelled:
    system = dynamics.system
    log = system.log
    runs = roll_out(system, sides.target, dynamics.gamma)
    unfinished = runs.unfinished if log.horizon.open else 0.0
    if unfinished > SMALL_SHARE:  # the value would only reflect our own limit
        runs = runs._replace(returns=runs.early_returns)
    behavior = sides.behavior or Imitation(log, sides.target)
    replays = roll_out(system, behavior, dynamics.gamma).values
    gap = float(runs.values.mean() - replays.mean())
    deviation = log.units.weights.deviation(log.episodes.returns(dynamics.gamma))
    visits = runs.visits
    valuation = Valuation(
        values=runs.values,
        replays=replays,
        by_start=_by_start(runs, log.units.weights),
        logged=sides.logged,
        calibration=dynamics.held_out_draws.calibrate(visits),
        is_noisy=system.is_noisy,
        near=sides.near,
        strayed=dynamics.support.strayed_share(visits),
        undrawn=0.0 if system.is_noisy else dynamics.inspection.unexplained * deviation,
        yardstick=max(abs(gap), deviation) or 1,
    )
    estimates = valuation.estimates()
    diagnostics = _diagnostics(dynamics, valuation) | {
        "replay_is_fitted": sides.behavior is None,
        "unseen_share": dynamics.support.unseen_share(visits),
        "unfinished_share": unfinished,
    }
    if (opinion := _second_opinion(dynamics, sides.target, valuation)) is not None:
        own = estimates["dynamics"]
        estimates["dynamics"] = stretched = stretched_to_meet(own, opinion)
        stretch = sum(stretched.slack) - sum(own.slack)
        diagnostics |= {"fitted_q": opinion.value, "fitted_q_stretch": stretch}
    return Modelled("dynamics", estimates, "dynamics", diagnostics)


def _second_opinion(dynamics: Dynamics, target: Actor, valuation: Valuation) -> FittedQ | None:
    """It cannot extrapolate, and its features are too coarse for many states."""
    if valuation.strayed > SMALL_SHARE or not dynamics.system.log.has_few_states:
        return None
    return fitted_q(dynamics.reweighting, target, valuation.yardstick)


def _diagnostics(dynamics: Dynamics, valuation: Valuation) -> dict[str, float]:
    by_chance = REACH * math.sqrt(valuation.logged.squared_error)
    found = {
        "replay": float(valuation.replays.mean()),
        "replay_miss": max(abs(valuation.replay_miss) - by_chance, 0) / valuation.yardstick,
        "unexplained_share": dynamics.inspection.unexplained,
        "noise_share": dynamics.inspection.noise_share,
        "memory_gain": dynamics.inspection.memory_gain,
        "strayed_share": valuation.strayed,
    }
    calibration = valuation.calibration
    if calibration.can_judge(valuation.yardstick):
        beyond_chance = abs(calibration.correction) - REACH * calibration.standard_error
        found["held_out_error"] = -calibration.correction
        found["held_out_miss"] = max(beyond_chance, 0) / valuation.yardstick
        if dynamics.system.noise is not None:
            found["noise_ratio"] = calibration.noise_ratio
    return found


def _by_start(runs: Rollouts, cases: CaseWeights) -> Array:
    """Each logged start's influence. It includes the rollouts' own sampling error."""
    returns = runs.returns.mean(axis=0)
    totals = np.bincount(runs.starts, returns - returns.mean(), cases.rows) / len(returns)
    return cases.over_counts(totals, 0.5)
