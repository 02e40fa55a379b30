"""What goes to the loggers, and to TensorBoard in particular."""

import threading
from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from ris_lightning.training.overview import LAYOUT, overview_of

Row = Mapping[str, float]
LARGEST = 3e38  # TensorBoard stores float32


def board_logger(folder: Any) -> TensorBoardLogger:
    # The placeholder metric would keep the real ones out of the HParams tab.
    return TensorBoardLogger(folder, name="", version="", default_hp_metric=False)


@contextmanager
def naming_event_files(folder: Path) -> Iterator[None]:
    """On a full disk, TensorBoard's thread prints a traceback, and its error names no file."""
    usual = threading.excepthook
    threading.excepthook = lambda failure: isinstance(failure.exc_value, OSError) or usual(failure)
    try:
        yield
    except OSError as error:
        if error.errno and not error.filename:
            error.filename = str(folder / "events.out.tfevents.*")
        raise
    finally:
        threading.excepthook = usual


def storable(row: Row) -> dict[str, float]:
    return {tag: float(np.clip(value, -LARGEST, LARGEST)) for tag, value in row.items()}


def _boards(trainer: Trainer) -> list[TensorBoardLogger]:
    loggers = trainer.loggers if trainer.is_global_zero else []
    return [logger for logger in loggers if isinstance(logger, TensorBoardLogger)]


def start(trainer: Trainer) -> None:
    for board in _boards(trainer):
        board.experiment.add_custom_scalars(LAYOUT)


def add_row(trainer: Trainer, row: Row, step: int, logged_already: Container[str] = ()) -> None:
    """`self.log` has no step 0, and would write a row only every `log_every_n_steps`."""
    own = {tag: value for tag, value in row.items() if tag not in logged_already}
    for logger in trainer.loggers:
        overview = overview_of(row) if isinstance(logger, TensorBoardLogger) else {}
        logger.log_metrics(storable(own | overview), step)


def _final_metrics(stops: Mapping[str, Row]) -> dict[str, float]:
    tags = ("step", "nll/val", "ris/estimate", "ris/mse")
    return storable({
        f"stop_{rule}/{tag.replace('ris/', '').replace('nll/val', 'val_nll')}": row[tag]
        for rule, row in stops.items()
        for tag in tags
        if tag in row
    })  # fmt: skip


def add_summary(
    trainer: Trainer, module: LightningModule, trace: Sequence[Row], stops: Mapping[str, Row]
) -> None:
    """The HParams tab, and the figure of error against validation NLL."""
    shape = module.get_submodule("head").shape
    settings = {k: v for k, v in module.hparams.items() if v is not None and k[0] != "_"}
    settings |= {"head": shape.kind, "hidden_layers": len(shape.hidden)}  # type: ignore[union-attr, arg-type]
    for logger in trainer.loggers:
        if not isinstance(logger, TensorBoardLogger):
            logger.log_hyperparams(settings)
    for board in _boards(trainer):
        from ris_lightning.training.error_figure import error_against_nll  # matplotlib is slow

        board.log_hyperparams(settings, _final_metrics(stops), trainer.global_step)
        if "ris/mse" in trace[0]:
            figure = error_against_nll(trace, stops)
            board.experiment.add_figure("mse_against_val_nll", figure, trainer.global_step, False)
