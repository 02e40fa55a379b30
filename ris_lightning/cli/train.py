"""Fit a behavior policy, trace the RIS estimate as it learns, and recommend an estimate."""

import json
import re
import shlex
import shutil
from itertools import takewhile
from pathlib import Path

from ris_lightning.cli.lightning_cli import ExperimentCLI
from ris_lightning.cli.train_help import EPILOG, ShortHelp
from ris_lightning.errors import InputError
from ris_lightning.experiments.training_run import check_checkpoint, train_in
from ris_lightning.files import next_free, require_free
from ris_lightning.reporting.terminal import training_text, watching_text


def command_line(arguments: list[str]) -> ExperimentCLI:
    if logs := list(takewhile(lambda word: word == "-" or not word.startswith("-"), arguments)):
        given = json.dumps(logs) if len(logs) > 1 else logs[0]
        arguments = [f"--log={given}", *arguments[len(logs) :]]
    usage = "ris train (--env NAME | LOG) [options]"
    return ExperimentCLI(
        arguments, prog="ris train", usage=usage, description=__doc__, epilog=EPILOG,
        formatter_class=ShortHelp,
    )  # fmt: skip


def run(arguments: list[str]) -> None:
    cli = command_line(arguments)
    config = cli.config
    first_log = config.log[0] if isinstance(config.log, list) else config.log
    name = config.env or re.sub(r"[*?]|^-$", "", Path(first_log).stem) or "log"
    # Absolute, since Lightning takes any path that starts with "http" for a URL.
    checkpoint = Path(config.ckpt_path).absolute() if config.ckpt_path else None
    if checkpoint:
        check_checkpoint(checkpoint)
    # A run that was cut short carries on in its own folder. A finished one is never overwritten.
    home = checkpoint.parent.parent if checkpoint else None
    if home and ((home / "report.json").exists() or not (home / "config.yaml").exists()):
        home = None
    out = (
        Path(config.out)
        if config.out
        else home
        or next_free(Path(config.trainer.default_root_dir or "runs") / re.sub("[/:]", "-", name))
    )
    if home is None or out.resolve() != home.resolve():
        require_free(out)
    new = not out.exists()
    trainer_settings = dict(vars(cli.config_init.trainer))
    try:
        report = train_in(
            out, cli.model, cli.datamodule, cli.config_init.ris, trainer_settings, cli.settings(),
            checkpoint, name,
        )  # fmt: skip
    except InputError:
        if new and not (out / "config.yaml").exists():  # nothing was trained: leave --out free
            shutil.rmtree(out, ignore_errors=True)
        raise
    except KeyboardInterrupt:
        last = out / "checkpoints" / "last.ckpt"
        if not last.is_file():
            raise
        needs_trust = config.trust or config.model.body is not None
        resume = shlex.join(["ris", "train", "--ckpt_path", str(last), *["--trust"] * needs_trust])
        raise KeyboardInterrupt(f"To carry on:\n  {resume}") from None
    print(training_text(report))
    watching = f" {watching_text(out)}" if any(out.glob("events.*")) else ""
    print(f"\nThe run is in {out}.{watching}")
