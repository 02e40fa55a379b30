"""One job on many blocks of a log, on threads or on a cluster. Results come in the blocks' order,
so their sum is the same however many workers there are."""

import os
import pickle
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from ris_lightning.arrays import long_pieces, tolerating_overflow
from ris_lightning.cluster import connected
from ris_lightning.errors import InputError, first_line
from ris_lightning.progress import hushed, progress_bar
from ris_lightning.threads import one_thread

Item = TypeVar("Item")
Result = TypeVar("Result")


def _quietly(job: Callable[[Item], Result], item: Item) -> Result:
    with hushed(), long_pieces(), tolerating_overflow():
        return job(item)


class Workers:
    """Threads. NumPy, Polars and scikit-learn let go of Python's lock while they work."""

    def __init__(self, threads: int = 1) -> None:
        self.threads = threads

    def results(
        self, label: str, job: Callable[[Item], Result], items: Iterable[Item], count: int
    ) -> Iterator[Result]:
        """Only a few items are under way at once, and they are stopped if the caller stops."""
        with progress_bar(label, count) as advance, self._submitter(job) as submit:
            pending: deque[Any] = deque()
            try:
                for item in items:
                    pending.append(submit(item))
                    while len(pending) > self._window():
                        yield self._result(pending[0])
                        pending.popleft()
                        advance(1)
                while pending:
                    yield self._result(pending[0])
                    pending.popleft()
                    advance(1)
            finally:
                for future in pending:
                    future.cancel()

    def require_visible(self, paths: Sequence[Path], remedy: str) -> None:
        """Threads see all that this process does."""

    @contextmanager
    def _submitter(self, job: Callable[[Any], Any]) -> Iterator[Callable[[Any], Any]]:
        with one_thread(), ThreadPoolExecutor(self.threads) as pool:
            yield lambda item: pool.submit(_quietly, job, item)

    def _window(self) -> int:
        return self.threads

    def _result(self, future: Future[Result]) -> Result:
        while not wait([future], timeout=1).done:  # on Windows, an endless wait ignores Ctrl-C
            pass
        return future.result()


def _on_a_worker(job: Callable[[Any], Any], item: bytes) -> bytes:
    with one_thread():
        return pickle.dumps(_quietly(job, pickle.loads(item)))


def _unseen(paths: list[Path]) -> list[Path]:
    return [path for path in paths if not os.access(path, os.R_OK)]


class ClusterWorkers(Workers):
    """Dask runs a dead worker's blocks again on another."""

    def __init__(self, client: Any) -> None:
        super().__init__()
        self.client = client

    def require_visible(self, paths: Sequence[Path], remedy: str) -> None:
        self.client.wait_for_workers(1)
        for worker, unseen in self.client.run(_unseen, list(paths), on_error="ignore").items():
            if unseen:
                raise InputError(f"The worker {worker} cannot read {unseen[0]}. {remedy}")

    @contextmanager
    def _submitter(self, job: Callable[[Any], Any]) -> Iterator[Callable[[Any], Any]]:
        """The job is sent once, as a task, since scattered data dies with its worker. What is
        pickled here is safe from Dask's habit of rebuilding tuples and lists."""
        import cloudpickle

        def packed(value: Any) -> bytes:
            try:
                return bytes(cloudpickle.dumps(value))
            except Exception as error:  # each object has errors of its own
                text = f"A policy or a model cannot be sent to the workers: {first_line(error)}."
                raise InputError(f"{text} Leave out --scheduler.") from error

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            sent = self.client.submit(pickle.loads, packed(job), pure=False)
            yield lambda item: self.client.submit(_on_a_worker, sent, packed(item), pure=False)

    def _window(self) -> int:
        return 2 * max(sum(self.client.nthreads().values()), 1)

    def _result(self, future: Any) -> Any:
        from distributed import KilledWorker

        try:
            return pickle.loads(future.result())
        except KilledWorker as error:
            raise InputError(
                "One block of the log ended several workers in turn. Give each of their threads "
                "more memory, or lower --max-memory."
            ) from error
        except CancelledError as error:
            raise InputError("The scheduler stopped, or dropped the work.") from error


@contextmanager
def workers_at(scheduler: str | None, threads: int) -> Iterator[Workers]:
    """At most so many threads, without a scheduler."""
    with connected(scheduler) as client:
        if client is None:
            yield Workers(min(threads, os.cpu_count() or 1))
        else:
            yield ClusterWorkers(client)
