"""Cuts, time limits, endings and discounts, alone and together."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from ris_lightning import evaluate, read_log
from ris_lightning.models.dropout import dropout_of
from ris_lightning.models.variables import Variables
from ris_lightning.origin import Ending
from ris_lightning.units import Units
from small_worlds import chain, covers, logged
from studies.batteries.worlds import exact_value

CUTS_BY_STATE = np.broadcast_to(np.array([0.2, 0.02])[:, None], (2, 2, 2))


def test_the_chance_of_a_cut_is_fitted_by_step_and_state_together():
    log, _ = logged(chain(cuts=CUTS_BY_STATE), 40_000)
    factors = dropout_of(Variables(log, Units.of(log))).log_factors
    stayed = np.flatnonzero(factors > 0)
    expected = 1 - CUTS_BY_STATE[0, log.states[stayed], 0]
    assert np.abs(np.exp(-factors[stayed]) - expected).mean() < 0.004


@pytest.mark.parametrize(
    "changes",
    [
        {"cuts": CUTS_BY_STATE},
        {"cuts": np.full((2, 2, 2), 0.1)},
        {"ending_reward": -10.0},
        {"ending_reward": -10.0, "gamma": 0.9},
        {"outcome": True, "cuts": CUTS_BY_STATE},
    ],
)
def test_cuts_limits_and_endings_leave_every_estimate_and_the_lift_right(changes):
    world = chain(**changes)
    report = evaluate(*logged(world, 20_000), gamma=world.gamma)
    truth = exact_value(world, world.target)
    assert report.model["verdict"] != "unreliable" and "With the" not in " ".join(report.warnings)
    for estimate in (*report.estimates["ris"].values(), report.estimates["model"]["mis"]):
        assert covers(estimate, truth, (estimate.high - estimate.low) / 4)
    assert report.estimates["model"]["dm"].value == pytest.approx(truth, abs=0.15)
    lift = report.lift
    assert covers(lift, truth - exact_value(world, world.logger), (lift.high - lift.low) / 4)


def test_a_strong_discount_is_judged_at_the_steps_that_it_leaves():
    world = chain(limit=80, gamma=0.7, endings=np.zeros((2, 2)))
    world = replace(world, target=np.broadcast_to([0.3, 0.7], world.target.shape))
    log, target = logged(world, 1000, obs="state")
    report = evaluate(log, target[np.arange(log.steps), log.actions], gamma=0.7)
    assert report.verdict == "ok" and covers(report.recommended, exact_value(world, world.target))
    assert report.diagnostics["ris"].ess < 30
    assert report.warnings[0].startswith("With whole-episode weights")


def test_a_discount_does_not_excuse_the_weights_of_an_outcome_paid_at_the_end():
    world = chain(limit=80, gamma=0.7, endings=np.zeros((2, 2)), outcome=True)
    world = replace(world, target=np.broadcast_to([0.2, 0.8], world.target.shape))
    assert evaluate(*logged(world, 300), gamma=0.7, q_fit="none").verdict == "unreliable"


@pytest.mark.parametrize("q_fit", [None, "none"])
def test_steps_that_lose_all_weight_keep_the_level_of_their_rewards(q_fit):
    rng = np.random.default_rng(0)
    action = 1 * (rng.random(80_000) < 0.7)
    table = {"episode": np.arange(80_000) // 40, "action": action, "target_prob": 1.0 * action}
    table["reward"] = 1e5 + 0.01 * action + 0.03 * rng.normal(size=80_000)
    report = evaluate(table, gamma=0.5, q_fit=q_fit)
    assert report.verdict != "ok" or covers(report.recommended, 2e5 + 0.02, 0.001)
    assert (report.verdict == "ok") == (q_fit is None)


def test_the_end_of_an_export_is_not_passed_off_as_the_horizon():
    rng = np.random.default_rng(0)
    natural, window = rng.geometric(0.15, 2000), rng.integers(1, 31, 2000).clip(max=10)
    lengths = np.minimum(natural, window)
    episode = np.arange(2000).repeat(lengths)
    done = np.concatenate(
        [np.arange(n) == end - 1 for n, end in zip(lengths, natural, strict=True)]
    )
    table = pl.DataFrame({"episode": episode, "done": done}).with_columns(
        action=0, reward=1.0, target_prob=1.0
    )
    guessed, longer, stated = (evaluate(table, horizon=steps) for steps in (None, 200, 10))
    assert "first 10 steps alone" in " ".join(guessed.warnings)
    assert (guessed.verdict, longer.verdict) == ("ok", "caution")
    assert "first 10 steps" not in " ".join(stated.warnings)


def test_an_episode_that_ends_at_its_time_limit_has_ended():
    table = {"episode": [0, 1, 2, 2], "done": [1, 0, 0, 1], "truncated": [1, 1, 0, 0]}
    log = read_log(table | {"action": [0] * 4, "reward": [0.0] * 4})
    assert log.origin.endings.tolist() == [Ending.ENDED, Ending.TIME_LIMIT, Ending.ENDED]


@pytest.mark.parametrize("gamma", [1.0, 0.9])
def test_a_constant_in_every_return_leaves_the_lift_of_a_log_with_no_limit(gamma):
    log, target = logged(chain(limit=None, endings=np.full((2, 2), 0.5)), 2000)
    added = np.full(log.steps, 1 - gamma)
    added[log.offsets[1:] - 1] = 1
    raised = replace(log, rewards=log.rewards + 1e4 * added)
    before, after = (evaluate(each, target, gamma=gamma).lift for each in (log, raised))
    assert vars(after) == pytest.approx(vars(before), abs=0.003)
