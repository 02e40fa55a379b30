"""`evaluate` on a log with features, against one bare fit of the same softmax."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
from scipy.optimize import minimize
from scipy.special import softmax
from threadpoolctl import threadpool_limits

from benchmarks.measure import Row, check, fastest
from benchmarks.processes import RIS, peak_memory
from ris_lightning import evaluate
from ris_lightning.arrays import Array, draw_categories

WIDTH = 20


def log_of(rows: int, actions: int) -> pl.DataFrame:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, WIDTH))
    chances = softmax(x @ rng.normal(0, 0.1, (WIDTH, actions)), axis=1)
    taken = draw_categories(chances, rng.random(rows))
    return pl.from_numpy(x, [f"obs_{j}" for j in range(WIDTH)]).with_columns(
        episode=np.arange(rows),
        action=taken,
        reward=x[:, 0] + (taken == 0) + rng.normal(size=rows),
        target_prob=np.where(taken == 0, 1.5, 1) / (actions + 0.5),
    )


def bare_fit(x: Array, taken: Array) -> Array:
    """The logged actions' probabilities, from SciPy's L-BFGS with its default tolerances."""
    rows = len(x)
    actions = taken.max() + 1
    x, cells = np.vstack([x.T, np.ones(rows)]), taken * rows + np.arange(rows)

    def loss(weights: Array) -> tuple[float, Array]:
        chances = softmax(weights.reshape(actions, -1) @ x, axis=0)
        value = -np.log(chances.ravel()[cells]).mean()
        chances.ravel()[cells] -= 1
        return value, (chances @ x.T).ravel() / rows

    found = minimize(loss, np.zeros(actions * len(x)), jac=True, method="L-BFGS-B").x
    return softmax(found.reshape(actions, -1) @ x, axis=0).ravel()[cells]


def rows(scratch: Path) -> Iterator[Row]:
    for count, actions in ((200_000, 10), (1_000_000, 2)):
        log = log_of(count, actions)
        name = f"{count:,} x {WIDTH} features, {actions} actions"
        x = log.select("^obs_.*$").to_numpy()
        taken = log["action"].to_numpy()
        with threadpool_limits(1):
            (ours, report), (bare, chances) = fastest(
                partial(evaluate, log), partial(bare_fit, x, taken), repeats=2
            )
        expected = np.average(log["reward"], weights=log["target_prob"].to_numpy() / chances)
        check(abs(report.estimates["ris"]["wis"].value - expected) < 1e-3, name)
        yield Row(f"evaluate, {name}, against a bare fit", ours, bare, "s", 6, False)
        log.write_parquet(path := scratch / "features.parquet")
        memory = peak_memory(*RIS, "evaluate", path)[0]
        columns = log.estimated_size("mb")
        yield Row("  its peak memory against its columns", memory, columns, "MB", 5, False)
