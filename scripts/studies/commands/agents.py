"""Value published agents from one another's logs, and run them to find the truth."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from time import process_time
from typing import Any, NamedTuple

from ris_lightning import compare, load_policy
from ris_lightning.envs.tasks import make_task
from ris_lightning.envs.truth import true_value
from ris_lightning.experiments.runner import run_trials
from ris_lightning.policies.base import Policy
from ris_lightning.reporting.numbers import with_interval
from ris_lightning.reporting.terminal import table_text
from studies.options import plan_of, study_parser

TRUTH_EPISODES = 300


class Agent(NamedTuple):
    algorithm: str
    epsilon: float | None = None

    def __str__(self) -> str:
        return self.algorithm + ("" if self.epsilon is None else f", epsilon {self.epsilon:g}")


class Contest(NamedTuple):
    env: str
    trained_on: str  # the same environment, as it was numbered when the agents were published
    horizon: int
    episodes: int
    logger: Agent
    targets: list[Agent]


PPO, A2C = Agent("ppo"), Agent("a2c")
CONTESTS = {
    "MountainCar": Contest(
        "MountainCar-v0", "MountainCar-v0", 200, 140, Agent("dqn", 0.1), [PPO, A2C, Agent("dqn", 0)]
    ),
    "Acrobot": Contest(
        "Acrobot-v1", "Acrobot-v1", 500, 200, Agent("dqn", 0.2), [PPO, A2C, Agent("qrdqn", 0)]
    ),
    "LunarLander": Contest(
        "LunarLander-v3", "LunarLander-v2", 250, 80, A2C, [PPO, Agent("trpo"), Agent("dqn", 0.05)]
    ),
    "Hopper": Contest(
        "Hopper-v4", "Hopper-v3", 200, 300, Agent("sac"), [PPO, Agent("tqc"), Agent("sac", 0)]
    ),
}


def opened(folder: Path, trust: bool, env: str, agent: Agent) -> Policy:
    home = folder / agent.algorithm / f"{env}_1"
    stats = home / env / "vecnormalize.pkl"
    return load_policy(
        home / f"{env}.zip",
        stats=stats if stats.exists() else None,
        epsilon=agent.epsilon,
        trust=trust,
    )


def trial(folder: Path, trust: bool, contest: Contest, seed: int) -> dict[str, Any]:
    policy_of = partial(opened, folder, trust, contest.trained_on)
    logger = policy_of(contest.logger)
    task = make_task(contest.env, logger, logger, contest.horizon)
    log = replace(task.collect(contest.episodes, seed), target_logp=None)
    targets = {
        str(agent): task.simulator.admit(policy_of(agent), "target") for agent in contest.targets
    }
    began = process_time()
    found = compare(log, targets, task.behavior, seed=seed, horizon=contest.horizon)
    seconds = process_time() - began
    rows = []
    for name, report in found.targets.items():
        truth = true_value(task.simulator, targets[name], contest.horizon, episodes=TRUTH_EPISODES)
        held = report.recommended.low <= truth.value <= report.recommended.high
        rows.append([
            name,
            f"{report.logged_return:.1f}",
            f"{truth.value:.1f} ± {truth.standard_error:.1f}",
            with_interval(vars(report.recommended)),
            "yes" if held else "no",
            report.decision,
            report.verdict,
        ])  # fmt: skip
    return {"rows": rows, "steps": log.steps, "seconds": seconds, "failed": found.failed}


def main(arguments: list[str]) -> int:
    parser = study_parser("agents", __doc__, trials=1)
    parser.add_argument("folder", type=Path, help="a copy of DLR-RM/rl-trained-agents")
    parser.add_argument("--trust", action="store_true", help="open the agents' pickled statistics")
    parser.add_argument("--only", nargs="+", choices=CONTESTS, default=list(CONTESTS))
    options = parser.parse_args(arguments)
    rows = []
    for name in options.only:
        job = partial(trial, options.folder, options.trust, CONTESTS[name])
        label = f"agents-{name}"
        results = run_trials(job, plan_of(options, label), {"experiment": label}, label)
        if results.failed:
            return 1
        for found in results.finished.values():
            log = f"{name}, {found['steps']:,} steps of {CONTESTS[name].logger}"
            rows += [[log, *row, f"{found['seconds']:.0f}"] for row in found["rows"]]
            rows += [[log, target, f"failed: {why}"] for target, why in found["failed"].items()]
    header = ["log", "target", "logged", "truth", "estimate", "held", "decision", "verdict"]
    print(table_text([*header, "seconds for all"], rows, 2))
    return 0
