"""How much memory there is, and how much the user allows."""

import re
from contextlib import suppress
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

from ris_lightning.errors import InputError, require

POWERS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}
PROGRAM_BYTES = 300e6  # Python and the libraries, but for torch
TORCH_BYTES = 400e6
LEAST_BUDGET = 1e6
# For each version of Linux's control groups: its folder, the limit, and the statistic of its use.
CONTROL_GROUPS = {
    "": ("/sys/fs/cgroup", "memory.max", "anon"),
    "memory": ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", "total_rss"),
}


class Budget(NamedTuple):
    size: float  # in bytes
    is_given: bool

    @classmethod
    def of(cls, max_memory: Any) -> "Budget":
        """By default, half of what is free."""
        if max_memory is None:
            return cls(free_memory() / 2, is_given=False)
        return cls(parsed_size(max_memory), is_given=True)

    def for_data(self, program: float = PROGRAM_BYTES) -> float:
        """A budget that hardly holds the program still leaves the data a part."""
        return max(self.size - program, self.size / 4)

    def for_whole_log(self) -> float:
        """With no budget of the user's, what must be held whole may use all that is free."""
        return self.for_data() if self.is_given else 2 * self.size

    def refusal(self, work: str, need: float, remedy: str) -> InputError:
        room = f"--max-memory is {size_text(self.size)}"
        if not self.is_given:
            room = f"{size_text(2 * self.size)} is free"
        return InputError(f"{work} needs about {size_text(need)} of memory, and {room}. {remedy}")


def parsed_size(given: Any) -> float:
    """A number of bytes, or text such as 2GB or 512MiB."""
    size = float(given) if isinstance(given, Real) and not isinstance(given, bool) else None
    found = re.fullmatch(r"(\d+\.?\d*(?:e\d+)?) ?([kmgt]?)(i?)b?", str(given).strip().lower())
    if size is None and found:
        size = float(found[1]) * (1024 if found[3] else 1000) ** POWERS[found[2]]
    require(
        size is not None and LEAST_BUDGET <= size < float("inf"),
        f"--max-memory is a size of 1MB or more, such as 2GB or 500MB, not {given!r}.",
    )
    assert size is not None
    return size


def size_text(size: float) -> str:
    for unit, scale in (("TB", 1e12), ("GB", 1e9)):
        if size >= scale:
            return f"{size / scale:,.1f} {unit}".replace(".0 ", " ")
    return f"{size / 1e6:.0f} MB"


def free_memory() -> float:
    """Within the limits of any container, batch job or `ulimit`."""
    import psutil

    rooms = [psutil.virtual_memory().available, *_rooms_in_control_groups()]
    process = psutil.Process()
    if hasattr(process, "rlimit"):
        used = process.memory_info()
        for limit, own in (
            (psutil.RLIMIT_AS, used.vms),
            (psutil.RLIMIT_DATA, getattr(used, "data", used.rss)),
        ):
            if (most := process.rlimit(limit)[0]) != psutil.RLIM_INFINITY:
                rooms.append(most - own)
    return max(min(rooms), LEAST_BUDGET)


def _rooms_in_control_groups(listing: Path = Path("/proc/self/cgroup")) -> list[int]:
    """A limit may be set on the process's own group, or on any above it."""
    rooms = []
    for line in listing.read_text(encoding="utf-8").splitlines() if listing.exists() else ():
        _, controller, group = line.split(":", 2)
        if controller not in CONTROL_GROUPS:
            continue
        root, limit, statistic = CONTROL_GROUPS[controller]
        own = Path(group.lstrip("/"))
        for folder in (Path(root) / each for each in (own, *own.parents)):
            with suppress(OSError, ValueError, KeyError):  # it has no limit
                used = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                rooms.append(int((folder / limit).read_text()) - int(used[statistic]))
    return rooms
