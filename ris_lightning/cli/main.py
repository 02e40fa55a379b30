"""The entry point. A command's libraries load only when it runs."""

import importlib
import io
import os
import sys
from collections.abc import Sequence

from ris_lightning.errors import InputError, suggest
from ris_lightning.progress import notice
from ris_lightning.threads import start_with_one_thread

COMMANDS = {
    "evaluate": "estimate a policy's value from a log, and say whether it is better",
    "compare": "rank several policies on one log",
    "train": "fit a behavior policy with Lightning, and trace the RIS estimate",
    "collect": "run a behavior policy, and write a log that evaluate reads",
    "sweep": "compare architectures over many trials",
    "reproduce": "redraw the paper's non-neural figures",
    "policies": "train PPO snapshots, and measure their true values",
}
HELP = "\n".join([
    "usage: ris COMMAND [options]",
    "",
    "Off-policy evaluation by regression importance sampling.",
    "",
    *(f"  {name:<11}{job}" for name, job in COMMANDS.items()),
    "",
    "`ris COMMAND --help` lists a command's options, and `ris --version` gives the release.",
])  # fmt: skip


def _joined(arguments: list[str]) -> list[str]:
    """argparse would take a value such as -1,1 for a flag."""
    joined: list[str] = []
    for word in arguments:
        if joined and joined[-1] == "--return-range":
            word = f"{joined.pop()}={word}"
        joined.append(word)
    return joined


def main(argv: Sequence[str] | None = None) -> int:
    command, *arguments = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    if command in ("-h", "--help"):
        print(HELP)
        return 0
    if command == "--version":
        from importlib.metadata import version

        print(version("ris-lightning"))
        return 0
    start_with_one_thread()
    if isinstance(sys.stdout, io.TextIOWrapper):  # on Windows, a pipe cannot take every label
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        if command not in COMMANDS:
            raise InputError(
                f"There is no command {command!r}.{suggest(command, COMMANDS)} See `ris --help`."
            )
        return int(
            importlib.import_module(f"ris_lightning.cli.{command}").run(_joined(arguments)) or 0
        )
    except InputError as error:
        notice(f"ris: error: {error}")
    except BrokenPipeError:  # as under `| head`; Python would complain again when it flushes
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        notice(f"ris: error: {error.filename or command}: {error.strerror or error}")
    except MemoryError:
        notice(
            f"ris: error: {command} ran out of memory. For a log, a lower --max-memory may help."
        )
    except KeyboardInterrupt as interruption:
        notice(f"Interrupted. {interruption}".strip())
        return 130
    return 2
