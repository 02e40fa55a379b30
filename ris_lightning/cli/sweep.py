"""Fit each combination of settings to the same episodes, many times over, and compare them."""

from pathlib import Path
from typing import Any

import polars as pl

from ris_lightning.cli import flags
from ris_lightning.errors import require
from ris_lightning.experiments.grid import LAYERS, parse_grid
from ris_lightning.experiments.runner import Plan, saved_settings
from ris_lightning.reporting.numbers import number, with_interval
from ris_lightning.reporting.terminal import table_text, watching_text
from ris_lightning.reporting.words import NETWORK_WEIGHTS

USUAL_TRIALS = 20
NEEDS_DATA = "A sweep needs --env, such as --env hopper, or a log."


def parser() -> flags.Parser:
    parser = flags.Parser(
        "sweep", __doc__, usage="ris sweep (LOG | --env NAME) [options]",
        epilog="The options of `ris train` work too, such as --config or --model.hidden_units. "
        "With more trials or values, a sweep adds to its folder and repeats no fit.",
    )  # fmt: skip
    parser.add_argument("--env", metavar="NAME", help=flags.PRESET_HELP)
    parser.add_argument(
        "--grid", action="append", default=[], metavar="KEY=V1,V2",
        help="a setting of `ris train` and its values; repeat it for every combination",
    )  # fmt: skip
    parser.add_argument(
        "--hidden-layers", type=flags.whole_numbers, metavar="A,B",
        help="the architectures (default: 0,1,2,3 if there is no --grid)",
    )  # fmt: skip
    flags.add_trial_flags(parser, str(USUAL_TRIALS))
    flags.add_workers_flag(parser)
    return parser


def run(arguments: list[str]) -> int:
    options, overrides = parser().parse_known_args(arguments)
    grid = parse_grid(options.grid)
    given = {word.partition("=")[0] for word in overrides}
    require("--seed_everything" not in given, "A sweep takes --seed in place of --seed_everything.")
    require(
        f"--{LAYERS}" not in given or (grid and not options.hidden_layers),
        f"A sweep takes --hidden-layers in place of --{LAYERS}.",
    )
    require(options.env or overrides or grid.keys() & {"env", "log"}, NEEDS_DATA)

    from ris_lightning.cli.sweep_cells import Planner  # Lightning takes seconds to load
    from ris_lightning.experiments.sweep import sweep

    for flag, value in (("--env", options.env), ("--workers", options.workers)):
        if value is not None:
            overrides += [flag, str(value)]
    planner = Planner(overrides, grid)
    out = options.out or Path("runs") / f"sweep-{planner.cli.folder_name}"
    saved = saved_settings(out)
    planner.vet(saved, out / "settings.json")
    trial, axes = planner.planned(options.hidden_layers, saved)
    trials = saved.get("trials", USUAL_TRIALS) if options.trials is None else options.trials
    plan = Plan(out, trials, options.seed, options.workers, options.scheduler)
    results, summary = sweep(trial, planner.base, axes, plan, planner.name)
    if summary is not None:
        print(_summary_text(summary, list(axes["grid"] or ())))
        print(f"\n{results}\nTables and figures are in {out}. {watching_text(out / 'tensorboard')}")
    return 1 if results.failed else 0


def _interval(row: dict[str, Any], keys: tuple[str, str, str], digits: int) -> str:
    return with_interval(
        dict(zip(("value", "low", "high"), map(row.get, keys), strict=True)), digits
    )


def _measures(row: dict[str, Any]) -> dict[str, str]:
    if "mse" in row:
        return {
            "MSE [95%]": _interval(row, ("mse", "mse_low", "mse_high"), 3),
            "ratio to OIS [95%]": _interval(row, ("ratio_to_ois", "ratio_low", "ratio_high"), 2),
            "bias": number(row["bias"], 2),
        }
    titles = {
        "val_nll": "validation NLL",
        "val_nll_se": "its standard error",
        "val_accuracy": "accuracy",
        "val_rmse": "RMSE of actions",
        "median_estimate": "median estimate",
    }
    return {
        title: "" if row[key] is None else number(row[key])
        for key, title in titles.items()
        if key in row
    }


def _summary_text(summary: pl.DataFrame, keys: list[str]) -> str:
    titles = {weights: f"RIS, {title}" for weights, title in NETWORK_WEIGHTS.items()}
    titles |= {"ois": "OIS", "ris": "RIS in closed form", "clone": "clone"}
    titles["recommended"] = "recommended (its own estimator)"
    estimator = pl.col("estimator").cast(pl.String).fill_null("any")
    shown = summary.filter(estimator.is_in(["is", "any"]))
    shown = shown.drop(c.name for c in shown if c.name == "median_estimate" and not c.count())
    networks = shown.filter(pl.col("weights").is_in([*NETWORK_WEIGHTS, "clone"]))
    if LAYERS not in keys and (networks["hidden_layers"].n_unique() > 1 or not keys):
        keys = ["hidden_layers", *keys]
    rows = [
        {
            "weights": titles[row["weights"]],
            **{key: "" if row[key] is None else str(row[key]) for key in keys},
            **_measures(row),
        }
        for row in shown.iter_rows(named=True)
    ]
    header = ["hidden layers" if title == "hidden_layers" else title for title in rows[0]]
    return table_text(header, [list(row.values()) for row in rows])
