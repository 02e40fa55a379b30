"""Recommenders' logs: hundreds of items, thousands of items, and text of many levels."""

import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
from scipy.special import expit, softmax
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

from benchmarks.measure import Row, check, fastest, timed
from benchmarks.processes import RIS, peak_memory
from ris_lightning import Report, evaluate, read_log
from ris_lightning.arrays import draw_categories, pieces

FEATURES = 10


def items(rows: int, count: int, contexts: int | None = None) -> tuple[pl.DataFrame, float]:
    """A log, and the value of its target, which picks among the ten commonest items."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, FEATURES))
    x = x if contexts is None else x[rng.integers(contexts, size=rows)]
    slopes = rng.normal(0, 0.2, (FEATURES, count))
    popularity, quality = rng.normal(0, 0.5, (2, count))
    uniforms = rng.random(rows)
    chances = ((run, softmax(x[run] @ slopes + popularity, axis=1)) for run in pieces(rows, count))
    taken = np.concatenate([draw_categories(own, uniforms[run]) for run, own in chances])
    common = np.argsort(-popularity)[:10]
    plan = common[(x @ slopes[:, common]).argmax(axis=1)]
    log = pl.from_numpy(x, [f"obs_{j}" for j in range(FEATURES)]).with_columns(
        item_id=taken, reward=rng.normal(x[:, 0] + quality[taken]), plan=plan
    )
    return log, float((x[:, 0] + quality[plan]).mean())


def shops(rows: int, count: int) -> pl.DataFrame:
    rng = np.random.default_rng(0)
    shop = rng.integers(count, size=rows)
    risk = rng.normal(size=count)[shop]
    taken = (rng.random(rows) < expit(0.5 * risk)).astype(int)
    names = np.char.add("shop ", shop.astype(str))
    columns = {"obs_shop": names, "item_id": taken, "reward": rng.normal(risk + taken), "plan": 1}
    return pl.DataFrame(columns)


def _report(log: pl.DataFrame) -> Report:
    return evaluate(read_log(log, one_step=True, action="item_id", target_action="plan"))


def _softmax_fit(log: pl.DataFrame) -> None:
    LogisticRegression(max_iter=1000).fit(log.select("^obs_.*$").to_numpy(), log["item_id"])


def rows(scratch: Path) -> Iterator[Row]:
    log, truth = items(30_000, 300)
    with threadpool_limits(1):
        (ours, report), (bare, _), (repeated, _) = fastest(
            partial(_report, log),
            partial(_softmax_fit, log),
            partial(_report, items(30_000, 300, contexts=500)[0]),
            repeats=2,
        )
        (many, _), (few, _) = fastest(*(partial(_report, shops(50_000, n)) for n in (900, 9)))
    check(report.recommended.low < truth < report.recommended.high, "300 items")
    yield Row("evaluate, 300 items, against scikit-learn's softmax", ours, bare, "s", 10, False)
    yield Row("  the same in 500 contexts, against 30,000", repeated, ours, "s", 1, False)
    yield Row("text of 900 levels against 9", many, few, "s", 10, False)

    log, truth = items(100_000, 5_000)
    log.write_parquet(path := scratch / "items.parquet")
    flags = "--one-step", "--action", "item_id", "--target-action", "plan", "--json"
    seconds, (memory, printed) = timed(partial(peak_memory, *RIS, "evaluate", path, *flags))
    found = json.loads(printed)["recommended"]
    check(found["low"] < truth < found["high"], "5,000 items")
    yield Row(f"5,000 items in {seconds:.0f} s, against 2 GB", memory, 2048, "MB", 1, False)
