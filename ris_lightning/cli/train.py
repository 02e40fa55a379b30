"""Fit a behavior policy, trace the RIS estimate as it learns, and recommend an estimate."""

import shutil
from contextlib import nullcontext
from pathlib import Path

from ris_lightning.cli import flags
from ris_lightning.cli.lightning_cli import ExperimentCLI, with_log_flag
from ris_lightning.cli.train_help import EPILOG, USAGE, ShortHelp
from ris_lightning.errors import InputError, require
from ris_lightning.evaluation.sizing import require_room_to_train
from ris_lightning.experiments import applying
from ris_lightning.experiments.tables import write_table
from ris_lightning.experiments.training_run import (
    check_checkpoint,
    is_unfinished,
    train_in,
    trainer_for,
)
from ris_lightning.files import next_free, require_free, write_json
from ris_lightning.logs.layout import Layout
from ris_lightning.logs.unread import UnreadLog
from ris_lightning.memory import Budget
from ris_lightning.progress import hushed
from ris_lightning.reporting.numbers import number
from ris_lightning.reporting.terminal import clone_text, table_text, training_text, watching_text

SUBCOMMANDS = ("fit", "validate", "test", "predict")
METRICS_FORMAT = 1


def _subcommand(arguments: list[str]) -> tuple[str, list[str]]:
    """A log may have a subcommand's name."""
    first, *rest = arguments or [""]
    has_data = any(word.startswith(("--ckpt_path", "--env", "--log")) for word in rest)
    if first in SUBCOMMANDS and (has_data or not Path(first).exists()):
        return first, rest
    return "fit", arguments


def run(arguments: list[str]) -> None:
    # It is no setting of the run, so LightningCLI never sees it.
    memory = flags.Parser("train", None, add_help=False)
    memory.add_argument("--max-memory")
    given, arguments = memory.parse_known_args(arguments)
    budget = Budget.of(given.max_memory)
    command, arguments = _subcommand(arguments)
    cli = ExperimentCLI(
        with_log_flag(arguments), command, prog="ris train", usage=USAGE, description=__doc__,
        epilog=EPILOG, formatter_class=ShortHelp,
    )  # fmt: skip
    # Absolute, since Lightning takes any path that starts with "http" for a URL.
    checkpoint = Path(cli.config.ckpt_path).absolute() if cli.config.ckpt_path else None
    if checkpoint:
        check_checkpoint(checkpoint, resumes=command == "fit")
    if cli.config.log:
        _require_room(cli, budget, may_evaluate=command == "fit")
    if command == "fit":
        _fit(cli, checkpoint)
    else:
        assert checkpoint is not None
        _apply(command, cli, checkpoint)


def _require_room(cli: ExperimentCLI, budget: Budget, may_evaluate: bool) -> None:
    """Judged from the log's first rows, so that a refusal comes at once."""
    config = cli.config
    log = UnreadLog(config.log, Layout(**{name: config[name] for name in flags.LOG_OPTIONS}))
    log.require_readable(budget)
    if (shape := log.shape_beyond(budget)) is not None:
        has_target = may_evaluate and bool(config.target or log.holds_a_target)
        require_room_to_train(shape, config.model.history, has_target, budget)


def _new_folder(cli: ExperimentCLI) -> Path:
    root = Path(cli.config.trainer.default_root_dir or "runs")
    return next_free(root / cli.folder_name)


def _fit(cli: ExperimentCLI, checkpoint: Path | None) -> None:
    config = cli.config
    # A run that was cut short carries on in its own folder. A finished one is never overwritten.
    home = None
    if checkpoint and is_unfinished(checkpoint.parent.parent):
        home = checkpoint.parent.parent
    out = Path(config.out) if config.out else home or _new_folder(cli)
    settings = cli.settings()
    trainer = trainer_for(out, cli.config_init.ris, vars(cli.config_init.trainer), settings)
    require(
        trainer.world_size == 1 or config.log != "-",
        "Each device reads the log itself, so it cannot come from standard input.",
    )
    if trainer.is_global_zero and (home is None or out.resolve() != home.resolve()):
        require_free(out)
    is_ours = trainer.is_global_zero and not out.exists()
    try:
        with nullcontext() if trainer.is_global_zero else hushed():
            results = train_in(
                out, trainer, cli.model, cli.datamodule, settings, checkpoint, cli.data_name
            )
    except InputError:
        if is_ours and not (out / "config.yaml").exists():  # nothing was trained: leave --out free
            shutil.rmtree(out, ignore_errors=True)
        raise
    except KeyboardInterrupt:
        last = out / "checkpoints" / "last.ckpt"
        if not (last.is_file() and trainer.is_global_zero):
            raise
        resume = ["--ckpt_path", str(last)]
        if config.trust or config.model.body is not None:
            resume.append("--trust")
        raise KeyboardInterrupt(f"To carry on:\n  {flags.command_text('train', resume)}") from None
    if results is None:
        return
    if results.report is not None:
        print(training_text(results.report), end="\n\n")
    print(clone_text(results.clone, has_target=results.report is not None))
    watching = f" {watching_text(out)}" if any(out.glob("events.*")) else ""
    print(f"\nThe run is in {out}.{watching}")


def _apply(command: str, cli: ExperimentCLI, checkpoint: Path) -> None:
    out = Path(cli.config.out) if cli.config.out else None
    if out is not None:
        require_free(out)
    given = cli.model, cli.datamodule, checkpoint, vars(cli.config_init.trainer)
    if command == "predict":
        table = applying.predictions(*given)
        path = (out or _new_folder(cli)) / "predictions.csv"
        write_table(table, path)
        print(f"The likeliest action at each of {len(table):,} steps is in {path}.")
        return
    metrics = applying.metrics(command, *given)
    print(table_text(["metric", "value"], [[tag, number(v)] for tag, v in metrics.items()]))
    if out is not None:
        write_json(out / "metrics.json", {"format": METRICS_FORMAT, **metrics})
