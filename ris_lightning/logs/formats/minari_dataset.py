"""Local Minari datasets."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from ris_lightning.errors import InputError, first_line, require
from ris_lightning.logs.flattening import array_columns
from ris_lightning.logs.formats.hdf5 import self_contained_names
from ris_lightning.logs.table import Table, check_size, some


def is_minari(folder: Path) -> bool:
    stores = (data for data in (folder / "data", folder) if (data / "metadata.json").is_file())
    return any(b"total_episodes" in (data / "metadata.json").read_bytes() for data in stores)


def read_minari(folder: Path) -> Table:
    data = folder / "data" if (folder / "data").is_dir() else folder
    try:
        episodes = _episodes(data)
    except InputError:
        raise
    except ImportError as error:
        raise InputError(
            f"Reading {folder} needs Minari. Install ris_lightning with its [minari] extra "
            f"({first_line(error)})."
        ) from error
    except (OSError, ValueError, KeyError, AssertionError, TypeError) as error:
        raise InputError(f"{folder} is cut off or damaged: {first_line(error)}.") from error
    require(episodes, f"{folder} has no episodes.")
    for episode in episodes:  # Minari's store checks none of this
        where = f"{folder}, episode {episode.id}"
        steps = len(episode.rewards)
        require(
            all(isinstance(part, np.ndarray) for part in (episode.observations, episode.actions)),
            f"{where}: only Box and Discrete spaces are supported.",
        )
        require(
            steps and (len(episode.observations), len(episode.actions)) == (steps + 1, steps),
            f"{where}: {steps} rewards need {steps} actions and {steps + 1} observations, not "
            f"{len(episode.actions)} and {len(episode.observations)}.",
        )
    seen = np.concatenate([episode.observations[:-1] for episode in episodes])
    arrays = {
        "episode": np.repeat([e.id for e in episodes], [len(e.rewards) for e in episodes]),
        "state" if seen.ndim == 1 and seen.dtype.kind in "iu" else "obs": seen,
        "action": np.concatenate([episode.actions for episode in episodes]),
        "reward": np.concatenate([episode.rewards for episode in episodes]),
    }
    for ours, theirs in (("terminated", "terminations"), ("truncated", "truncations")):
        flags = [np.asarray(getattr(episode, theirs)) for episode in episodes]
        if all(len(flag) == len(e.rewards) for flag, e in zip(flags, episodes, strict=True)):
            arrays[ours] = np.concatenate(flags)
    columns = [column for name, array in arrays.items() for column in array_columns(name, array)]
    table = Table(str(folder), columns, own_layout=True)
    if infos := [key for episode in episodes for key in episode.infos or ()]:
        table.note(f"The episodes' infos are not read: {some(infos)}.")
    return table


def _episodes(data: Path) -> list[Any]:
    metadata = json.loads((data / "metadata.json").read_text(encoding="utf-8"))
    require(
        "observation_space" in metadata and "action_space" in metadata,
        f"{data}/metadata.json lacks the spaces, so Minari would run the environment code that it "
        "names. Save the dataset again with its observation and action spaces.",
    )
    check_size(str(data), rows=metadata.get("total_steps", 0))
    store = data / "main_data.hdf5"
    names = self_contained_names(store) if store.is_file() else {p.name for p in data.iterdir()}
    stored = sum(name.removeprefix("episode_").isdecimal() for name in names)
    require(
        stored <= metadata["total_episodes"],
        f"{data} holds {stored:,} episodes, but metadata.json counts only "
        f"{metadata['total_episodes']:,}. Correct its total_episodes.",
    )
    from minari import MinariDataset

    return list(MinariDataset(data).iterate_episodes())
