"""Large logs as a recommender keeps them: a Parquet file a day, under a logger that drifts."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl
from numpy.random import Generator
from scipy.special import softmax

from ris_lightning.arrays import Array, draw_categories

FEATURES = 10
ACTIONS = 3
STEPS = 5  # of an episode, which takes one a day
ROWS_A_DAY = 1_000_000
SLOPES = np.random.default_rng(0).normal(0, 0.15, (FEATURES, ACTIONS))


def _rows(x: Array, progress: float, rng: Generator) -> tuple[dict[str, Array], float]:
    """The columns, and the target's mean reward there. Its corner calls for boosted trees."""
    logger = softmax(x @ SLOPES + progress * np.linspace(0, 0.4, ACTIONS), axis=1)
    means = x[:, :ACTIONS] * 0.3 + (x[:, 3] ** 2 / 2 + (x[:, 4] > 0) * (x[:, 5] > 0))[:, None]
    target = softmax(x[:, :ACTIONS] * 0.4, axis=1)
    actions = draw_categories(logger, rng.random(len(x)))
    columns = {f"obs_{place}": own for place, own in enumerate(x.T)}
    columns |= {f"p_{place}": own for place, own in enumerate(target.T)}
    columns |= {"action": actions, "reward": rng.normal(means[np.arange(len(x)), actions])}
    return columns, float((target * means).sum(axis=1).mean())


def _days(rows: int, steps: int) -> Iterator[tuple[dict[str, Array], float]]:
    cohort = ROWS_A_DAY // steps  # episodes that start on one day
    cohorts = rows // ROWS_A_DAY
    for day in range(cohorts + steps - 1):
        rng = np.random.default_rng([1, day])
        starts = np.arange(max(day - steps + 1, 0), min(day + 1, cohorts))
        episode = (starts[:, None] * cohort + np.arange(cohort)).ravel()
        x = rng.standard_normal((FEATURES, len(episode))).T
        columns, value = _rows(x, day / cohorts, rng)
        if steps > 1:
            columns |= {"episode": episode, "step": day - episode // cohort}
        yield columns, value


def write_daily_files(folder: Path, rows: int, steps: int = 1) -> float:
    """The target's value, given the features that were drawn."""
    total = 0.0
    for day, (columns, value) in enumerate(_days(rows, steps)):
        (place := folder / f"day={day}").mkdir(parents=True)
        pl.DataFrame(columns).write_parquet(place / "part-0.parquet", compression="lz4")
        total += value * len(columns["action"])
    return total / rows * steps
