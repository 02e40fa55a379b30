import os
import subprocess
import warnings
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy.stats import sem

import ris_lightning.gym  # noqa: F401
from ris_lightning import read_log
from ris_lightning.envs import bandit, lds
from ris_lightning.envs.tasks import gym_simulator, make_task
from support import RIS

GYM_IDS = {"gridworld": "Gridworld", "singlepath": "SinglePath", "lds": "LDS"}


@pytest.mark.parametrize(
    ("name", "behavior", "target"), [("gridworld", 96.881459, 86.090300), ("singlepath", 3, 2)]
)
def test_exact_values(name, behavior, target):
    task = make_task(name)
    found = task.simulator.exact_value(task.behavior, task.horizon, 1.0)
    assert (found, task.truth().value) == pytest.approx((behavior, target), abs=1e-6)


@pytest.mark.parametrize("name", ["gridworld", "singlepath"])
@pytest.mark.parametrize("gamma", [1.0, 0.9])
def test_sampled_returns_agree_with_dynamic_programming(name, gamma):
    task = make_task(name)
    returns = task.simulator.returns(task.target, 20_000, task.horizon, gamma, seed=0)
    assert returns.mean() == pytest.approx(task.truth(gamma).value, abs=4 * sem(returns))


def test_a_step_of_the_linear_system_worked_out_on_paper():
    system, rng = lds.LinearSystem(noise=0), np.random.default_rng(0)
    state, reward = system.step(np.array([1.0, 0, 9, 0]), np.array([2.0, -2]), rng)
    assert state.tolist() == [2, -1, 10, -2]
    assert reward == pytest.approx(-np.sqrt(9 + 1 + 25 + 4))


def test_the_cross_entropy_policy_beats_standing_still():
    task = make_task("lds", noise=0.05)
    assert task.collect(200, seed=0).returns().mean() > -20 * np.linalg.norm(lds.GOAL)


def test_the_bandit_has_its_value():
    rewards = bandit.bandit_episodes(100_000, seed=0).rewards
    assert bandit.VALUE == 0.625
    assert rewards.mean() == pytest.approx(0.625, abs=4 * sem(rewards))


@pytest.mark.parametrize("name", GYM_IDS.values())
def test_the_gymnasium_environments_pass_check_env(name):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check_env(gymnasium.make(f"ris_lightning/{name}-v0").unwrapped)
    # The linear system's actions are unbounded on purpose.
    assert all("Box action space" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("name", GYM_IDS)
def test_the_gymnasium_environments_share_the_dynamics(name):
    task, stepped = make_task(name), gym_simulator(f"ris_lightning/{GYM_IDS[name]}-v0")
    assert stepped.horizon == task.horizon
    slow = stepped.returns(task.target, 400, task.horizon, 1.0, seed=0)
    fast = task.simulator.returns(task.target, 10_000, task.horizon, 1.0, seed=0)
    assert slow.mean() == pytest.approx(fast.mean(), abs=4 * sem(slow))


OWN_ENVIRONMENT = """
import gymnasium

class Coin(gymnasium.Env):
    observation_space, action_space = gymnasium.spaces.Discrete(1), gymnasium.spaces.Discrete(2)

    def reset(self, seed=None, options=None):
        return 0, {}

    def step(self, action):
        return 0, REWARD, False, False, {}

gymnasium.register("Coin-v0", Coin, max_episode_steps=3)
"""


@pytest.mark.slow
def test_editing_ones_own_environment_outdates_its_cached_batches():
    Path("fair.csv").write_text("state,action,prob\n0,0,0.5\n0,1,0.5\n")
    command = "collect --env coin:Coin-v0 --behavior fair.csv --target fair.csv --episodes 2 --out"
    for reward in (1, 20):
        Path("coin.py").write_text(OWN_ENVIRONMENT.replace("REWARD", str(reward)))
        on_path = {**os.environ, "PYTHONPATH": str(Path.cwd())}
        subprocess.run([*RIS, *command.split(), f"{reward}.csv"], check=True, env=on_path)
        assert read_log(f"{reward}.csv").returns().tolist() == [3 * reward] * 2


def test_a_changed_spec_outdates_cached_batches_and_a_reused_one_is_named(ris):
    Path("fair.csv").write_text("state,action,prob\n0,0,0.5\n0,1,0.5\n")
    source = OWN_ENVIRONMENT.replace("REWARD", "self.spec.kwargs['pay']").replace("Coin-", "Paid-")
    Path("paid.py").write_text(
        source.replace("    def reset", "    def __init__(self, pay=0): ...\n    def reset")
    )
    command = "collect --env paid:Paid-v0 --behavior fair.csv --target fair.csv --episodes 2 --out"
    gym_simulator("paid:Paid-v0")  # found in the current folder
    for name, pay in (("a", 1), ("b", 100), ("c", 100)):
        gymnasium.spec("Paid-v0").kwargs["pay"] = pay
        done = ris(*command.split(), f"{name}.csv").succeeded()
        assert read_log(f"{name}.csv").returns().tolist() == [3 * pay] * 2
        assert ("Reusing 2 episodes" in done.err) == (name == "c")


def test_an_integer_box_of_actions_is_refused():
    source = OWN_ENVIRONMENT.replace("Discrete(2)", "Box(0, 9, (1,), int)").replace(
        "Coin-", "Dial-"
    )
    Path("dial.py").write_text(source)
    with pytest.raises(ValueError, match="integer Box"):
        gym_simulator("dial:Dial-v0")
