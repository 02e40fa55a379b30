"""Train PPO on a robot, keep the policy after chosen updates, and measure the true values."""

from pathlib import Path

from ris_lightning.cli import flags
from ris_lightning.envs.tasks import ROBOT_IDS, ROBOT_PRESETS, gym_simulator, snapshot_path
from ris_lightning.envs.truth import measure_value
from ris_lightning.errors import require, require_between
from ris_lightning.files import cache_folder, next_free, require_free
from ris_lightning.policies.storage import save_policy
from ris_lightning.reporting.numbers import number
from ris_lightning.reporting.terminal import table_text


def parser() -> flags.Parser:
    parser = flags.Parser("policies", __doc__, usage="ris policies --env NAME [options]")
    add = parser.add_argument
    add("--env", required=True, choices=ROBOT_IDS, help="the robot")
    add(
        "--updates", type=flags.whole_numbers, metavar="A,B",
        help="PPO updates to keep, of 2,048 steps each (default: those that the presets use)",
    )  # fmt: skip
    add(
        "--episodes",
        type=int,
        metavar="N",
        help="for each true value; 0 for none (default: as in the presets)",
    )
    add("--horizon", type=int, metavar="N", help="for the true values (default: as in the presets)")
    flags.add_seed_flag(parser)
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help="laid out like checkpoints/ (default: a new folder under runs/)",
    )
    flags.add_workers_flag(parser)
    return parser


def run(arguments: list[str]) -> None:
    options = parser().parse_args(arguments)
    usual = ROBOT_PRESETS[options.env]
    paper = ROBOT_PRESETS[f"{options.env}_paper"]
    updates = options.updates or sorted(
        {update for p in (usual, paper) for update in (p.behavior_update, p.target_update)}
    )
    require_between("--updates", min(updates), 1, 100_000)
    require_between("--seed", options.seed, 0, 2**32 - 1)
    require(options.episodes in (None, 0) or options.episodes > 1, "--episodes is 0, or 2 or more.")
    require(options.horizon is None or options.horizon > 0, "--horizon must be at least 1.")
    out = options.out or next_free(Path("runs") / f"policies-{options.env}")
    require_free(out)

    from ris_lightning.envs.ppo import origin_of, train_snapshots  # torch is slow to load

    env_id = ROBOT_IDS[options.env]
    policies = train_snapshots(env_id, updates, options.seed)
    for update, policy in policies.items():
        save_policy(
            policy, snapshot_path(out, options.env, update), origin_of(env_id, update, options.seed)
        )
    rows = []
    for update, policy in policies.items():
        preset = paper if update == paper.target_update else usual
        horizon = options.horizon or preset.horizon
        episodes = preset.truth_episodes if options.episodes is None else options.episodes
        rows.append([str(snapshot_path(out, options.env, update))])
        if episodes:
            # A rough value stays out of the cache, where it would pass for the preset's own.
            folders = [out, cache_folder()] if episodes >= preset.truth_episodes else [out]
            truth = measure_value(
                gym_simulator(env_id), policy, horizon, 1.0, episodes, options.workers, *folders
            )
            rows[-1] += [
                str(horizon),
                str(episodes),
                number(truth.value),
                number(truth.standard_error, 2),
            ]
    print(table_text(["policy", "horizon", "episodes", "value", "standard error"], rows))
    print(f"\nTo use two of them: ris train --env {options.env} --behavior FILE --target FILE")
