"""Connecting to a Dask scheduler."""

import asyncio
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from ris_lightning.errors import InputError, first_line
from ris_lightning.progress import notice

CONNECT_SECONDS = 5


async def _greet(address: str) -> None:
    """Dask's own timeout leaves out the handshake, so it waits for ever on a dashboard's port."""
    from distributed import Security
    from distributed.comm import connect

    connection = await connect(address, **Security().get_connection_args("client"))
    await connection.close()


def _require_an_answer(address: str) -> None:
    """On a thread of its own, since the caller's may already run a loop, as a notebook's does."""
    with ThreadPoolExecutor(1) as pool:
        pool.submit(asyncio.run, asyncio.wait_for(_greet(address), CONNECT_SECONDS)).result()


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
        _require_an_answer(address)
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
