"""Measure the error on public benchmarks, beside DoubleML's."""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from threadpoolctl import threadpool_limits

from ris_lightning import compare, evaluate, read_log
from ris_lightning.arrays import Array
from ris_lightning.progress import hushed
from ris_lightning.reporting.terminal import table_text
from studies import public_data
from studies.public_data import Study

SMALL_TREES = {"max_leaf_nodes": 8, "max_iter": 500, "early_stopping": True}


def ours(study: Study, seed: int) -> Array:
    table = study.features.with_columns(action=study.treated, reward=study.outcomes)
    log = read_log(table, one_step=True, obs=study.features.columns)
    targets = {str(action): np.full(len(table), action) for action in (0, 1)}
    reports = compare(log, targets, seed=seed).targets.values()
    return np.array([report.recommended.value for report in reports])


def double_ml(settings: dict[str, Any], study: Study, seed: int) -> Array:
    """Its effect is the difference of these two values, which come from its own predictions."""
    from doubleml import DoubleMLData, DoubleMLIRM

    np.random.seed(seed)  # its folds come from there
    features = study.features.to_dummies(
        [n for n, k in study.features.schema.items() if not k.is_numeric()]
    )
    model = DoubleMLIRM(
        DoubleMLData.from_arrays(features.to_numpy().astype(float), study.outcomes, study.treated),
        HistGradientBoostingRegressor(random_state=seed, **settings),
        HistGradientBoostingClassifier(random_state=seed, **settings),
    ).fit()
    q = np.array([model.predictions[name].ravel() for name in ("ml_g0", "ml_g1")])
    chance = model.predictions["ml_m"].ravel().clip(0.01, 0.99)
    weights = np.array([1 - study.treated, study.treated]) / np.array([1 - chance, chance])
    values = (q + weights * (study.outcomes - q)).mean(axis=1)
    if not np.isclose(values[1] - values[0], model.coef[0]):
        raise RuntimeError("These values do not give DoubleML's own effect.")
    return values


METHODS: dict[str, Callable[[Study, int], Array]] = {
    "ris_lightning": ours,
    "DoubleML, default boosting": partial(double_ml, {}),
    "DoubleML, 8 leaves stopped early": partial(double_ml, SMALL_TREES),
}


def _rmse(errors: Array | list[float]) -> str:
    return f"{np.sqrt(np.mean(np.square(errors))):.4f}"


def rows(name: str, studies: list[Study], seed: int) -> Iterator[list[str]]:
    """Errors are in deviations of the outcome."""
    for method, estimate in METHODS.items():
        start = time.process_time()
        errors = np.array([(estimate(s, seed) - s.values) / s.outcomes.std() for s in studies])
        seconds = (time.process_time() - start) / len(studies)
        yield [name, method, _rmse(np.diff(errors)), _rmse(errors), f"{seconds:.2f}"]


def digits_row(seed: int, trials: int, greedy: bool) -> list[str]:
    errors = []
    seconds = 0.0
    for trial in range(trials):
        bandit = public_data.digits(seed + trial, greedy)
        start = time.process_time()
        report = evaluate(read_log(bandit.table, one_step=True), bandit.target)
        seconds += time.process_time() - start
        errors.append(report.recommended.value - bandit.value)
    name = f"digits, {'greedy' if greedy else 'sampling'} logger"
    return [name, "ris_lightning", "", _rmse(errors), f"{seconds / trials:.2f}"]


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser("study.py peers", description=__doc__)
    parser.add_argument("--acic", type=Path, help="the folder of x.csv and zymu_1.csv")
    parser.add_argument("--ihdp", type=Path, help="the folder of ihdp_npci_1.csv")
    parser.add_argument("--digits", type=int, default=0, metavar="TRIALS", help="needs no files")
    parser.add_argument("--seed", type=int, default=0, help="the random seed (default: 0)")
    options = parser.parse_args(arguments)
    found: list[list[str]] = []
    with threadpool_limits(1), hushed():
        if options.acic:
            found += rows("ACIC 2016", list(public_data.acic(options.acic)), options.seed)
        if options.ihdp:
            found += rows("IHDP", list(public_data.ihdp(options.ihdp)), options.seed)
        if options.digits:
            found += (digits_row(options.seed, options.digits, greedy) for greedy in (True, False))
    if not found:
        parser.error("give --acic, --ihdp or --digits")
    print(table_text(["data", "method", "effect's RMSE", "values' RMSE", "seconds"], found, 2))
    return 0
