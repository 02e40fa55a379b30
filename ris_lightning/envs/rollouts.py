"""Rollouts in Gymnasium environments, across cores."""

import hashlib
import inspect
import os
import pickle
import threading
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import gymnasium
import joblib
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.spaces import Box, Discrete
from joblib import Parallel, delayed, effective_n_jobs

from ris_lightning.arrays import Array, derive_seed
from ris_lightning.envs.simulator import Simulator, Space
from ris_lightning.episodes import Episodes, concatenate, offsets_of
from ris_lightning.errors import InputError, first_line, require
from ris_lightning.files import allow_imports_from_here
from ris_lightning.policies.base import ActingPolicy
from ris_lightning.progress import progress_bar

# Rounding depends on which rows share a matrix product, and physics amplifies it. So episodes
# are grouped in a way that the number of workers cannot change.
CHUNK = 40
LANES = 8
NOISE_ROWS = 256

Result = TypeVar("Result")
_kept = threading.local()


class Recipe(NamedTuple):
    """All that another process needs to make the very same environment."""

    env_id: str
    revision: str = ""
    spec: EnvSpec | None = None


def make_env(env_id: str, spec: EnvSpec | None = None) -> Any:
    """An environment with no time limit of its own."""
    if ":" in env_id:
        allow_imports_from_here()
    make = partial(gymnasium.make, spec or env_id, max_episode_steps=-1, disable_env_checker=True)
    if "BulletEnv" in env_id:
        require(
            find_spec("pybullet") and find_spec("pybullet_envs_gymnasium"),
            f"{env_id} needs PyBullet, which takes a C++ compiler to install here. "
            'Run: pip install "ris-lightning[robots]"',
        )
        from ris_lightning.envs.bullet import make_robot

        return make_robot(env_id, make)
    if env_id.startswith("ris_lightning/"):
        import ris_lightning.envs.registered  # noqa: F401
    return make()


def _revision(env: Any, spec: EnvSpec) -> str:
    """A digest of the environment's file and whole spec. Changing either outdates the caches."""
    try:
        source = Path(inspect.getfile(type(env.unwrapped))).read_bytes()
        settings = joblib.hash(spec)
    except (OSError, TypeError, AttributeError, pickle.PicklingError):  # as in a notebook
        source = os.urandom(16)
        settings = ""
    return f"@{hashlib.sha256(source + settings.encode()).hexdigest()[:16]}"


def _lanes(recipe: Recipe) -> list[Any]:
    """This thread's environments, kept because a robot is slow to load."""
    if getattr(_kept, "key", None) != recipe[:2]:
        _kept.envs = [make_env(recipe.env_id, recipe.spec) for _ in range(LANES)]
        _kept.key = recipe[:2]
    envs: list[Any] = _kept.envs
    return envs


def _space(space: gymnasium.Space[Any], env_id: str) -> Space:
    if isinstance(space, Discrete) and space.start == 0:
        return Space(True, int(space.n))
    if isinstance(space, Box) and len(space.shape) == 1:
        return Space(False, space.shape[0])
    raise InputError(f"{env_id} uses {space}. Only Discrete(n) and flat Box spaces are supported.")


class _Running:
    """An episode under way, with its own random numbers."""

    def __init__(self, env: Any, policy: ActingPolicy, seed: int) -> None:
        self.seen = env.reset(seed=seed)[0]
        self.inputs: list[Any] = []
        self.actions: list[Any] = []
        self.rewards: list[float] = []
        self.noise = self._noise(policy, np.random.default_rng(derive_seed(seed, 0)))

    @staticmethod
    def _noise(policy: ActingPolicy, rng: np.random.Generator) -> Iterator[Array]:
        while True:
            yield from policy.noise(rng, NOISE_ROWS)


def _run_chunk(recipe: Recipe, policy: ActingPolicy, horizon: int, seeds: list[int]) -> Episodes:
    """One episode a seed, stepping several environments for each policy call."""
    envs = _lanes(recipe)
    space = envs[0].action_space
    waiting = iter(seeds)
    lanes = [(env, _Running(env, policy, seed)) for env, seed in zip(envs, waiting, strict=False)]
    runs = [run for _, run in lanes]
    while lanes:
        inputs = np.array([run.seen for _, run in lanes])
        actions = policy.act(inputs, np.array([next(run.noise) for _, run in lanes]))
        if isinstance(space, Box):
            # The log keeps the draw itself: a clipped action has no density.
            actions = actions.astype(space.dtype)
            applied: Any = np.minimum(np.maximum(actions, space.low), space.high)
        else:
            applied = actions.tolist()
        going = []
        for lane, (env, run) in enumerate(lanes):
            run.seen, reward, terminated, truncated, _ = env.step(applied[lane])
            run.inputs.append(inputs[lane])
            run.actions.append(actions[lane])
            run.rewards.append(reward)
            if not (terminated or truncated or len(run.rewards) == horizon):
                going.append((env, run))
            elif (seed := next(waiting, None)) is not None:
                runs.append(_Running(env, policy, seed))
                going.append((env, runs[-1]))
        lanes = going
    seen = np.concatenate([run.inputs for run in runs])
    return Episodes(
        offsets=offsets_of([len(run.rewards) for run in runs]),
        actions=np.concatenate([run.actions for run in runs]),
        rewards=np.concatenate([run.rewards for run in runs]),
        states=seen if policy.reads_states else None,
        observations=None if policy.reads_states else seen,
    )


def _chunk_returns(run: Callable[[list[int]], Episodes], gamma: float, seeds: list[int]) -> Array:
    return run(seeds).returns(gamma)


class GymSimulator(Simulator):
    slow = True

    def __init__(self, env_id: str) -> None:
        try:
            env = make_env(env_id)
        except (gymnasium.error.Error, ImportError) as error:
            raise InputError(f"Gymnasium cannot make {env_id!r}: {first_line(error)}.") from error
        self.name = env_id
        spec = gymnasium.spec(env.spec.id if env.spec else env_id)
        if env.spec:  # our robots have none, and their stored values outlive edits to their file
            self.revision = _revision(env, spec)
        self.recipe = Recipe(env_id, self.revision, spec if env.spec else None)
        self.horizon = spec.max_episode_steps
        require(
            not isinstance(env.action_space, Box) or env.action_space.dtype.kind == "f",
            f"{env_id} has an integer Box of actions. A policy's draws would be rounded, and a "
            "rounded action has no density. Use Discrete, or a Box of floats.",
        )
        self.input_space = _space(env.observation_space, env_id)
        self.action_space = _space(env.action_space, env_id)
        env.close()

    def rollout(
        self, policy: ActingPolicy, episodes: int, horizon: int, seed: int, workers: int | None = 1
    ) -> Episodes:
        run = partial(_run_chunk, self.recipe, policy, horizon)
        return concatenate(self._in_chunks(run, episodes, seed, workers))

    def returns(
        self, policy: ActingPolicy, episodes: int, horizon: int, gamma: float, seed: int,
        workers: int | None = 1,
    ) -> Array:  # fmt: skip
        run = partial(_chunk_returns, partial(_run_chunk, self.recipe, policy, horizon), gamma)
        return np.concatenate(self._in_chunks(run, episodes, seed, workers))

    def _in_chunks(
        self, run: Callable[[list[int]], Result], episodes: int, seed: int, workers: int | None
    ) -> list[Result]:
        seeds = [derive_seed(seed, episode) for episode in range(episodes)]
        chunks = [seeds[at : at + CHUNK] for at in range(0, episodes, CHUNK)]
        jobs = min(effective_n_jobs(workers or -1), len(chunks))
        results = []
        label = f"Running {episodes:,} episodes of {self.name}"
        with progress_bar(label, episodes) as advance:
            finished = Parallel(jobs, return_as="generator", batch_size=1)(
                map(delayed(run), chunks)
            )
            for result, chunk in zip(finished, chunks, strict=True):
                results.append(result)
                advance(len(chunk))
        return results
