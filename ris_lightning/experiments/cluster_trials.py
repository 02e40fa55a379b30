"""Trials on a Dask cluster. Inputs and results travel over Dask, so no file system is shared."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from ris_lightning.errors import first_line


class Outcome(NamedTuple):
    number: int
    result: dict[str, Any] | None
    error: str | None


def cluster_outcomes(
    client: Any, job: Callable[[int], Outcome], numbers: list[int]
) -> Iterator[Outcome]:
    """Dask itself moves the trials of a dead worker to a live one."""
    from distributed import as_completed

    futures = client.map(job, numbers, key="trial", pure=False)
    number_of = {future.key: number for future, number in zip(futures, numbers, strict=True)}
    arrivals = as_completed(futures, loop=client.loop)
    del futures  # a result that has been saved need not be kept, or recomputed, by the cluster
    for future in arrivals:
        number = number_of[future.key]
        try:
            outcome = future.result()
        except Exception as error:  # the trial kills every worker, or the scheduler is gone
            outcome = Outcome(number, None, f"{type(error).__name__}: {first_line(error)}")
        future.release()
        yield outcome
