"""Timing, and the rows of the benchmark's table."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple


class Row(NamedTuple):
    work: str
    ours: float
    baseline: float
    unit: str
    target: float | None
    speed_up: bool  # the target is a least baseline / ours; otherwise, a most ours / baseline

    def cells(self) -> list[str]:
        ratio = self.baseline / self.ours if self.speed_up else self.ours / self.baseline
        cells = [
            self.work,
            f"{self.ours:.4g} {self.unit}",
            f"{self.baseline:.4g} {self.unit}",
            f"{ratio:.2f}x {'faster' if self.speed_up else 'as much'}",
        ]
        if self.target is None:
            return [*cells, "", ""]
        met = ratio >= self.target if self.speed_up else ratio <= self.target
        bound = f"{'>=' if self.speed_up else '<='} {self.target:g}"
        return [*cells, bound, "met" if met else "MISSED"]


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def fastest(*works: Callable[[], Any], repeats: int = 3) -> list[tuple[float, Any]]:
    """The best time of each, with its result. They take turns, so a slow spell hits all alike."""
    rounds = [[timed(work) for work in works] for _ in range(repeats)]
    return [min(runs, key=lambda run: run[0]) for runs in zip(*rounds, strict=True)]


def check(agreed: object, what: str) -> None:
    if not agreed:
        raise RuntimeError(f"The answers disagree: {what}.")
