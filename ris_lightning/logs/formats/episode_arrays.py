"""Files with a set of arrays for each episode, as d3rlpy's rewards_0 or a group demo_0/rewards."""

import re
from collections import defaultdict
from collections.abc import Collection
from typing import Any

import numpy as np

from ris_lightning.errors import InputError, require
from ris_lightning.logs.flags import USUAL_DONE, USUAL_TRUNCATED

REWARDS = ("rewards", "reward")
IN_GROUP = re.compile(r"(?P<set>[^\d]*)(?P<number>\d+)/(?P<key>.+)")
NUMBERED = re.compile(r"(?P<set>)(?P<stem>.+?)_(?P<number>\d+)(?P<part>_\d+)?")
SEEN = re.compile(r"obs|state")

EpisodeArrays = dict[int, dict[str, Any]]


def by_episode(
    arrays: dict[str, Any], expected: Collection[str]
) -> tuple[EpisodeArrays, list[str]] | None:
    """Each episode's arrays, and the names of the rest. None if the arrays are plain columns."""
    numbered_reward = any(re.match(r"rewards?_\d", name) for name in expected)
    if numbered_reward or arrays.keys() & {*REWARDS, "episode"}:
        return None
    for pattern in (IN_GROUP, NUMBERED):
        found = {name: _placed(pattern, name) for name in arrays}
        places = {name: place for name, place in found.items() if place}
        sets = {group for group, _, key in places.values() if key in REWARDS}
        # An episode column shows that each group is a log of its own.
        if len(sets) != 1 or any(key == "episode" for _, _, key in places.values()):
            continue
        episodes: EpisodeArrays = defaultdict(dict)
        own = {name: place for name, place in places.items() if place[0] in sets}
        for name, (_, number, key) in own.items():
            episodes[number][key] = arrays[name]
        if sum(map(len, episodes.values())) == len(own):  # else 1 and 01 have met
            return dict(sorted(episodes.items())), [name for name in arrays if name not in own]
    return None


def _placed(pattern: re.Pattern[str], name: str) -> tuple[str, int, str] | None:
    """The set of episodes that an array is in, its episode's number, and its own key."""
    if not (match := pattern.fullmatch(name)):
        return None
    key = match["key"] if pattern is IN_GROUP else match["stem"] + (match["part"] or "")
    return match["set"], int(match["number"]), key


def end_to_end(name: str, episodes: EpisodeArrays) -> tuple[dict[str, Any], list[str]]:
    """One array for each key, and the keys whose final observations were dropped."""
    first, keys = next(iter(episodes.items()))
    reward = next((key for key in REWARDS if key in keys), REWARDS[0])
    pieces: dict[str, list[Any]] = defaultdict(list)
    longer: dict[str, None] = {}
    for number, arrays in episodes.items():
        where = f"{name}, episode {number}"
        odd = sorted(arrays.keys() ^ keys.keys())
        require(not odd, f"{where} and episode {first} differ: only one of them has {odd[:8]}.")
        require(reward in arrays, f"{where} has no rewards.")
        steps = len(np.atleast_1d(arrays[reward][()]))
        require(steps, f"{where} has no steps.")
        pieces["episode"].append(np.full(steps, number))
        for key, array in arrays.items():
            values = _for_steps(key, np.asarray(array[()]), steps)
            if len(values) == steps + 1 and SEEN.match(key):
                longer[key] = None
                values = values[:-1]
            require(len(values) == steps, f"{where}: {len(values)} {key!r} for {steps} rewards.")
            pieces[key].append(values)
    return {key: _joined(name, key, parts) for key, parts in pieces.items()}, list(longer)


def _for_steps(key: str, values: Any, steps: int) -> Any:
    """One flag for an episode says how it ended. Any other lone value holds at every step."""
    if values.ndim:
        return values[:, 0] if values.shape[1:] == (1,) and not SEEN.match(key) else values
    repeated = np.repeat(values, steps)
    if key in (*USUAL_DONE, *USUAL_TRUNCATED):
        repeated[:-1] = 0
    return repeated


def _joined(name: str, key: str, parts: list[Any]) -> Any:
    if len(shapes := {part.shape[1:] for part in parts}) > 1:
        raise InputError(f"{name}: {key!r} has rows of different shapes, {sorted(shapes)[:2]}.")
    return np.concatenate(parts)
