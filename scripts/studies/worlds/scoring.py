"""Reports on random worlds, scored against their truths and pooled by trait."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from ris_lightning import Episodes, Report
from ris_lightning.experiments.runner import Result
from ris_lightning.reporting.terminal import table_text
from studies.worlds.traits import DOSES, Traits
from studies.worlds.world import World

HEADER = ["slice", "worlds", "ok", "value covered", "lift covered", "lift's RMSE", "ok/value/lift"]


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


def coverage_cells(results: list[Result]) -> list[str]:
    """The share that is `ok`, the shares of those that cover, and the three counts."""
    ok = [each for each in results if each["verdict"] == "ok"]
    covering = [sum(each[key] for each in ok) for key in ("value_covered", "lift_covered")]
    shares = (f"{count / len(ok):.1%}" if ok else "" for count in covering)
    return [f"{len(ok) / len(results):.1%}", *shares, "/".join(map(str, [len(ok), *covering]))]


def row(name: str, results: list[Result]) -> list[str]:
    *shares, counts = coverage_cells(results)
    error = _rmse([each["lift_error"] for each in results])
    cells = [name, str(len(results)), *shares, f"{error:.4f}", counts]
    if "baseline" in results[0]:
        cells.append(f"{error / _rmse([each['baseline']['lift_error'] for each in results]):.2f}")
    return cells


def rows(results: list[Result]) -> Iterator[list[str]]:
    yield row("all", results)
    if "baseline" in results[0]:  # a few answers that it had flagged could dominate its RMSE
        yield row("ok in the baseline", [r for r in results if r["baseline"]["verdict"] == "ok"])
    if doses := [each for each in results if each["traits"]["actions"] in DOSES]:
        yield row("any dose", doses)
    for trait in Traits._fields:
        for value in sorted({each["traits"][trait] for each in results}):
            own = [each for each in results if each["traits"][trait] == value]
            yield row(f"{trait}: {value}", own)


def text(results: list[Result]) -> str:
    """The table by trait, and then why some answers were not `ok`."""
    header = HEADER + ["over the baseline's"] * ("baseline" in results[0])
    checks = Counter(check for each in results for check in set(each["failed"]))
    reasons = [[name, str(checks[name])] for name in sorted(checks, key=lambda n: (-checks[n], n))]
    tables = table_text(header, rows(results)), table_text(["check not passed", "worlds"], reasons)
    return "\n\n".join(tables)
