"""Train PPO with Stable-Baselines3 and keep the policy after chosen updates."""

from collections.abc import Callable, Collection
from importlib.metadata import version
from typing import Any

import torch
from gymnasium.wrappers import TimeLimit
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from ris_lightning.envs.rollouts import make_env
from ris_lightning.policies.base import ActingPolicy
from ris_lightning.policies.sb3 import from_model
from ris_lightning.progress import progress_bar

STEPS_PER_UPDATE = 2048
TRAINING_HORIZON = 1000
LIBRARIES = ("stable-baselines3", "torch", "gymnasium", "pybullet", "pybullet-envs-gymnasium")


class _Snapshots(BaseCallback):
    """The policy after update k first exists when the next rollout starts, or training ends."""

    def __init__(self, updates: Collection[int], advance: Callable[[int], None]) -> None:
        super().__init__()
        self.updates = updates
        self.advance = advance
        self.policies: dict[int, ActingPolicy] = {}

    def _on_rollout_start(self) -> None:
        update = self.model.num_timesteps // STEPS_PER_UPDATE
        self.advance(min(update, 1))
        if update in self.updates:
            self.policies[update] = from_model(self.model)

    _on_training_end = _on_rollout_start

    def _on_step(self) -> bool:
        return True


def train_snapshots(env_id: str, updates: Collection[int], seed: int) -> dict[int, ActingPolicy]:
    torch.set_num_threads(1)  # faster for a network this small, and the same on any core count
    env = VecNormalize(DummyVecEnv([lambda: TimeLimit(make_env(env_id), TRAINING_HORIZON)]))
    model = PPO("MlpPolicy", env, n_steps=STEPS_PER_UPDATE, seed=seed, device="cpu")
    with progress_bar(f"Training PPO on {env_id}", max(updates)) as advance:
        snapshots = _Snapshots(updates, advance)
        model.learn(max(updates) * STEPS_PER_UPDATE, callback=snapshots)
    env.close()
    return snapshots.policies


def origin_of(env_id: str, update: int, seed: int) -> dict[str, Any]:
    """How a snapshot was made, for its file."""
    return {
        "algorithm": "PPO with Stable-Baselines3's defaults (2x64 tanh), under VecNormalize",
        "env": env_id,
        "update": update,
        "steps": update * STEPS_PER_UPDATE,
        "seed": seed,
        "versions": {name: version(name) for name in LIBRARIES},
    }
