"""Measure the error on public benchmarks, beside DoubleML's."""

import time
from collections import defaultdict
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

from ris_lightning import compare, evaluate, read_log
from ris_lightning.arrays import Array
from ris_lightning.experiments.runner import Result
from ris_lightning.reporting.terminal import table_text
from studies import public_data
from studies.options import plan_of, study_parser
from studies.public_data import Study
from studies.trials import print_tables, run_jobs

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


BENCHMARKS = {"ACIC 2016": public_data.acic, "IHDP": public_data.ihdp}


@cache
def _warm_up(data: str, folder: Path, method: str) -> None:
    """Once in each process, so that no method is timed while it loads its libraries."""
    METHODS[method](BENCHMARKS[data](folder, 1), 0)


def instance_trial(data: str, folder: Path, instance: int, method: str, seed: int) -> Result:
    """Errors are in deviations of the outcome."""
    _warm_up(data, folder, method)
    study = BENCHMARKS[data](folder, instance)
    start = time.process_time()
    errors = (METHODS[method](study, seed) - study.values) / study.outcomes.std()
    seconds = time.process_time() - start
    return {"data": data, "method": method, "errors": errors.tolist(), "seconds": seconds}


def digits_trial(greedy: bool, seed: int) -> Result:
    bandit = public_data.digits(seed, greedy)
    start = time.process_time()
    report = evaluate(read_log(bandit.table, one_step=True), bandit.target)
    return {
        "data": f"digits, {'greedy' if greedy else 'sampling'} logger",
        "method": "ris_lightning",
        "errors": [report.recommended.value - bandit.value],
        "seconds": time.process_time() - start,
    }


def _rmse(errors: Array) -> str:
    return f"{np.sqrt(np.mean(np.square(errors))):.4f}" if errors.size else ""


def text(results: list[Result]) -> str:
    groups = defaultdict(list)
    for result in results:
        groups[result["data"], result["method"]].append(result)
    rows = []
    for names, own in groups.items():
        errors = np.array([result["errors"] for result in own])
        seconds = np.mean([result["seconds"] for result in own])
        figures = _rmse(np.diff(errors)), _rmse(errors), f"{errors.mean():+.4f}", f"{seconds:.2f}"
        rows.append([*names, str(len(own)), *figures])
    header = ["data", "method", "logs", "effect's RMSE", "values' RMSE", "values' bias", "seconds"]
    return table_text(header, rows, 2)


def main(arguments: list[str]) -> int:
    parser = study_parser("peers", __doc__, trials=public_data.INSTANCES)
    parser.add_argument("--acic", type=Path, help="the folder of x.csv and zymu_1.csv")
    parser.add_argument("--ihdp", type=Path, help="the folder of ihdp_npci_1.csv")
    parser.add_argument("--digits", type=int, default=0, metavar="TRIALS", help="needs no files")
    options = parser.parse_args(arguments)
    given = zip(BENCHMARKS, (options.acic, options.ihdp), strict=True)
    folders = {data: folder for data, folder in given if folder}
    jobs = [
        partial(instance_trial, data, folder, instance, method, options.seed)
        for data, folder in folders.items()
        for method in METHODS
        for instance in range(1, options.trials + 1)
    ]
    jobs += (
        partial(digits_trial, greedy, options.seed + number)
        for greedy in (True, False)
        for number in range(options.digits)
    )
    if not jobs:
        parser.error("give --acic, --ihdp or --digits")
    settings = {"data": list(folders), "instances": options.trials, "digits": options.digits}
    plan = plan_of(options, "peers" if folders else "digits")
    return print_tables(run_jobs(jobs, plan, settings, "Running public benchmarks"), text)
