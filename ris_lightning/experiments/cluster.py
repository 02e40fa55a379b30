"""Trials on a Dask cluster. Inputs and results travel over Dask, so no file system is shared."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from ris_lightning.errors import InputError, first_line
from ris_lightning.progress import notice

CONNECT_SECONDS = 5


class Outcome(NamedTuple):
    number: int
    result: dict[str, Any] | None
    error: str | None


async def _greet(address: str) -> None:
    """Dask's own timeout leaves out the handshake, so it waits for ever on a dashboard's port."""
    from distributed import Security
    from distributed.comm import connect

    connection = await connect(address, **Security().get_connection_args("client"))
    await connection.close()


@contextmanager
def connected(address: str | None) -> Iterator[Any]:
    """A Dask client, or None without an address."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(
            "--scheduler needs Dask. Install ris_lightning's [cluster] extra."
        ) from error
    try:
        asyncio.run(asyncio.wait_for(_greet(address), CONNECT_SECONDS))
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, MemoryError) as error:  # another protocol can ask for any size
        raise InputError(
            f"No Dask scheduler answered at {address}: {first_line(error)}. "
            "Start one with `dask scheduler`, and give the address that it prints."
        ) from error
    with client:
        if not client.nthreads():
            notice(f"The scheduler has no workers yet. Waiting for `dask worker {address}`.")
        yield client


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
