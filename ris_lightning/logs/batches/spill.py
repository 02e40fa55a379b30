"""A folder for the rows that must be parsed or brought together before they can be read."""

import io
import os
import shutil
import signal
import tempfile
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType

import polars as pl

from ris_lightning.errors import InputError

LARGE_TEMPORARY_FILES = "/var/tmp"  # /tmp is often held in memory
MORE_ROOM = "Free some space, or set TMPDIR to a folder that has room for the whole log."
SHARED_FOLDER = "Set TMPDIR to a folder that every worker can read and write at the same path."


def _interrupt(_signal: int, _frame: FrameType | None) -> None:
    raise KeyboardInterrupt


@contextmanager
def _interruptible() -> Iterator[None]:
    """A SIGTERM, as from a batch system, would otherwise end the program with no clean-up."""
    is_ours = threading.current_thread() is threading.main_thread()
    is_ours = is_ours and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    if is_ours:
        signal.signal(signal.SIGTERM, _interrupt)
    try:
        yield
    finally:
        if is_ours:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


@contextmanager
def spill_folder() -> Iterator[Path]:
    parent = os.environ.get("TMPDIR")
    if not parent and tempfile.gettempdir() == "/tmp" and os.access(LARGE_TEMPORARY_FILES, os.W_OK):
        parent = LARGE_TEMPORARY_FILES
    with _interruptible():
        try:
            folder = Path(tempfile.mkdtemp(prefix="ris-", dir=parent or None)).absolute()
        except OSError as error:
            raise InputError(
                f"No folder can be made in {parent}: {error.strerror}. {MORE_ROOM}"
            ) from error
        try:
            yield folder
        finally:
            for _ in range(3):  # a cluster's worker may still be writing
                shutil.rmtree(folder, ignore_errors=True)


def detached(frame: pl.DataFrame) -> pl.DataFrame:
    """A copy. Long text is a view, which would keep all that was read with it in memory."""
    return pl.DataFrame.deserialize(frame.serialize())


def write_spilled(frame: pl.DataFrame, path: Path) -> None:
    """A task that is run again replaces its files whole."""
    held = io.BytesIO()
    frame.write_ipc(held, compression="lz4")
    scratch = path.with_name(uuid.uuid4().hex)
    try:
        scratch.write_bytes(held.getbuffer())
        scratch.replace(path)
    except OSError as error:
        raise InputError(
            f"The log's rows cannot be spilled to {path.parent}: {error.strerror}. {MORE_ROOM}"
        ) from error


def read_spilled(path: Path) -> pl.DataFrame:
    return pl.read_ipc(path.read_bytes())
