import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from safetensors import safe_open

from ris_lightning import load_policy, read_log
from ris_lightning.arrays import derive_seed
from ris_lightning.envs.bullet import connect_privately
from ris_lightning.envs.rollouts import GymSimulator
from ris_lightning.envs.tasks import PRESETS, ROBOT_IDS, ROBOT_PRESETS, make_task
from ris_lightning.envs.truth import true_value
from ris_lightning.estimators.diagnostics import diagnose
from ris_lightning.policies.network import GaussianPolicy, Network
from support import RIS, ROOT


@pytest.fixture
def no_simulation(monkeypatch):
    def forbid():
        monkeypatch.setattr(GymSimulator, "_in_chunks", lambda *_: pytest.fail("it simulated"))

    return forbid


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hopper_paper", "halfcheetah_paper"])
def test_whole_episodes_equal_the_stock_environments(name):
    task = make_task(name)
    ours = task.simulator.rollout(task.behavior, 9, 300, seed=3)  # the ninth reuses a robot
    stock = gymnasium.make(task.simulator.name).unwrapped
    connect_privately(stock)
    for index in (0, 5, 8):
        episode = ours.select(slice(index, index + 1))
        seen = [stock.reset(seed=derive_seed(3, index))[0]]
        steps = [stock.step(action) for action in episode.actions.clip(-1, 1)]
        observations, rewards, ended, _, _ = zip(*steps, strict=True)
        np.testing.assert_allclose(episode.observations, [*seen, *observations[:-1]], atol=1e-6)
        np.testing.assert_allclose(episode.rewards, rewards, atol=1e-5)
        assert not any(ended[:-1])
        assert ended[-1] == (episode.steps < 300)


def test_one_seed_gives_the_same_episodes_for_any_number_of_workers():
    task = make_task("hopper")
    alone, shared = (task.simulator.rollout(task.behavior, 90, 30, 5, n) for n in (1, 2))
    assert np.array_equal(alone.observations, shared.observations)
    assert np.array_equal(alone.actions, shared.actions)
    assert np.abs(alone.actions).max() > 1  # logged before clipping


def test_the_librarys_other_robots_repeat_from_their_first_episode():
    policy = GaussianPolicy(Network((np.zeros((6, 22)),), (np.zeros(6),)), np.zeros(6))
    simulator = GymSimulator("Walker2DBulletEnv-v0")
    first, again = (simulator.rollout(policy, 2, 20, seed=0) for _ in range(2))
    assert np.array_equal(first.observations, again.observations)


@pytest.mark.slow
def test_bullet_prints_nothing():
    command = [*RIS, "collect", "--env", "hopper", "--episodes", "50", "--horizon", "3"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout == "Wrote 50 episodes (150 steps) to hopper.csv\n"
    assert done.stderr == "Running 50 episodes of HopperBulletEnv-v0 ...\n"


def test_a_batch_is_cached_and_a_damaged_one_is_collected_again(monkeypatch, no_simulation):
    monkeypatch.setenv("RIS_CACHE_DIR", "cache")
    task = make_task("hopper", horizon=10)
    first = task.collect(3, seed=0)
    (path,) = Path("cache/batches").iterdir()
    path.write_bytes(path.read_bytes()[:500])
    assert np.array_equal(task.collect(3, seed=0).rewards, first.rewards)
    assert not np.array_equal(task.collect(3, seed=1).rewards, first.rewards)
    no_simulation()
    assert np.array_equal(task.collect(3, seed=0).observations, first.observations)


@pytest.mark.parametrize("name", ROBOT_PRESETS)
def test_every_preset_has_a_stored_true_value(name, no_simulation):
    no_simulation()
    truth = make_task(name).truth()
    assert truth.episodes >= (1000 if name.endswith("_paper") else 10_000)
    assert truth.standard_error > 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ROBOT_IDS)
def test_a_default_pair_is_apart_in_value_and_near_in_weights(name):
    task = make_task(name)
    target, behavior = task.truth(), replace(task, target=task.behavior).truth()
    apart = np.hypot(target.standard_error, behavior.standard_error)
    assert abs(target.value - behavior.value) > 5 * apart
    log = task.collect(200, seed=0)
    assert diagnose(log.offsets, log.target_logp - log.behavior_logp).ess > 0.05 * 200
    error = behavior.standard_error * np.sqrt(behavior.episodes / 200)
    assert log.returns().mean() == pytest.approx(behavior.value, abs=4 * error)


def test_a_changed_policy_or_horizon_gets_a_new_true_value_once(no_simulation):
    task = make_task("halfcheetah")
    task.simulator.truth_episodes = 4
    changed = replace(task.target, log_std=task.target.log_std + 1e-9)
    assert true_value(task.simulator, changed, task.horizon).episodes == 4
    shorter = true_value(task.simulator, task.target, 5)
    assert shorter.episodes == 4
    no_simulation()
    assert true_value(task.simulator, task.target, 5) == shorter


def test_snapshots_say_how_they_were_made():
    with safe_open(ROOT / "checkpoints/hopper/update_21.safetensors", "numpy") as file:
        origin = json.loads(file.metadata()["origin"])
        assert file.get_tensor("obs_mean").shape == (15,)
    assert (origin["update"], origin["steps"], origin["seed"]) == (21, 21 * 2048, 0)


@pytest.mark.slow
def test_ris_policies_keeps_each_update_with_its_statistics_and_value(
    ris, monkeypatch, no_simulation
):
    monkeypatch.setitem(ROBOT_PRESETS, "hopper", replace(ROBOT_PRESETS["hopper"], truth_episodes=3))
    flags = "--updates", "1,2", "--episodes", 3, "--horizon", 10, "--out", "made"
    assert "update_2.safetensors" in ris("policies", "--env", "hopper", *flags).succeeded().out
    first, second = (load_policy(f"made/hopper/update_{n}.safetensors") for n in (1, 2))
    assert first.log_std.any()  # it starts at 0, so this is after the first update
    assert not np.array_equal(first.log_std, second.log_std)
    assert not np.array_equal(first.network.obs_mean, second.network.obs_mean)
    assert len(list(Path("made/true_values").iterdir())) == 2
    ris("policies", "--env", "hopper", *flags).refused("already in use")
    no_simulation()
    assert make_task("hopper", first, second, horizon=10).truth().episodes == 3


@pytest.mark.parametrize("name", PRESETS)
def test_collect_then_evaluate_works_for_every_preset(ris, name):
    ris("collect", "--env", name, "--episodes", 4, "--seed", 1, "--out", "log.csv").succeeded()
    made, read = make_task(name).collect(4, seed=1), read_log("log.csv")
    assert np.array_equal(made.target_logp, read.target_logp)
    report = ris("evaluate", "log.csv", "--json").json()
    assert report["logged_return"] == pytest.approx(made.returns().mean())
    assert set(report["estimates"]) == {"ris", "ois"}
    ris("collect", "--env", name, "--out", "log.csv").refused("already exists")


def test_a_robot_without_pybullet_gives_the_command_that_installs_it(ris, monkeypatch):
    monkeypatch.setitem(sys.modules, "pybullet", None)
    for command in ("train", "collect", "policies"):
        ris(command, "--env", "hopper").refused('pip install "ris-lightning[robots]"')
