"""The correction from held-out steps, the second opinion and the range, against exact values."""

from dataclasses import replace

import numpy as np
import pytest

from ris_lightning import Episodes, read_log
from ris_lightning.checks.models import check_calibration, check_replay, check_second_opinion
from ris_lightning.estimators.uncertain import Uncertain
from ris_lightning.models.values.dynamics.calibration import HeldOutDraws
from ris_lightning.models.values.dynamics.fitted_q import FittedQ, fitted_q
from ris_lightning.models.values.dynamics.ranges import stretched_to_meet
from ris_lightning.models.values.dynamics.reweighting import Reweighting
from ris_lightning.models.values.dynamics.rollouts import roll_out
from ris_lightning.models.values.dynamics.system import Outcome
from ris_lightning.models.values.dynamics.transitions import Transitions
from ris_lightning.models.values.horizon import horizon_of
from ris_lightning.units import Units

STEPS = 12


def transitions(count=1_500, seed=0):
    """x′ = x / 2 + a + noise, from 0, and the reward is −x². The logged actions are random."""
    rng = np.random.default_rng(seed)
    actions = rng.normal(size=(count, STEPS))
    seen = np.zeros((count, STEPS))
    for time in range(STEPS - 1):
        seen[:, time + 1] = seen[:, time] / 2 + actions[:, time] + rng.normal(size=count)
    episodes = Episodes(
        offsets=np.arange(count + 1) * STEPS, observations=seen.reshape(-1, 1),
        actions=actions.reshape(-1, 1), rewards=-seen.ravel() ** 2,
    )  # fmt: skip
    return Transitions(episodes, horizon_of(episodes), Units.of(episodes))


def exact_value(gamma):
    return -sum(gamma**time for time in range(1, STEPS))


class Steering:
    """It cancels the drift, so that x is the last step's noise, unless it is given a push."""

    def __init__(self, push=0.0):
        self.push = push

    def noise(self, rng, count):
        return np.zeros(count)

    def act(self, moment, noise):
        return self.push - moment.observations / 2


class WrittenSystem:
    """The true system, but for the size of its noise."""

    def __init__(self, log, deviation):
        self.log, self.deviation = log, deviation

    def member_at(self, run, time):
        return run

    def luck(self, rng, count):
        return rng.normal(size=(count, 1))

    def draw(self, member, situations, inputs, luck):
        actions = self.log.action_mean + self.log.action_deviation * inputs[:, 1:2]
        following = situations / 2 + actions + self.deviation * luck
        never = np.zeros(len(luck), dtype=bool)
        return Outcome(-(situations[:, 0] ** 2), never, following, never)


def calibrated(log, deviation, gamma=1.0):
    system = WrittenSystem(log, deviation)
    runs = roll_out(system, Steering(), gamma)
    return runs.values.mean(), HeldOutDraws(system, Reweighting(log, gamma)).calibrate(runs.visits)


@pytest.mark.slow
@pytest.mark.parametrize("gamma", [1.0, 0.8])
def test_held_out_steps_correct_a_model_whose_noise_is_too_small(gamma):
    value, calibration = calibrated(transitions(), 0.8, gamma)
    truth = exact_value(gamma)
    assert value == pytest.approx(0.64 * truth, rel=0.02)
    assert value + calibration.correction == pytest.approx(truth, rel=0.07)
    assert calibration.noise_ratio > 1.2


@pytest.mark.slow
def test_a_right_model_is_not_corrected_and_its_error_shrinks_with_the_log():
    small, large = (calibrated(transitions(count), 1.0)[1] for count in (400, 1_600))
    assert abs(large.correction) < 3 * large.standard_error
    assert large.noise_ratio == pytest.approx(1, abs=0.1)
    assert small.standard_error / large.standard_error == pytest.approx(2, rel=0.2)


@pytest.mark.parametrize("gamma", [1.0, 0.8])
def test_fitted_q_finds_the_exact_value(gamma):
    opinion = fitted_q(Reweighting(transitions(), gamma), Steering(), yardstick=10)
    assert abs(opinion.value - exact_value(gamma)) < 3 * opinion.standard_error < 1


class Mortal(WrittenSystem):
    """Each step pays 1, and ends its episode with a chance of 0.2."""

    def luck(self, rng, count):
        return np.c_[rng.normal(size=count), rng.random(count)]

    def draw(self, member, situations, inputs, luck):
        ended = (luck[:, 1] < 0.2) & (inputs[:, -1] == 0)
        return Outcome(np.ones(len(luck)), ended, luck[:, :1], np.zeros(len(luck), dtype=bool))


@pytest.mark.slow
def test_cuts_do_not_make_endings_seem_commoner():
    rng = np.random.default_rng(0)
    episode, step = np.indices((5_000, STEPS))
    is_last = step == STEPS - 1
    done = (rng.random(step.shape) < 0.2) & ~is_last
    stops = done | (rng.random(step.shape) < 0.3)
    is_logged = stops.cumsum(axis=1) == stops
    table = {"episode": episode, "done": done, "truncated": is_last, "reward": 1.0 + 0 * step}
    table |= {name: rng.normal(size=step.shape) for name in ("obs_0", "action")}
    episodes = read_log({name: column[is_logged] for name, column in table.items()})
    log = Transitions(episodes, horizon_of(episodes), Units.of(episodes))
    reweighting = Reweighting(log, 1.0)
    system = Mortal(log, 1.0)
    visits = roll_out(system, Steering(), 1.0).visits
    calibration = HeldOutDraws(system, reweighting).calibrate(visits)
    assert abs(calibration.correction) < 3 * calibration.standard_error < 0.6
    opinion = fitted_q(reweighting, Steering(), yardstick=10)
    assert abs(opinion.value - (1 - 0.8**STEPS) / 0.2) < 3 * opinion.standard_error < 0.6


@pytest.mark.slow
def test_fitted_qs_standard_error_is_its_spread_over_logs():
    found = [fitted_q(Reweighting(transitions(150, s), 1.0), Steering(), 10) for s in range(25)]
    values, errors = np.array(found).T
    assert errors.mean() == pytest.approx(values.std(ddof=1), rel=0.35)


def test_fitted_q_gives_no_opinion_off_the_log():
    assert fitted_q(Reweighting(transitions(300), 1.0), Steering(push=4), yardstick=10) is None


def test_fitted_q_gives_no_opinion_of_a_target_that_follows_the_clock():
    class Fading(Steering):
        def act(self, moment, noise):
            return super().act(moment, noise) / (1 + np.reshape(moment.time, (-1, 1)))

    assert fitted_q(Reweighting(transitions(300), 1.0), Fading(), yardstick=10) is None


def test_a_range_is_stretched_only_towards_an_opinion_that_it_does_not_meet():
    estimate = Uncertain(154, np.array([3.0, 4.0]), 2, slack=(4, 4))
    assert stretched_to_meet(estimate, FittedQ(97, 6)).slack == (154 - 10 - (97 + 12), 4)
    assert stretched_to_meet(estimate, FittedQ(160, 6)).slack == (4, 4)
    assert stretched_to_meet(replace(estimate, value=60), FittedQ(97, 6)).slack == (4, 15)


@pytest.mark.parametrize(
    ("check", "diagnostics", "verdict"),
    [
        (check_calibration, {}, "ok"),
        (check_calibration, {"held_out_error": 1, "held_out_miss": 0, "noise_ratio": 1.1}, "ok"),
        (check_calibration, {"held_out_error": 60, "held_out_miss": 0.8}, "unreliable"),
        (
            check_calibration,
            {"held_out_error": 1, "held_out_miss": 0, "noise_ratio": 3},
            "unreliable",
        ),
        (check_second_opinion, {"fitted_q": 97, "fitted_q_stretch": 0}, "ok"),
        (check_second_opinion, {"fitted_q": 97, "fitted_q_stretch": 31}, "caution"),
    ],
)
def test_the_checks_read_the_figures(check, diagnostics, verdict):
    assert check(diagnostics).verdict == verdict


def test_a_fitted_policys_replay_condemns_only_a_model_that_held_out_steps_cannot_test():
    missed = {"replay": -117, "replay_miss": 0.7, "replay_is_fitted": True}
    tested = missed | {"held_out_error": 2}
    cases = missed, tested, tested | {"replay_is_fitted": False}
    verdicts = [check_replay(diagnostics, -94).verdict for diagnostics in cases]
    assert verdicts == ["unreliable", "caution", "unreliable"]
