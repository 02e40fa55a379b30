"""Reports on random worlds, scored against their truths and pooled by trait."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ris_lightning import Episodes, Report
from studies.worlds.traits import Traits
from studies.worlds.world import World

HEADER = ["slice", "worlds", "ok", "value covered", "lift covered", "lift's RMSE"]

Result = dict[str, Any]


def result_of(report: Report, world: World, episodes: Episodes, seconds: float) -> Result:
    """Errors are in deviations of the logged returns, so that worlds can be pooled."""
    value = world.value(world.target)
    lift = value - world.value(world.logger)
    return {
        "traits": world.traits._asdict(),
        "verdict": report.verdict,
        "value_covered": bool(report.recommended.low <= value <= report.recommended.high),
        "lift_covered": bool(report.lift.low <= lift <= report.lift.high),
        "lift_error": float((report.lift.value - lift) / episodes.returns().std()),
        "estimate": f"{report.recommended.weights} {report.recommended.estimator}",
        "terms": report.method["terms"],
        "failed": [check["name"] for check in report.checks if check["verdict"] != "ok"],
        "seconds": seconds,
    }


def _rmse(errors: list[float]) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def row(name: str, results: list[Result]) -> list[str]:
    ok = [each for each in results if each["verdict"] == "ok"]
    covered = (
        f"{np.mean([each[key] for each in ok]):.1%}" if ok else ""
        for key in ("value_covered", "lift_covered")
    )
    error = _rmse([each["lift_error"] for each in results])
    cells = [name, str(len(results)), f"{len(ok) / len(results):.1%}", *covered, f"{error:.4f}"]
    if "baseline" in results[0]:
        cells.append(f"{error / _rmse([each['baseline']['lift_error'] for each in results]):.2f}")
    return cells


def rows(results: list[Result]) -> Iterator[list[str]]:
    yield row("all", results)
    if "baseline" in results[0]:  # a few answers that it had flagged could dominate its RMSE
        yield row("ok in the baseline", [r for r in results if r["baseline"]["verdict"] == "ok"])
    for trait in Traits._fields:
        for value in sorted({each["traits"][trait] for each in results}):
            own = [each for each in results if each["traits"][trait] == value]
            yield row(f"{trait}: {value}", own)
