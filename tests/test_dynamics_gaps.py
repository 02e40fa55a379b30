"""Learnt dynamics where the log is thin or odd: the answer is right, or it says that it is not."""

import numpy as np
import pytest

from ris_lightning import Episodes, evaluate, read_log


def log_of(start, step, act, steps=8, **more):
    rng = np.random.default_rng(0)
    states, rows = start, []
    for _ in range(steps):
        actions = act(states, rng)
        following, rewards = step(states, actions, rng)
        rows.append((states, actions, rewards))
        states = following
    seen, actions, rewards = (
        np.concatenate(np.stack(part, axis=1)) for part in zip(*rows, strict=True)
    )
    offsets = np.arange(len(start) + 1) * steps
    return Episodes(offsets=offsets, observations=seen, actions=actions, rewards=rewards, **more)


def normal(count, width):
    return np.random.default_rng(1).normal(size=(count, width))


def always(action):
    return lambda x: np.full((len(x), 1), action)


def at_random(states, rng):
    return rng.normal(size=(len(states), 1))


def drift(states, actions, rng):
    return 0.8 * states + (actions + rng.normal(size=states.shape)) / 2, states[:, 0]


def failures(report):
    return {check["name"] for check in report.checks if check["verdict"] == "unreliable"}


@pytest.mark.slow
def test_a_bonus_at_each_of_several_time_limits_is_paid():
    log = log_of(normal(400, 1), drift, at_random, steps=10)
    limits = np.repeat(np.resize([4, 7, 10], 400), 10)
    is_last = log.times == limits - 1
    table = {"episode": np.arange(4_000) // 10, "obs_0": log.observations[:, 0]}
    table |= {"action": log.actions[:, 0], "reward": log.rewards + 3 * is_last}
    table = {k: v[log.times < limits] for k, v in (table | {"truncated": is_last}).items()}
    report = evaluate(read_log(table), always(1.0), resamples=2)
    truth = 3 + np.mean([sum(2.5 * (1 - 0.8**t) for t in range(steps)) for steps in (4, 7, 10)])
    best = report.recommended
    assert report.verdict == "caution" and best.low < truth < best.high < best.low + 6
    assert report.model["replay"] == pytest.approx(report.logged_return, abs=0.7)


@pytest.mark.slow
def test_a_common_start_is_no_floor_and_a_target_held_back_there_has_strayed():
    log = log_of(
        np.zeros((200, 1)), lambda x, a, _: (x + a, x[:, 0]), lambda x, rng: rng.random(x.shape)
    )
    assert "straying" in failures(evaluate(log, always(-0.1), resamples=2))


@pytest.mark.slow
def test_a_dose_that_no_such_patient_got_has_strayed():
    log = log_of(
        normal(1_500, 6),
        lambda x, a, _: (x, x[:, 1] - (a[:, 0] - x[:, 0]) ** 2),
        lambda x, rng: x[:, :1] + 0.3 * at_random(x, rng),
        steps=1,
    )
    assert "straying" in failures(evaluate(log, lambda x: x[:, :1] + 1.5, resamples=2))


@pytest.mark.slow
def test_an_action_that_the_log_lacks_is_not_guessed():
    log = log_of(
        normal(100, 4),
        lambda x, a, rng: drift(x, a[:, None], rng),
        lambda x, rng: rng.integers(2, size=len(x)),
        action_labels=("0", "1", "2"),
    )
    report = evaluate(log, lambda x: np.full(len(x), 2), q_fit="dynamics", resamples=2)
    assert report.verdict == report.model["verdict"] == "unreliable"
    assert report.model["unseen_share"] == 1


@pytest.mark.slow
def test_a_noisy_counter_among_many_smooth_states_of_a_small_log_gets_its_noise():
    def step(states, actions, rng):
        counter = states[:, :1] + (rng.random(actions.shape) < 0.3 * (actions > 0.5))
        return np.hstack([counter, 0.8 * states[:, 1:] + 0.3 * np.sin(actions)]), -states[:, 0]

    log = log_of(np.hstack([np.zeros((100, 1)), normal(100, 6)]), step, at_random, steps=10)
    assert evaluate(log, always(1.0), resamples=2).model["noise_share"] > 0.5
