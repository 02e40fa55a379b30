"""Run the behavior policy, and write a log with both policies' probabilities."""

from dataclasses import replace
from pathlib import Path

from ris_lightning.cli import flags
from ris_lightning.envs.tasks import PRESETS, make_task
from ris_lightning.errors import require, require_between
from ris_lightning.logs.writing import SUFFIXES, check_log_suffix, write_log
from ris_lightning.progress import notice


def parser() -> flags.Parser:
    parser = flags.Parser("collect", __doc__, usage="ris collect --env NAME [options]")
    add = parser.add_argument
    add("--env", required=True, metavar="NAME", help=flags.PRESET_HELP.replace(" and --target", ""))
    add("--episodes", type=int, default=400, metavar="N", help="how many to run (default: 400)")
    flags.add_seed_flag(parser)
    add(
        "--out",
        type=Path,
        metavar="FILE",
        help=f"ending in {', '.join(SUFFIXES)} (default: NAME.csv)",
    )
    flags.add_task_flags(parser)
    flags.add_policy_flags(parser)
    return parser


def run(arguments: list[str]) -> None:
    options = parser().parse_args(arguments)
    target, behavior = flags.given_policies(options)
    alone = target is None and options.env not in PRESETS
    task = make_task(
        options.env, behavior, behavior if alone else target, options.horizon, options.noise
    )
    out = options.out or Path(f"{options.env.replace('/', '-')}.csv")
    check_log_suffix(out)
    require(not out.exists(), f"--out {out} already exists. Choose another, or remove it first.")
    require_between("--workers", 1 if options.workers is None else options.workers, 1, 4096)
    episodes = task.collect(options.episodes, options.seed, options.workers)
    if alone:
        episodes = replace(episodes, target_logp=None)
    if episodes.behavior_logp is None:
        notice("The behavior policy is deterministic, so the log gets no density of its actions.")
    write_log(episodes, out)
    print(f"Wrote {len(episodes):,} episodes ({episodes.steps:,} steps) to {out}")
