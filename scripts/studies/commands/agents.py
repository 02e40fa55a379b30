"""Value published agents from one another's logs, and run them to find the truth."""

from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from time import process_time
from typing import NamedTuple

from ris_lightning import compare, load_policy
from ris_lightning.arrays import derive_seed
from ris_lightning.envs.tasks import make_task
from ris_lightning.envs.truth import true_value
from ris_lightning.experiments.runner import Result
from ris_lightning.policies.base import Policy
from ris_lightning.reporting.numbers import percent, with_interval
from ris_lightning.reporting.terminal import table_text
from studies.options import plan_of, study_parser
from studies.reports import kept, model_figure
from studies.trials import print_tables, run_jobs

TRUTH_EPISODES = 300
LOG_HEADER = "log", "logger", "episodes", "steps", "mean return", "seconds to compare"
TARGET_HEADER = (
    "log", "target", "recommended", "truth", "estimate", "held", "decision", "verdict",
    "steps astray",
)  # fmt: skip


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


def trial(folder: Path, trust: bool, name: str, seed: int) -> Result:
    contest = CONTESTS[name]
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
    if found.failed:
        raise RuntimeError(f"{name}: some targets were refused: {found.failed}")
    truths = {
        target: asdict(true_value(task.simulator, policy, contest.horizon, episodes=TRUTH_EPISODES))
        for target, policy in targets.items()
    }
    reports = {target: kept(found.targets[target]) for target in targets}
    return {"contest": name, "reports": reports, "truths": truths, "seconds": seconds}


def log_row(result: Result) -> list[str]:
    report = next(iter(result["reports"].values()))
    return [
        result["contest"],
        str(CONTESTS[result["contest"]].logger),
        *(f"{report[key]:,}" for key in ("episodes", "steps")),
        f"{report['logged_return']:.1f}",
        f"{result['seconds']:.0f}",
    ]


def target_row(result: Result, target: str) -> list[str]:
    report = result["reports"][target]
    truth = result["truths"][target]
    best = report["recommended"]
    return [
        result["contest"],
        target,
        f"{best['weights']} {best['estimator']}",
        f"{truth['value']:.1f} ± {truth['standard_error']:.1f}",
        with_interval(best),
        "yes" if best["low"] <= truth["value"] <= best["high"] else "no",
        report["decision"],
        report["verdict"],
        percent(model_figure(report, "strayed_share")),
    ]


def text(results: list[Result]) -> str:
    logs = table_text(LOG_HEADER, map(log_row, results), 2)
    rows = [target_row(result, target) for result in results for target in result["reports"]]
    return f"{logs}\n\n{table_text(TARGET_HEADER, rows, 3)}"


def main(arguments: list[str]) -> int:
    parser = study_parser("agents", __doc__, trials=1)
    parser.add_argument("folder", type=Path, help="a copy of DLR-RM/rl-trained-agents")
    parser.add_argument("--trust", action="store_true", help="open the agents' pickled statistics")
    parser.add_argument("--only", nargs="+", choices=CONTESTS, default=list(CONTESTS))
    options = parser.parse_args(arguments)
    plan = plan_of(options, "agents")
    jobs = [
        partial(trial, options.folder, options.trust, name, derive_seed(plan.seed, number))
        for number in range(plan.trials)
        for name in options.only
    ]
    settings = {"experiment": "agents", "only": options.only}
    return print_tables(run_jobs(jobs, plan, settings, "Valuing agents"), text)
