"""Flags that several commands share."""

import argparse
import shlex
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NoReturn

from ris_lightning.errors import InputError

COLUMN_FLAGS = {
    "episode": "labels each row's episode; A,B for several",
    "step": "orders the steps, as numbers, dates or times; without one, the file's order is used",
    "state": "holds a discrete state; A,B for several",
    "obs": "holds a feature, numeric or text; A,B or a glob for several; usually obs_*",
    "action": "holds the action; A,B or a glob for a vector",
    "reward": "holds the reward",
    "outcome": "holds one value for each episode, earned at its last step; in place of --reward",
    "done": "flags an episode's true end; A,B for several",
    "truncated": "flags an episode that met a time limit",
    "censored": "flags the row at which an episode left the log; a blank reward there is unseen",
    "cluster": "groups episodes that are not independent, such as one user's",
    "weight": "holds each episode's sampling weight, as from a survey or from downsampling",
    "count": "says how many identical episodes each stands for",
    "target_prob": "holds the target's probability, or density, of the logged action",
    "target_logp": "holds its logarithm",
    "behavior_prob": "holds the behavior policy's probability; adds ordinary importance sampling",
    "behavior_logp": "holds its logarithm",
    "target_action": "holds the action that a deterministic target would take",
    "target_probs": "hold each action's probability: a glob, a list column, or LABEL=COLUMN,...",
    "behavior_probs": "hold each action's probability, as for --target-probs",
    "q": "holds a model's value of the action, for dr and wdr",
    "v": "holds that model's value of the state",
}
POLICY_FILES = "a .safetensors file, a Stable-Baselines3 .zip, or a table of states and actions"
VALUE_FLAGS = {
    "target": (str, "FILE", f"the policy to evaluate: {POLICY_FILES}"),
    "behavior": (str, "FILE", "the policy that acts, in any form that --target takes"),
    "target_always": (str, "ACTION", "the target takes this action everywhere"),
    "by": (str, "COLUMN", "also report each segment, as known at the start; A,B for several"),
    "stage": (
        str,
        "ACTION=COL,COL",
        "once for each stage in order: its action, and what became known before it",
    ),
    "metric": (str, "COLUMN", "also value this column, or the ratio A/B; it may be repeated"),
    "target_stats": (str, "FILE", "the target's saved VecNormalize; needs --trust"),
    "behavior_stats": (str, "FILE", "the same for the behavior policy"),
    "target_epsilon": (
        float,
        "E",
        "how often a DQN target acts at random; 0 makes any agent deterministic",
    ),
    "behavior_epsilon": (float, "E", "the same for the behavior policy"),
    "action_type": (str, "TYPE", "discrete or continuous, if the values would mislead"),
    "blank_rewards": (str, "MEANING", "missing or zero: what a blank reward or outcome means"),
    "encoding": (str, "NAME", "the files' encoding, such as cp1251, if the guess is wrong"),
    "return_range": (str, "LOW,HIGH", "bounds that every return is known to keep"),
}
SWITCHES = {
    "one_step": "each row is a whole episode",
    "minimize": "lower returns are better, as with deaths or costs",
    "target_deterministic": "value the target as it takes its likeliest action, not as it samples",
    "trust": "let the files given run code as they load",
}
AGENT_FLAGS = ("target_stats", "behavior_stats", "target_epsilon", "behavior_epsilon", "trust")
LOG_OPTIONS = (*COLUMN_FLAGS, "one_step", "action_type", "blank_rewards", "encoding")
BREAKDOWNS = ("by", "metric")
POLICY_OPTIONS = tuple(
    role + part for role in ("target", "behavior") for part in ("", "_stats", "_epsilon")
)
PRESET_HELP = (
    "hopper, halfcheetah, hopper_paper, halfcheetah_paper, gridworld, singlepath or lds; "
    "or, with --behavior and --target, a Gymnasium id or module:id"
)


class Parser(argparse.ArgumentParser):
    repeated: tuple[str, ...] = ("metric", "stage")  # the flags that may be given many times

    def __init__(self, command: str, description: str | None, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(f"ris {command}", description=description, allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def _optional(parser: argparse.ArgumentParser, kind: Any) -> Any:
    """argparse calls a flag's type. LightningCLI checks values against it, unset ones too."""
    return kind if isinstance(parser, Parser) else kind | None


def _number_or_none(text: str) -> float | None:
    try:
        return None if text.lower() == "none" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor none") from None


def _add(parser: argparse.ArgumentParser, title: str, names: Iterable[str]) -> None:
    group = parser.add_argument_group(title)
    for name in names:
        flag = f"--{name.replace('_', '-')}"
        if name in SWITCHES:
            group.add_argument(flag, action="store_true", help=SWITCHES[name])
            continue
        kind, metavar, job = VALUE_FLAGS.get(name) or (str, "COLUMN", COLUMN_FLAGS[name])
        if name in getattr(parser, "repeated", ()):
            read = _number_or_none if kind is float else kind
            group.add_argument(flag, action="append", type=read, metavar=metavar, help=job)
        else:
            group.add_argument(flag, type=_optional(parser, kind), metavar=metavar, help=job)


def add_log_flags(parser: argparse.ArgumentParser, more_forms: Iterable[str] = ()) -> None:
    """The ones that nearly every log needs."""
    columns = "episode", "one_step", "step", "state", "obs", "action", "reward", "outcome"
    _add(parser, "the log's columns, where they have other names than the flag's", columns)
    forms = "target", *more_forms, "target_action", "target_probs", "target_prob", "target_logp"
    _add(parser, "the target policy, in one of these forms", (*forms, "target_deterministic"))
    _add(parser, "which way is better", ["minimize"])


def add_analysis_flags(parser: argparse.ArgumentParser) -> None:
    """Those that `train` lacks."""
    _add(parser, "a table with one row a person, and columns for each stage", ["stage"])
    _add(parser, "further questions", BREAKDOWNS)


def columns_named(options: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `read_log`."""
    return {name: getattr(options, name) for name in (*LOG_OPTIONS, *BREAKDOWNS, "stage")}


def add_rarer_log_flags(parser: argparse.ArgumentParser) -> None:
    _add(parser, "what a row stands for", ("weight", "count"))
    _add(parser, "how episodes stop", ("done", "truncated", "censored", "blank_rewards"))
    _add(
        parser,
        "more about the log",
        ("cluster", "return_range", "action_type", "encoding", "q", "v"),
    )
    forms = "behavior", "behavior_probs", "behavior_prob", "behavior_logp"
    _add(parser, "the behavior policy, if it is known", forms)
    _add(parser, "Stable-Baselines3 agents", AGENT_FLAGS)


def add_policy_flags(parser: argparse.ArgumentParser) -> None:
    _add(parser, "policies", ("target", "behavior", *AGENT_FLAGS))


def command_text(command: str, arguments: list[str]) -> str:
    return shlex.join(["ris", command, *arguments])


def given_policies(options: argparse.Namespace) -> list[Any]:
    """The target and the behavior policy, or None for each."""
    from ris_lightning.policies.opening import optional_policy

    given = vars(options)
    return [
        optional_policy(
            given[role],
            given[f"{role}_stats"],
            given[f"{role}_epsilon"],
            options.trust,
            given.get(f"{role}_deterministic", False),
        )
        for role in ("target", "behavior")
    ]


def add_task_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--horizon",
        type=_optional(parser, int),
        metavar="N",
        help="the most steps in an episode, if not the environment's own",
    )
    add_noise_flag(parser)
    add_workers_flag(parser)


def add_noise_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--noise",
        type=_optional(parser, float),
        metavar="SD",
        help="for lds, the noise's deviation; 1 if unset",
    )


def add_workers_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--workers", type=_optional(parser, int), metavar="N", help="processes; all cores if unset"
    )


def add_seed_flag(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--seed", type=int, default=0, metavar="S", help="the random seed (default: 0)"
    )


def add_trial_flags(parser: argparse.ArgumentParser, usual_trials: str) -> None:
    parser.add_argument(
        "--trials", type=int, metavar="N", help=f"independent repeats (default: {usual_trials})"
    )
    add_seed_flag(parser)
    parser.add_argument(
        "--out", type=Path, metavar="DIR",
        help="the results' folder (default: one under runs/); the same command again carries on",
    )  # fmt: skip
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")


def whole_numbers(text: str) -> tuple[int, ...]:
    try:
        return tuple(sorted({int(part) for part in text.split(",")}))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a list of whole numbers, such as 1,2"
        ) from None
