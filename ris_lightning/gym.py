"""Importing this registers ris_lightning/Gridworld-v0, SinglePath-v0 and LDS-v0 with Gymnasium."""

import ris_lightning.envs.registered  # noqa: F401

__all__: list[str] = []
