"""Rerun every study and benchmark whose saved table came from other code than this.

Each table is saved as it ends, and a study keeps its trials, so the same command carries on.
"""

import argparse
import hashlib
import os
import shlex
import subprocess
import sys
import time
from importlib.util import find_spec
from pathlib import Path

from ris_lightning.files import write_text
from ris_lightning.progress import notice
from ris_lightning.reporting.terminal import table_text
from studies.published import RUNS, Run

ROOT = Path(__file__).parents[3]
SOURCES = ("ris_lightning/**/*.py", "configs/*.yaml", "checkpoints/**/*.*", "constraints.txt")
# These only say what to run, and a table's heading names its commands anyway.
NOT_MEASURED = ("scripts/studies/published.py", "scripts/studies/commands/all.py")


def code_digest(folder: str) -> str:
    """It changes with any file that could move the figures of this folder of `scripts`."""
    patterns = *SOURCES, f"scripts/{folder}/**/*.py"
    digest = hashlib.sha256()
    for path in sorted(path for pattern in patterns for path in ROOT.glob(pattern)):
        if (name := path.relative_to(ROOT).as_posix()) not in NOT_MEASURED:
            digest.update(name.encode() + path.read_bytes())
    return digest.hexdigest()[:12]


class Rerun:
    """One run, on the code as it is now."""

    def __init__(self, run: Run, code: str, options: argparse.Namespace) -> None:
        self.run = run
        self.code = code
        self.table: Path = options.tables / f"{run.name}.txt"
        self.heading = "".join(f"# {line}\n" for line in (*run.commands, f"code {self.code}"))
        self.work: Path = options.out / self.code / run.name
        self.inputs = {"DATA": options.data, "SCOPE_PYTHON": options.scope_python}

    def is_current(self) -> bool:
        return self.table.is_file() and self.table.read_text("utf-8").startswith(self.heading)

    def lacks(self) -> list[str]:
        lacking = [module for module in self.run.modules if find_spec(module) is None]
        for word in shlex.split(" ".join(self.run.commands)):
            place = word.partition("/")[0]
            if place not in self.inputs:
                continue
            if self.inputs[place] is None:
                lacking.append("--" + place.lower().replace("_", "-"))
            elif not Path(self._filled(word)).exists():
                lacking.append(self._filled(word))
        return list(dict.fromkeys(lacking))

    def state(self) -> str:
        if self.is_current():
            return "current"
        return f"needs {', '.join(lacking)}" if (lacking := self.lacks()) else "to be run"

    def measure(self) -> bool:
        """The last command prints the table. Those before it prepare its inputs, once."""
        *preparations, last = self.run.commands
        for number, command in enumerate(preparations):
            record = self.work / f"prepared-{number}.txt"
            if not record.exists() and not self._save(command, record, ""):
                return False
        return self._save(last, self.table, self.heading + "\n")

    def _filled(self, word: str) -> str:
        place, _, rest = word.partition("/")
        folder = {**self.inputs, "WORK": self.work}.get(place)
        return word if folder is None else str(folder / rest)

    def _save(self, command: str, path: Path, heading: str) -> bool:
        script, *arguments = map(self._filled, shlex.split(command))
        done = subprocess.run(
            [sys.executable, ROOT / "scripts" / script, *arguments],
            stdout=subprocess.PIPE,
            encoding="utf-8",
            env=os.environ | {"PYTHONIOENCODING": "utf-8"},
        )
        print(done.stdout, flush=True)
        if code_digest(self.run.folder) != self.code:
            raise SystemExit("The code changed while the study ran, so its table is not saved.")
        if done.returncode == 0:
            write_text(path, heading + done.stdout)
        elif done.stdout:  # the rest of its trials, which must not pass for the whole table
            write_text(self.work.with_suffix(".failed.txt"), heading + done.stdout)
        return done.returncode == 0


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("study.py all", description=__doc__)
    add = parser.add_argument
    add("--list", action="store_true", help="only say which tables are current")
    add("--only", nargs="+", choices=[run.name for run in RUNS], metavar="NAME", help="of --list")
    add("--data", type=Path, help="the folder of public data: see docs/results.md")
    add("--scope-python", type=Path, help="the Python of an environment with scope-rl==0.2.1")
    add("--tables", type=Path, default=ROOT / "docs/results/studies", help="holds the tables")
    add("--out", type=Path, default=Path("runs/all"), help="holds the trials")
    return parser


def main(arguments: list[str]) -> int:
    options = parser().parse_args(arguments)
    chosen = [run for run in RUNS if not options.only or run.name in options.only]
    codes = {folder: code_digest(folder) for folder in {run.folder for run in chosen}}
    reruns = {run.name: Rerun(run, codes[run.folder], options) for run in chosen}
    failed = {}
    for name, rerun in reruns.items():
        if not (options.list or rerun.is_current() or rerun.lacks()):
            notice(f"Running {name} ...")
            start = time.monotonic()
            if not rerun.measure():
                failed[name] = "failed"
            notice(f"{name} took {(time.monotonic() - start) / 60:.1f} minutes.")
    states = {name: rerun.state() for name, rerun in reruns.items()} | failed
    print(table_text(["table", "state"], states.items(), 2))
    return int(not options.list and set(states.values()) != {"current"})
