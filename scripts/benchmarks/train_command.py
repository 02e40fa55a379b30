"""`ris train` on the robots, from an empty cache."""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.measure import Row, timed
from benchmarks.processes import RIS, peak_memory


def _cost(env: str, scratch: Path) -> tuple[float, float]:
    """Seconds and peak MB."""
    with TemporaryDirectory(dir=scratch) as folder:
        empty_cache = {**os.environ, "RIS_CACHE_DIR": str(Path(folder, "cache"))}
        job = partial(peak_memory, *RIS, "train", "--env", env, cwd=folder, env=empty_cache)
        seconds, (memory, _) = timed(job)
    return seconds, memory


def main_job_rows(scratch: Path) -> Iterator[Row]:
    seconds, _ = _cost("hopper", scratch)
    yield Row("the main job, empty cache, against a minute", seconds, 60, "s", 1, False)


def robot_rows(scratch: Path) -> Iterator[Row]:
    """The paper's own pairs, whose answers need learnt dynamics."""
    main_seconds, main_memory = _cost("hopper", scratch)
    for env in ("hopper_paper", "halfcheetah_paper"):
        seconds, memory = _cost(env, scratch)
        yield Row(f"train on {env}, against the main job", seconds, main_seconds, "s", None, False)
        yield Row("  its peak memory", memory, main_memory, "MB", None, False)
