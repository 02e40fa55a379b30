"""SCOPE-RL's side of the comparison. It runs in that library's own environment."""

import json
import sys
import time
from typing import Any

import numpy as np
from scope_rl.ope import discrete


def main(path: str) -> dict[str, Any]:
    inputs = {**np.load(path), "step_per_trajectory": 100, "gamma": 0.99}
    estimators = {
        "is": discrete.TrajectoryWiseImportanceSampling(),
        "wis": discrete.SelfNormalizedTIS(),
        "pdis": discrete.PerDecisionImportanceSampling(),
        "wpdis": discrete.SelfNormalizedPDIS(),
        "dr": discrete.DoublyRobust(),
        "wdr": discrete.SelfNormalizedDR(),
    }
    seconds = []
    for _ in range(5):
        start = time.perf_counter()
        values = {name: float(e.estimate_policy_value(**inputs)) for name, e in estimators.items()}
        seconds.append(time.perf_counter() - start)
    start = time.perf_counter()
    intervals = {
        name: list(
            e.estimate_interval(**inputs, n_bootstrap_samples=10_000, random_state=0).values()
        )
        for name, e in estimators.items()
    }
    return {
        "values": values,
        "seconds": min(seconds),
        "widths": {name: float(high - low) for name, (_, low, high) in intervals.items()},
        "interval_seconds": time.perf_counter() - start,
    }


if __name__ == "__main__":
    print(json.dumps(main(sys.argv[1])))
