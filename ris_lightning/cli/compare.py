"""Rank several target policies on one log, and say which can be told apart."""

import argparse
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

from ris_lightning.cli import evaluate, flags
from ris_lightning.errors import require
from ris_lightning.evaluation import compared
from ris_lightning.evaluation.batches.views import Source
from ris_lightning.evaluation.routing import Router
from ris_lightning.files import write_text
from ris_lightning.logs.layout import Layout
from ris_lightning.logs.unread import UnreadLog
from ris_lightning.policies.constant import constant_policies
from ris_lightning.policies.opening import open_policy, optional_policy
from ris_lightning.policies.sb3 import needs_epsilon
from ris_lightning.progress import notice
from ris_lightning.reporting.comparison import Comparison
from ris_lightning.reporting.result import page_of

TARGET_COLUMNS = ("target_prob", "target_logp", "target_action", "target_probs")
REPEATED = ("target", "target_always", "target_stats", "target_epsilon", *TARGET_COLUMNS)
EPILOG = (
    "Give --target, --target-always, --target-action, --target-probs, --target-prob and "
    "--target-logp any number of times. Give --target-stats and --target-epsilon once for each "
    ".zip target, in their order, with none for an agent that has none. Statistics that are given "
    "once go to every agent. Epsilons may also be given for the DQN agents alone."
)


class _File(NamedTuple):
    path: str
    stats: str | None
    epsilon: float | None


def parser() -> flags.Parser:
    usage = "ris compare LOG (--target FILE | --target-action COLUMN ...)... [options]"
    parser = flags.Parser("compare", __doc__, usage=usage, epilog=EPILOG)
    parser.repeated += REPEATED
    evaluate.add_flags(parser, "comparison.json and report.html")
    return parser


def run(arguments: list[str]) -> None:
    options = parser().parse_args(arguments)
    settings = evaluate.checked_settings(options)
    files = _files(options)
    columns = [(flag, name) for flag in TARGET_COLUMNS for name in getattr(options, flag) or []]
    constants = constant_policies(options.target_always)
    require(
        files or columns or constants,
        "Give the targets with --target, --target-always, --target-action, --target-probs or "
        "--target-prob.",
    )
    names = _names(files, [name for _, name in columns] + [each.name for each in constants])
    policies = [open_policy(*file, options.trust, options.target_deterministic) for file in files]
    behavior = optional_policy(
        options.behavior, options.behavior_stats, options.behavior_epsilon, options.trust
    )
    layout = Layout(
        **{n: own for n, own in flags.columns_named(options).items() if n not in REPEATED}
    )
    layouts = [Layout(**{flag: name}) for flag, name in columns]
    # A number stands for the log's own columns, as that layout names them.
    targets: list[Source] = [*policies, *range(len(layouts)), *constants]
    router = Router.of(
        dict(zip(names, targets, strict=True)), behavior, settings, options.max_memory
    )
    comparison = compared(router, UnreadLog(options.log, layout, layouts), options.scheduler)
    try:
        print(comparison.to_json() if options.json else comparison)
        if options.json:
            for name, report in comparison.targets.items():
                for warning in report.warnings:
                    notice(f"Warning for {name}: {warning}")
    finally:  # a pipe that closes early must not cost the files
        if options.out:
            _write(comparison, options.out, flags.command_text("compare", arguments))


def _write(comparison: Comparison, folder: Path, command: str) -> None:
    write_text(folder / "comparison.json", comparison.to_json() + "\n")
    write_text(folder / "report.html", page_of(comparison, command))
    notice(f"Wrote comparison.json and report.html in {folder}")


def _names(files: list[_File], columns: list[str]) -> list[str]:
    """A file goes by its stem, or by its whole path if another target has that name too. One that
    is given several times goes by its epsilon as well."""
    paths = Counter(file.path for file in files)
    stems = Counter([*(Path(path).stem for path in paths), *columns])

    def name_of(file: _File) -> str:
        stem = Path(file.path).stem
        name = stem if stems[stem] == 1 else file.path
        plain = paths[file.path] == 1 or file.epsilon is None
        return name if plain else f"{name} (epsilon {file.epsilon:g})"

    names = [*map(name_of, files), *columns]
    name, count = Counter(names).most_common(1)[0]
    require(count == 1, f"The target {name} is given twice.")
    return names


def _files(options: argparse.Namespace) -> list[_File]:
    """Each --target, with the statistics and the epsilon that are meant for it."""
    paths: list[str] = options.target or []
    agents = [place for place, path in enumerate(paths) if path.lower().endswith(".zip")]

    def by_place(flag: str, values: list[Any], takers: list[int]) -> dict[int, Any]:
        if not values:
            return {}
        require(
            takers and len(values) in (1, len(takers)),
            f"Give --target-{flag} once, or once for each of the {len(agents)} .zip targets, in "
            f"their order. For an agent that has none, give --target-{flag} none.",
        )
        if len(values) == 1:
            return dict.fromkeys(takers, values[0])
        return dict(zip(takers, values, strict=True))

    given = [None if file.lower() == "none" else file for file in options.target_stats or []]
    stats = by_place("stats", given, agents)
    if len(given) == 1 and given[0] and len({paths[place] for place in agents}) > 1:
        notice(
            f"All {len(agents)} .zip targets get the statistics in {given[0]}. If they were not "
            "all trained under them, give --target-stats once for each, with a file or none."
        )
    numbers = options.target_epsilon or []
    greedy = [place for place in agents if needs_epsilon(paths[place])]
    takers = greedy if greedy and len(numbers) != len(agents) else agents
    epsilons = by_place("epsilon", numbers, takers)
    return [_File(path, stats.get(place), epsilons.get(place)) for place, path in enumerate(paths)]
