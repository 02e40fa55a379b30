"""Run one of the studies behind docs/results.md, or all of them."""

import importlib
import sys

from ris_lightning.errors import InputError
from ris_lightning.progress import notice

STUDIES = {
    "all": "every study and benchmark that has not been run on this code",
    "worlds": "coverage on kinds of log that are drawn at random",
    "analysts": "the same with weights, losses, stages, segments and metrics",
    "batches": "the same for logs that are taken in batches",
    "peers": "the error on public benchmarks, beside DoubleML's",
    "nhefs": "the published analyses of quitting smoking",
    "verdicts": "coverage on listed kinds of log",
    "decisions": "lifts, comparisons and rankings",
    "accuracy": "the error on a preset, beside ordinary importance sampling's",
    "coverage": "the intervals on a preset",
    "sparse": "the model of counts on ICU-Sepsis",
    "systems": "learnt dynamics on noisy systems",
    "agents": "learnt dynamics on published agents",
    "horizons": "long horizons in control tasks and small MDPs",
    "battery": "a search for silent faults, by invariances or by features in pairs",
}


def usage() -> str:
    listed = "\n".join(f"  {name:<11}{about}" for name, about in STUDIES.items())
    return f"usage: study.py STUDY [options]\n\n{__doc__} Each has its own --help.\n\n{listed}"


def main(arguments: list[str]) -> int:
    name = next((argument for argument in arguments if argument in STUDIES), None)
    if name is None:
        wants_help = "--help" in arguments or "-h" in arguments
        print(usage(), file=sys.stdout if wants_help else sys.stderr)
        return 0 if wants_help else 2
    place = arguments.index(name)
    arguments = arguments[:place] + arguments[place + 1 :]
    try:
        return importlib.import_module(f"studies.commands.{name}").main(arguments)
    except (InputError, OSError) as error:
        notice(f"study.py: error: {error}")
        return 2


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
