"""A task is an environment, a pair of policies and a horizon. The presets are named tasks."""

from dataclasses import dataclass, replace
from pathlib import Path

from ris_lightning.envs import finite, lds
from ris_lightning.envs.batch_cache import cached_batch
from ris_lightning.envs.simulator import Simulator
from ris_lightning.envs.truth import TrueValue, true_value
from ris_lightning.episodes import Episodes
from ris_lightning.errors import InputError, require, require_whole, suggest
from ris_lightning.files import bundled
from ris_lightning.policies.base import ActingPolicy, Policy
from ris_lightning.policies.storage import fingerprint, read_policy
from ris_lightning.scores import Amounts

MOST_EPISODES = 10_000_000
LONGEST_HORIZON = 1_000_000
ROBOT_IDS = {"hopper": "HopperBulletEnv-v0", "halfcheetah": "HalfCheetahBulletEnv-v0"}


@dataclass(frozen=True)
class RobotPreset:
    robot: str
    behavior_update: int
    target_update: int
    horizon: int
    truth_episodes: int


ROBOT_PRESETS = {
    "hopper": RobotPreset("hopper", 20, 21, 200, 10_000),
    # With our PPO seed, updates 20 and 21 have the same value, and 21 and 22 soon drift apart.
    "halfcheetah": RobotPreset("halfcheetah", 21, 22, 40, 10_000),
    "hopper_paper": RobotPreset("hopper", 20, 30, 1000, 1000),
    "halfcheetah_paper": RobotPreset("halfcheetah", 20, 30, 1000, 1000),
}
PRESETS = (*ROBOT_PRESETS, "gridworld", "singlepath", "lds")


@dataclass(frozen=True)
class Task:
    simulator: Simulator
    behavior: ActingPolicy
    target: ActingPolicy
    horizon: int

    def collect(self, episodes: int, seed: int, workers: int | None = 1) -> Episodes:
        """Episodes of the behavior policy, scored by both policies."""
        require_whole("episodes", episodes, 1, MOST_EPISODES)
        require_whole("seed", seed, 0, 2**32 - 1)

        def run() -> Episodes:
            return self.simulator.rollout(self.behavior, episodes, self.horizon, seed, workers)

        if self.simulator.slow:
            key = {
                "env": self.simulator.cache_key,
                "policy": fingerprint(self.behavior),
                "horizon": self.horizon,
                "episodes": int(episodes),
                "seed": int(seed),
            }
            batch = cached_batch(key, run)
        else:
            batch = run()
        own = self.behavior.score(batch)
        behavior_logp = None if isinstance(own, Amounts) else own.log_prob
        return replace(batch, target_logp=self.target.log_prob(batch), behavior_logp=behavior_logp)

    def truth(
        self, gamma: float = 1.0, episodes: int | None = None, workers: int | None = 1
    ) -> TrueValue:
        return true_value(self.simulator, self.target, self.horizon, gamma, episodes, workers)


def snapshot_path(folder: Path, robot: str, update: int) -> Path:
    return folder / robot / f"update_{update}.safetensors"


def gym_simulator(env_id: str) -> Simulator:
    from ris_lightning.envs.rollouts import GymSimulator  # only this path needs Gymnasium

    return GymSimulator(env_id)


def _preset(name: str, noise: float) -> Task:
    if name == "gridworld":
        return Task(finite.gridworld(), finite.gridworld_policy(1), finite.gridworld_policy(2), 100)
    if name == "singlepath":
        behavior = finite.singlepath_policy(0.6)
        target = finite.singlepath_policy(0.4)
        return Task(finite.singlepath(), behavior, target, 5)
    if name == "lds":
        system = lds.LinearSystem(noise)
        wide, narrow = (lds.lds_policy(noise, std) for std in (lds.BEHAVIOR_STD, lds.TARGET_STD))
        return Task(system, wide, narrow, lds.HORIZON)
    preset = ROBOT_PRESETS[name]
    earlier, later = (
        read_policy(snapshot_path(bundled("checkpoints"), preset.robot, update))
        for update in (preset.behavior_update, preset.target_update)
    )
    simulator = gym_simulator(ROBOT_IDS[preset.robot])
    simulator.truth_episodes = preset.truth_episodes
    return Task(simulator, earlier, later, preset.horizon)


def make_task(
    env: str, behavior: Policy | None = None, target: Policy | None = None,
    horizon: int | None = None, noise: float | None = None,
) -> Task:  # fmt: skip
    """A preset, with any part replaced, or a Gymnasium id with two policies."""
    require(noise is None or env == "lds", f"Only lds has a noise setting, not {env}.")
    if env in PRESETS:
        preset = _preset(env, 1.0 if noise is None else noise)
        simulator = preset.simulator
        usual_horizon = preset.horizon
        behavior, target = behavior or preset.behavior, target or preset.target
    elif behavior is None or target is None:
        raise InputError(
            f"--env {env!r} is not a preset.{suggest(env, PRESETS)} The presets are "
            f"{', '.join(PRESETS)}. A Gymnasium id works with both --behavior and --target, "
            "and in `ris collect` with --behavior alone."
        )
    else:
        simulator = gym_simulator(env)
        usual_horizon = simulator.horizon or 0
        require(usual_horizon or horizon, f"{env} has no time limit. Give one with --horizon.")
    horizon = usual_horizon if horizon is None else horizon
    require_whole("--horizon", horizon, 1, LONGEST_HORIZON)
    policies = simulator.admit(behavior, "behavior"), simulator.admit(target, "target")
    return Task(simulator, *policies, int(horizon))
