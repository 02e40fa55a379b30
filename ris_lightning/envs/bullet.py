"""The library's Hopper and HalfCheetah, stepped through PyBullet's batched calls."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ris_lightning.arrays import Array


@contextmanager
def _muted_stderr() -> Iterator[None]:
    # Bullet announces its build from C, past sys.stderr.
    saved = os.dup(2)
    try:
        with Path(os.devnull).open("w") as sink:
            os.dup2(sink.fileno(), 2)
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)


with _muted_stderr():
    import pybullet
    from pybullet_envs_gymnasium import gym_locomotion_envs as stock
    from pybullet_utils.bullet_client import BulletClient


class _DirectClient(BulletClient):
    """The stock client first tries a shared-memory server, and its `options` make Bullet print."""

    def __init__(self) -> None:
        self._pid = os.getpid()
        self._client = pybullet.connect(pybullet.DIRECT)


def connect_privately(env: Any) -> None:
    """Give a stock environment its own silent simulator, and spend its unrepeatable first reset."""
    env._p = _DirectClient()
    env._p.resetSimulation()
    env._p.setPhysicsEngineParameter(deterministicOverlappingPairs=1)
    env.physicsClientId = env._p._client
    env.ownsPhysicsClient = True
    env.reset(seed=0)


class _BatchedWalker(stock.WalkerBaseBulletEnv):
    """Bullet reads out the whole body for each query, so ask once and not once a joint."""

    potential: float

    def __init__(self) -> None:
        super().__init__()
        connect_privately(self)
        robot = self.robot
        joints = self.robot.ordered_joints
        self._body = robot.objects[0]
        self._joints = [joint.jointIndex for joint in joints]
        self._power = [robot.power * joint.power_coef for joint in joints]
        self._limits = [(joint.lowerLimit, joint.upperLimit - joint.lowerLimit) for joint in joints]
        self._links = [p.bodyPartIndex for name, p in robot.parts.items() if name != "floor"]
        self._torso = self._links.index(robot.robot_body.bodyPartIndex)
        self._feet = [foot.bodyPartIndex for foot in robot.feet]
        ((self._floor, _),) = self.ground_ids

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Array, Any]:
        observation, info = super().reset(seed=seed, options=options)
        self.robot.feet_contact = [0.0] * len(self.robot.feet)
        return observation, info

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        robot = self.robot
        body = self._body
        client = self.physicsClientId
        efforts = action.tolist()
        torques = [
            power * (-1.0 if effort < -1 else 1.0 if effort > 1 else effort)
            for power, effort in zip(self._power, efforts, strict=True)
        ]
        pybullet.setJointMotorControlArray(
            body, self._joints, pybullet.TORQUE_CONTROL, forces=torques, physicsClientId=client
        )
        pybullet.stepSimulation(client)

        state, distance = self._torso_state()
        self._alive = robot.alive_bonus(state[0] + robot.initial_z, state[7])
        potential = -distance / self.scene.dt
        reward = self._alive + potential - self.potential
        self.potential = potential

        energy = 0.0
        joints = pybullet.getJointStates(body, self._joints, client)
        for joint, (lower, span), effort in zip(joints, self._limits, efforts, strict=True):
            position = 2 * (joint[0] - lower) / span - 1
            speed = 0.1 * joint[1]
            state += position, speed
            energy += self.electricity_cost * abs(effort * speed)
            energy += self.stall_torque_cost * effort * effort
            if abs(position) > 0.99:
                reward += self.joints_at_limit_cost
        reward += energy / len(efforts)

        # As in the library, the observation shows the contacts of the step before.
        state += robot.feet_contact
        contacts = pybullet.getContactPoints(body, self._floor, physicsClientId=client)
        touching = [contact[3] for contact in contacts]
        robot.feet_contact = [1.0 if foot in touching else 0.0 for foot in self._feet]

        if max(state) > 5 or min(state) < -5:
            state = np.clip(state, -5, 5).tolist()
        ended = self._isDone() or math.isnan(reward)
        return np.array(state, dtype=np.float32), reward, ended, False, {}

    def _torso_state(self) -> tuple[list[float], float]:
        """The observation's first eight numbers, and the distance left to walk."""
        robot = self.robot
        links = pybullet.getLinkStates(self._body, self._links, 1, 0, self.physicsClientId)
        x = y = 0.0
        for link in links:
            x += link[0][0]
            y += link[0][1]
        parts = len(links) + 1  # the library's mean counts the floor, at the origin
        ahead = robot.walk_target_x - x / parts
        aside = robot.walk_target_y - y / parts
        torso = links[self._torso]
        roll, pitch, yaw = pybullet.getEulerFromQuaternion(torso[1])
        bearing = math.atan2(aside, ahead) - yaw
        (vx, vy, vz), cos, sin = torso[6], math.cos(yaw), math.sin(yaw)
        state = [
            torso[0][2] - robot.initial_z, math.sin(bearing), math.cos(bearing),
            0.3 * (cos * vx + sin * vy), 0.3 * (cos * vy - sin * vx), 0.3 * vz,
            roll, pitch,
        ]  # fmt: skip
        return state, math.hypot(ahead, aside)


class Hopper(_BatchedWalker, stock.HopperBulletEnv):
    pass


class HalfCheetah(_BatchedWalker, stock.HalfCheetahBulletEnv):
    pass


ROBOTS = {"HopperBulletEnv-v0": Hopper, "HalfCheetahBulletEnv-v0": HalfCheetah}


def make_robot(env_id: str, make_stock: Callable[[], Any]) -> Any:
    if env_id in ROBOTS:
        return ROBOTS[env_id]()
    env = make_stock()
    if hasattr(env.unwrapped, "ownsPhysicsClient"):
        connect_privately(env.unwrapped)
    return env
