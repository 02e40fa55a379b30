"""Real Stable-Baselines3 agents, barely trained."""

import gymnasium
from stable_baselines3 import A2C, DQN, PPO, SAC, TD3
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from ris_lightning.envs.tasks import make_task

SMALL = {
    PPO: {"n_steps": 64, "batch_size": 32, "n_epochs": 3},
    A2C: {},
    SAC: {"learning_starts": 50, "batch_size": 16, "buffer_size": 100},
    DQN: {"learning_starts": 20, "buffer_size": 100},
    TD3: {"buffer_size": 100},
}


def trained(algorithm, env, path="model.zip", seed=0, **options):
    model = algorithm("MlpPolicy", env, seed=seed, device="cpu", **SMALL[algorithm], **options)
    model.learn(64).save(path)
    return model


def normalised(env_id):
    return VecNormalize(DummyVecEnv([lambda: gymnasium.make(env_id)]), clip_obs=1.5)


def own_episodes(env_id, policy):
    return make_task(env_id, policy, policy, horizon=30).collect(4, seed=0)
