"""Learnt dynamics, on systems small enough to have known values."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from ris_lightning import Episodes, compare, evaluate, read_log
from ris_lightning.envs.tasks import make_task
from ris_lightning.policies.acting import actor_of
from ris_lightning.policies.opening import load_policy
from studies.control import fatigue

STEPS = 8


def drifting(discrete=False, count=200):
    """x′ = 0.8 x + a + noise, and the reward is −x². The logged actions are random."""
    rng, x, rows = np.random.default_rng(0), np.ones(count), []
    for _ in range(STEPS):
        action = rng.integers(3, size=count) if discrete else rng.normal(size=count)
        rows.append((x, action))
        x = 0.8 * x + (action - 1 if discrete else action) + 0.5 * rng.normal(size=count)
    seen, actions = (np.array(part).T.ravel() for part in zip(*rows, strict=True))
    return Episodes(
        offsets=np.arange(count + 1) * STEPS, observations=seen[:, None], rewards=-(seen**2),
        actions=actions if discrete else actions[:, None],
    )  # fmt: skip


@pytest.mark.slow
def test_a_deterministic_continuous_target_is_valued_with_the_systems_noise():
    report = evaluate(drifting(), lambda x: -0.8 * x)
    best, truth = report.recommended, -1 - 0.25 * (STEPS - 1)
    assert (best.weights, best.estimator, report.verdict) == ("model", "dynamics", "caution")
    assert best.value == pytest.approx(truth, abs=0.6) and best.low < truth < best.high
    assert report.model["noise_share"] > 0.8 and "not a 95% interval" in report.warnings[0]


@pytest.mark.slow
def test_discrete_actions_and_a_target_that_is_a_function():
    report = evaluate(drifting(True, 800), lambda x: np.ones(len(x), dtype=int), q_fit="dynamics")
    truth = -sum(0.64**t + 0.25 * (1 - 0.64**t) / 0.36 for t in range(STEPS))
    assert report.estimates["model"]["dynamics"].value == pytest.approx(truth, abs=1)
    assert report.method["q_fit"] == "dynamics"


@pytest.mark.slow
def test_noise_that_grows_with_the_action_is_priced():
    """x′ = (1 + a²) × noise, with a reward of a − x². One pool of residuals would favour a = 1."""
    rng = np.random.default_rng(0)
    actions = rng.uniform(-1.2, 1.2, (500, STEPS))
    seen = np.roll((1 + actions**2) * rng.normal(size=actions.shape), 1, axis=1)
    seen[:, 0] = 0
    log = Episodes(
        offsets=np.arange(501) * STEPS, observations=seen.reshape(-1, 1),
        actions=actions.reshape(-1, 1), rewards=(actions - seen**2).ravel(),
    )  # fmt: skip
    report = evaluate(log, lambda x: 0 * x + 1, resamples=2)
    best = report.recommended
    assert report.verdict == "caution" and best.low < STEPS - 4 * (STEPS - 1) < best.high < -12
    assert report.model["noise_ratio"] == pytest.approx(1, abs=0.3)


@pytest.mark.slow
def test_a_reward_that_is_paid_only_at_the_end_is_paid_once():
    log = drifting(count=400)
    paid = replace(log, rewards=(log.times == STEPS - 1) * log.observations[:, 0])
    best = evaluate(paid, lambda x: 0 * x + 0.3, resamples=2).recommended
    truth = 0.8 ** (STEPS - 1) + 1.5 * (1 - 0.8 ** (STEPS - 1))
    assert best.low < truth < best.high < best.low + 1


@pytest.mark.slow
def test_sampling_weights_reach_the_noise():
    """A hidden half of the episodes is calm, and the weights say that nearly all are."""
    rng = np.random.default_rng(0)
    calm = np.repeat(np.arange(1_000) % 2, 2)
    step = np.tile([0, 1], 1_000)
    seen = step * rng.normal(size=2_000) * np.where(calm, 1, 3)
    table = {"episode": np.arange(2_000) // 2, "obs_0": seen, "weight": np.where(calm, 99, 1)}
    table |= {"action": rng.normal(size=2_000), "reward": seen**2}
    report = evaluate(read_log(table, weight="weight"), lambda x: 0 * x, resamples=2)
    for name in ("rollout", "dynamics"):
        assert report.estimates["model"][name].value == pytest.approx(1.08, abs=0.3)


@pytest.mark.slow
def test_compare_learns_the_dynamics_once_for_near_and_far_targets(capsys):
    near = lambda x: np.tile([0.1, 0.3, 0.6], (len(x), 1))  # noqa: E731
    far = lambda x: np.ones(len(x), dtype=int)  # noqa: E731
    comparison = compare(drifting(True, 100), {"near": near, "far": far}, resamples=2)
    assert all(report.model["kind"] == "dynamics" for report in comparison.targets.values())
    assert capsys.readouterr().err.count("Learning the noise") == 1


@pytest.mark.slow
def test_a_target_that_leaves_the_log_is_unreliable():
    report = evaluate(drifting(), lambda x: 0 * x + 8)
    assert report.verdict == "unreliable" and "far from every logged step" in str(report.warnings)


@pytest.mark.slow
def test_a_hidden_part_of_the_state_fails_a_check():
    task = fatigue().task
    report = evaluate(replace(task.collect(60, 0), behavior_logp=None), task.target, resamples=2)
    assert report.verdict == "unreliable" and "hide part of the state" in str(report.warnings)


@pytest.mark.slow
def test_a_dose_given_as_a_column_needs_no_policy(ris):
    weight, dose = np.random.default_rng(0).normal(size=(2, 1500))
    table = {"weight": weight, "action": dose, "reward": -((dose - weight / 2) ** 2)}
    pl.DataFrame(table | {"advised": weight / 2}).write_csv(Path("log.csv"))
    flags = "--one-step --obs weight --target-action advised --json"
    report = ris("evaluate", "log.csv", *flags.split()).json()
    assert report["recommended"]["value"] == pytest.approx(0, abs=0.1)
    assert report["verdict"] == "caution"


def test_a_target_that_cannot_act_is_refused_by_name():
    with pytest.raises(ValueError, match="needs a target that can act"):
        evaluate(make_task("lds").collect(20, 0), q_fit="dynamics")


def test_only_a_policy_that_gives_its_logged_answers_again_is_simulated():
    table = {"episode": [0, 0, 1, 1], "obs_0": [1.0, -1, 2, 3], "mood": [0, 1, 1, 0]}
    log = read_log(table | {"action": [0, 1, 0, 1], "reward": [0, 1, 2, 3]})
    for column, can_act in (("obs_0", True), ("step", True), ("mood", False)):
        policy = load_policy(lambda *, columns, name=column: 1 * (columns[name] > 0))
        assert (actor_of(policy, log, policy.score(log)) is not None) == can_act


@pytest.mark.slow
def test_a_blend_keeps_the_interval_and_the_verdict_of_the_weights():
    task = make_task("lds")
    report = evaluate(task.collect(300, 0), task.target, q_fit="dynamics", resamples=40)
    best, model = report.recommended, report.estimates["model"]["dynamics"]
    weighted = next(e for e in report.estimates["ris"].values() if e.low == pytest.approx(best.low))
    assert (best.estimator, report.verdict) == ("blend", report.verdicts["ris"])
    assert min(weighted.value, model.value) <= best.value <= max(weighted.value, model.value)


@pytest.mark.slow
def test_a_function_that_fails_off_the_log_leaves_the_answer_to_the_weights(capsys):
    log = drifting(True, count=30)
    known = dict.fromkeys(log.observations[:, 0].tolist(), (0.8, 0.1, 0.1))
    report = evaluate(log, lambda x: np.array([known[value] for value in x[:, 0]]), resamples=2)
    assert report.model is None and "dynamics are not used" in capsys.readouterr().err
