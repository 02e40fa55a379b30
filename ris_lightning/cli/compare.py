"""Rank several target policies on one log, and say which can be told apart."""

import argparse
from collections import Counter
from pathlib import Path
from typing import Any

from ris_lightning.cli import evaluate, flags
from ris_lightning.errors import require
from ris_lightning.evaluation.comparison import Target, comparison_of
from ris_lightning.files import write_text
from ris_lightning.logs.layout import Layout
from ris_lightning.logs.reading import read_with_targets
from ris_lightning.policies.base import Policy
from ris_lightning.policies.constant import constant_policies
from ris_lightning.policies.opening import open_policy, optional_policy
from ris_lightning.progress import notice
from ris_lightning.reporting.comparison import Comparison
from ris_lightning.reporting.result import page_of

TARGET_COLUMNS = ("target_prob", "target_logp", "target_action", "target_probs")
REPEATED = ("target", "target_always", "target_stats", "target_epsilon", *TARGET_COLUMNS)
EPILOG = (
    "Give --target, --target-always, --target-action, --target-probs, --target-prob and "
    "--target-logp any number of times. Give --target-stats and --target-epsilon once for all "
    "agents, or once for each."
)


def parser() -> flags.Parser:
    usage = "ris compare LOG (--target FILE | --target-action COLUMN ...)... [options]"
    parser = flags.Parser("compare", __doc__, usage=usage, epilog=EPILOG)
    parser.repeated += REPEATED
    evaluate.add_flags(parser, "comparison.json and report.html")
    return parser


def run(arguments: list[str]) -> None:
    options = parser().parse_args(arguments)
    settings = evaluate.checked_settings(options)
    files = options.target or []
    columns = [(flag, name) for flag in TARGET_COLUMNS for name in getattr(options, flag) or []]
    constants = constant_policies(options.target_always)
    require(
        files or columns or constants,
        "Give the targets with --target, --target-always, --target-action, --target-probs or "
        "--target-prob.",
    )
    names = _names(files, [name for _, name in columns] + [each.name for each in constants])
    policies = _policies(options, files)
    behavior = optional_policy(
        options.behavior, options.behavior_stats, options.behavior_epsilon, options.trust
    )
    layout = Layout(
        **{n: own for n, own in flags.columns_named(options).items() if n not in REPEATED}
    )
    layouts = [Layout(**{flag: name}) for flag, name in columns]
    episodes, scores = read_with_targets(options.log, layout, layouts)
    targets: list[Target] = [*policies, *scores, *constants]
    comparison = comparison_of(episodes, dict(zip(names, targets, strict=True)), behavior, settings)
    try:
        print(comparison.to_json() if options.json else comparison)
        for name, report in comparison.targets.items() if options.json else ():
            for warning in report.warnings:
                notice(f"Warning for {name}: {warning}")
    finally:  # a pipe that closes early must not cost the files
        if options.out:
            _write(comparison, options.out, flags.command_text("compare", arguments))


def _write(comparison: Comparison, folder: Path, command: str) -> None:
    write_text(folder / "comparison.json", comparison.to_json() + "\n")
    write_text(folder / "report.html", page_of(comparison, command))
    notice(f"Wrote comparison.json and report.html in {folder}")


def _names(files: list[str], columns: list[str]) -> list[str]:
    """A file goes by its stem, or by its whole path if another target has that name too."""
    short = Counter([*(Path(file).stem for file in files), *columns])
    names = [*(Path(f).stem if short[Path(f).stem] == 1 else f for f in files), *columns]
    name, count = Counter(names).most_common(1)[0]
    require(count == 1, f"The target {name} is given twice.")
    return names


def _policies(options: argparse.Namespace, files: list[str]) -> list[Policy]:
    agents = [file for file in files if file.lower().endswith(".zip")]

    def for_each_agent(flag: str) -> dict[str, Any]:
        given = getattr(options, f"target_{flag}") or []
        require(
            not given or (agents and len(given) in (1, len(agents))),
            f"Give --target-{flag} once, or once for each of the {len(agents)} .zip targets.",
        )
        return dict(zip(agents, given * len(agents), strict=False))

    stats, epsilons = for_each_agent("stats"), for_each_agent("epsilon")
    trust, deterministic = options.trust, options.target_deterministic
    return [open_policy(f, stats.get(f), epsilons.get(f), trust, deterministic) for f in files]
