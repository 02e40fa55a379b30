"""Measure how often `ok` is right, on worlds that are drawn at random: see docs/results.md."""

import argparse
import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ris_lightning import Episodes, Report, evaluate
from ris_lightning.experiments.runner import Plan, run_trials
from ris_lightning.reporting.terminal import table_text
from studies.worlds.drawing import draw_world
from studies.worlds.traits import Traits
from studies.worlds.world import World

Result = dict[str, Any]


def trial(seed: int) -> Result:
    rng = np.random.default_rng(seed)
    world = draw_world(rng)
    episodes = world.log(rng)
    start = time.process_time()
    report = evaluate(episodes)
    return result_of(report, world, episodes, time.process_time() - start)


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


def with_baseline(results: dict[int, Result], folder: Path) -> list[Result]:
    """Each trial with what another run found in the same world."""
    paired = []
    for number, result in results.items():
        other = json.loads((folder / "trials" / f"{number:06d}.json").read_text(encoding="utf-8"))
        if other["traits"] != result["traits"]:
            raise SystemExit(f"{folder} holds other worlds. Run it with the same --seed.")
        paired.append(result | {"baseline": other})
    return paired


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=1000, help="worlds (default: 1000)")
    parser.add_argument("--seed", type=int, default=0, help="the random seed (default: 0)")
    parser.add_argument("--workers", type=int, help="processes (default: one for each core)")
    parser.add_argument("--out", type=Path, default=Path("runs/studies/worlds"))
    parser.add_argument("--baseline", type=Path, help="the --out of another version's run")
    options = parser.parse_args()
    plan = Plan(options.out, options.trials, options.seed, options.workers)
    found = run_trials(trial, plan, {"study": "worlds"}, "Evaluating random worlds")
    if found.failed:
        return 1
    results = list(found.finished.values())
    header = ["slice", "worlds", "ok", "value covered", "lift covered", "lift's RMSE"]
    if options.baseline:
        results = with_baseline(found.finished, options.baseline)
        header.append("over the baseline's")
    print(table_text(header, list(rows(results))))
    return 0


if __name__ == "__main__":
    raise SystemExit(main())
