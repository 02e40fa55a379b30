"""Measure how often `ok` is right, on simulated logs that hide nothing."""

from functools import partial
from typing import Any

import numpy as np

from ris_lightning import evaluate, read_log
from ris_lightning.arrays import Array
from ris_lightning.experiments.runner import Result, run_trials
from ris_lightning.reporting.terminal import table_text
from studies.options import FOLDER, plan_of, study_parser
from studies.scenarios import SCENARIOS
from studies.simulated_logs import Scenario
from studies.trials import print_tables


def as_a_user_has_it(scenario: Scenario, log: dict[str, Array], *also: str) -> Any:
    hidden = {"mean", "kept"} - set(also)
    hidden |= set() if scenario.logs_behavior or "behavior_prob" in also else {"behavior_prob"}
    hidden |= set() if scenario.users else {"user"}
    hidden |= set() if scenario.ends else {"done"}
    rows = slice(None) if "uncut" in also else log["kept"]
    shown = {
        name.replace("right_", "obs_right_"): values[rows]
        for name, values in log.items()
        if name not in hidden and ("terms" in also or not name.startswith("right_"))
    }
    columns: dict[str, Any] = scenario.columns | (
        {"target_probs": "1=p_1"} if scenario.whole_target else {}
    )
    return read_log(shown, **columns)


def by_the_right_model(scenario: Scenario, log: dict[str, Array]) -> float | None:
    """With the missing terms given, or the log uncut, or the doses' true density."""
    if scenario.kind == "term":
        report = evaluate(as_a_user_has_it(scenario, log, "terms"), fit="linear", resamples=0)
    elif scenario.kind == "cut":
        report = evaluate(as_a_user_has_it(scenario, log, "uncut"), resamples=0)
    elif scenario.kind == "shape":
        report = evaluate(as_a_user_has_it(scenario, log, "behavior_prob"), resamples=0)
        return report.estimates["ois"]["wis"].value
    else:
        return None
    best = report.recommended
    return best.value if best.weights == "model" else report.estimates["ris"][best.estimator].value


def trial(names: tuple[str, ...], seed: int) -> dict[str, Result]:
    results = {}
    for name in names:
        scenario = SCENARIOS[name]
        log = scenario.log(seed)
        report = evaluate(as_a_user_has_it(scenario, log), seed=seed)
        results[name] = vars(report.recommended) | {
            "verdict": report.verdict,
            "terms": report.method["terms"],
            "failed": [check["name"] for check in report.checks if check["verdict"] != "ok"],
            "right": by_the_right_model(scenario, log),
        }
    return results


def outcomes(name: str, results: list[Result]) -> dict[str, Array]:
    truth = SCENARIOS[name].truth
    return {
        "ok": np.array([r["verdict"] == "ok" for r in results]),
        "covered": np.array([r["low"] <= truth <= r["high"] for r in results]),
        "error": np.array([r["value"] - truth for r in results]),
        "right": np.array([np.nan if r["right"] is None else r["right"] - truth for r in results]),
        "terms": np.array([len(r["terms"]) for r in results]),
    }


def row(name: str, kind: str, found: dict[str, Array]) -> list[str]:
    ok = found["ok"]
    covered = found["covered"]
    ratio = np.sqrt((found["error"] ** 2).sum() / (found["right"] ** 2).sum())
    shares = (f"{each.mean():.1%}" for each in (ok, covered, ok & ~covered))
    return [name, kind, *shares, f"{found['terms'].mean():.1f}", f"{ratio:.2f}".replace("nan", "")]


def text(results: list[Result]) -> str:
    found = {name: outcomes(name, [each[name] for each in results]) for name in results[0]}
    header = ["scenario", "kind", "ok", "covered", "ok and wrong", "terms", "RMSE / right model's"]
    rows = [row(name, SCENARIOS[name].kind, own) for name, own in found.items()]
    ok, covered = (
        np.concatenate([own[key] for own in found.values()]) for key in ("ok", "covered")
    )
    total = f"{ok.sum():,} of {len(ok):,} trials are ok"
    total += f", and {covered[ok].mean():.1%} of those cover." if ok.any() else "."
    return f"{table_text(header, rows, 2)}\n\n{total}"


def main(arguments: list[str]) -> int:
    parser = study_parser("verdicts", __doc__, trials=200, out=FOLDER / "verdicts")
    parser.add_argument("--only", nargs="+", default=list(SCENARIOS), help="scenarios or kinds")
    options = parser.parse_args(arguments)
    names = tuple(n for n, s in SCENARIOS.items() if {n, s.kind} & set(options.only))
    if not names:
        parser.error("--only names no scenario and no kind")
    plan = plan_of(options)
    results = run_trials(partial(trial, names), plan, {"scenarios": names}, "Judging verdicts")
    return print_tables(results, text)
