"""Measure the recommended estimate's error on a preset, beside ordinary importance sampling."""

from dataclasses import replace
from functools import partial

import numpy as np

from ris_lightning import evaluate
from ris_lightning.arrays import Array
from ris_lightning.envs.tasks import Task, make_task
from ris_lightning.experiments.runner import Result
from ris_lightning.experiments.tables import paired_ratio
from ris_lightning.reporting.numbers import number, with_interval
from ris_lightning.reporting.terminal import table_text
from studies.presets import preset_parser, run_on_preset
from studies.reports import INTERVAL_HEADER, Reports, column, interval_row, kept
from studies.trials import print_tables

PLAIN = ("is", "wis", "pdis", "wpdis")


def trial(task: Task, episodes: int, seed: int) -> Result:
    """The time limit is given, as `ris train` gives it."""
    import torch

    torch.set_num_threads(1)
    log = task.collect(episodes, seed)
    blind = replace(log, behavior_logp=None)
    known = evaluate(log, task.target, task.behavior, q_fit="none", resamples=0)
    return {
        "hidden": kept(evaluate(blind, task.target, seed=seed, horizon=task.horizon)),
        "known": kept(known),
    }


def ratios_text(hidden: Reports, known: Reports, truth: float) -> str:
    def errors(reports: Reports, *path: str) -> Array:
        return np.nan_to_num((column(reports, *path) - truth) ** 2, nan=np.inf, posinf=np.inf)

    ois = {name: errors(known, "estimates", "ois", name, "value") for name in PLAIN}
    best = min(PLAIN, key=lambda name: ois[name].mean())
    recommended = errors(hidden, "recommended", "value")
    logged = errors(hidden, "logged_return")
    pairs = {
        **{
            f"anchored {n}, behavior known / OIS {n}": (
                errors(known, "estimates", "ris", n, "value"),
                ois[n],
            )
            for n in ("is", "pdis")
        },
        f"recommended, behavior hidden / OIS {best}": (recommended, ois[best]),
        f"RIS wdr, behavior hidden / OIS {best}": (
            errors(hidden, "estimates", "ris", "wdr", "value"),
            ois[best],
        ),
        "recommended, behavior hidden / logged mean": (recommended, logged),
    }
    rows = [
        [
            name,
            *(number(np.sqrt(e.mean()), 3) for e in pair),
            with_interval(paired_ratio(*pair)._asdict(), 2),
        ]
        for name, pair in pairs.items()
    ]
    closer = f"Closer than the logged mean ({column(hidden, 'logged_return').mean():.4g})"
    table = table_text(["comparison", "RMSE", "against", "MSE ratio [95%]"], rows)
    return f"{table}\n{closer} in {(recommended < logged).sum()} of {len(hidden)} trials."


def scale_text(hidden: Reports, truth: float) -> str:
    value, low, high = (column(hidden, "recommended", key) for key in ("value", "low", "high"))
    error = np.sqrt(np.mean((value - truth) ** 2))
    gap = abs(truth - column(hidden, "logged_return").mean())
    return (
        f"The RMSE is {error / gap:.1%} of the gap between the truth and the logged mean. "
        f"The mean width is {np.mean(high - low) / error:.1f} times the RMSE."
    )


def text(task: Task, results: list[Result]) -> str:
    truth = task.truth(workers=None).value
    hidden, known = ([result[case] for result in results] for case in ("hidden", "known"))
    table = table_text(INTERVAL_HEADER, [interval_row("hidden", hidden, truth)], 2)
    return f"{table}\n{scale_text(hidden, truth)}\n\n{ratios_text(hidden, known, truth)}"


def main(arguments: list[str]) -> int:
    options = preset_parser("accuracy", __doc__).parse_args(arguments)
    task = make_task(options.env)
    results = run_on_preset("accuracy", partial(trial, task, options.episodes), options)
    return print_tables(results, partial(text, task))
