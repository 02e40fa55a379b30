"""Stopping a fit between two steps, so that it resumes exactly."""

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer


@contextmanager
def stopping_between_steps() -> Iterator[list[int]]:
    """Turn Ctrl-C into the SIGTERM that Lightning holds until a step ends.

    A run then resumes exactly. The list that is yielded notes each Ctrl-C.
    """
    received = list[int]()
    usual = signal.getsignal(signal.SIGTERM)

    def interrupt(number: int, _: object) -> None:
        received.append(number)
        if len(received) > 1 or signal.getsignal(signal.SIGTERM) is usual:
            raise KeyboardInterrupt
        signal.raise_signal(signal.SIGTERM)

    with ExitStack() as stack:
        is_main = threading.current_thread() is threading.main_thread()
        if is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            stack.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, interrupt))
        yield received


class StopTogether(Callback):
    """Holds SIGTERM back from Lightning until all processes agree on the step.

    Otherwise one would wait to save a checkpoint, and another for its next gradients.
    """

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.is_asked = False
        self.lightnings_handler: Any = signal.signal(signal.SIGTERM, self._note)

    def _note(self, *_: Any) -> None:
        self.is_asked = True

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if trainer.strategy.reduce_boolean_decision(self.is_asked, all=False):
            self.lightnings_handler(signal.SIGTERM, None)
