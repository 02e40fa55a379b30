"""Estimate a target policy's value from a log, and say whether it beats the logged policy."""

import argparse
from pathlib import Path

from ris_lightning.cli import flags
from ris_lightning.errors import InputError
from ris_lightning.evaluation import evaluate
from ris_lightning.evaluation.settings import FITS, Settings
from ris_lightning.files import require_free, write_text
from ris_lightning.logs.columns import flag_of
from ris_lightning.logs.layout import TARGET_PARTS, Layout
from ris_lightning.logs.unread import UnreadLog
from ris_lightning.models.values.choice import Q_FITS
from ris_lightning.progress import notice
from ris_lightning.reporting.report import Report
from ris_lightning.reporting.result import page_of
from ris_lightning.reporting.words import target_mode


def parser() -> flags.Parser:
    parser = flags.Parser("evaluate", __doc__, usage="ris evaluate LOG [options]")
    add_flags(parser, "report.json, report.html and report.png")
    return parser


def add_flags(parser: flags.Parser, written: str) -> None:
    """Those that `compare` has too. The commonest come first."""
    parser.add_argument(
        "log",
        metavar="LOG",
        nargs="+",
        help="files, folders or globs, or - for standard input, with one row a step: CSV, JSON, "
        "Parquet, Arrow, xlsx, NPZ, HDF5, Stata, SPSS, SAS, R, RLlib or Minari",
    )
    flags.add_log_flags(parser, ["target_always"])
    flags.add_analysis_flags(parser)
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print the report as JSON")
    add("--out", type=Path, metavar="DIR", help=f"also write {written} here")
    flags.add_rarer_log_flags(parser)
    add = parser.add_argument_group("a large log").add_argument
    add(
        "--max-memory",
        metavar="SIZE",
        help="such as 2GB; a log that needs more goes in batches (default: half of what is free)",
    )
    add("--scheduler", metavar="ADDRESS", help="spread the batches over this Dask scheduler")
    method = parser.add_argument_group("the method, where the defaults will not do")
    add = method.add_argument
    add("--gamma", type=float, default=1.0, metavar="G", help="the discount (default: 1)")
    add("--horizon", type=int, metavar="N", help="the time limit, if no logged episode met it")
    add("--fit", choices=FITS, help="the behavior fit (default: chosen and mended from the data)")
    add("--history", type=int, default=0, metavar="N", help="earlier steps that the fit also sees")
    add("--q-fit", choices=Q_FITS, help="the model of values (default: chosen from the data)")
    add(
        "--resamples",
        type=int,
        metavar="N",
        help="for the intervals; 0 for no intervals (default: up to 400 on a small log)",
    )
    flags.add_seed_flag(method)


def checked_settings(options: argparse.Namespace) -> Settings:
    """Refuses bad values, and an --out that is in use, before a long read."""
    settings = Settings(**{name: getattr(options, name) for name in vars(Settings())})
    if options.out:
        require_free(options.out)
    return settings


def run(arguments: list[str]) -> None:
    options = parser().parse_args(arguments)
    settings = checked_settings(options)
    others = [part for part in TARGET_PARTS if getattr(options, part) is not None]
    if options.target_always is not None and others:
        raise InputError(f"Give --target-always or {flag_of(others[0])}, not both.")
    target, behavior = flags.given_policies(options)
    report = evaluate(
        UnreadLog(options.log, Layout(**flags.columns_named(options))),
        target,
        behavior,
        target_always=options.target_always,
        max_memory=options.max_memory,
        scheduler=options.scheduler,
        **vars(settings),
    )
    try:
        print(report.to_json() if options.json else report)
        if options.json:
            if mode := target_mode(report.method):
                notice(mode)
            for warning in report.warnings:
                notice(f"Warning: {warning}")
    finally:  # a pipe that closes early must not cost the files
        if options.out:
            _write(report, options.out, flags.command_text("evaluate", arguments))


def _write(report: Report, folder: Path, command: str) -> None:
    # matplotlib is slow to load.
    from ris_lightning.reporting.report_figure import report_figure
    from ris_lightning.reporting.style import save_figure

    write_text(folder / "report.json", report.to_json() + "\n")
    write_text(folder / "report.html", page_of(report, command))
    save_figure(report_figure(report), folder / "report.png")
    notice(f"Wrote report.json, report.html and report.png in {folder}")
