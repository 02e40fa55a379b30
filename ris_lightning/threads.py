"""One thread for our small matrices. More gain little, and on a busy machine they fight."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache
from typing import Any

USER_CHOICES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def _chosen_by_user() -> bool:
    return any(name in os.environ for name in USER_CHOICES)


def start_with_one_thread() -> None:
    """For a command, before it loads NumPy or torch."""
    if not _chosen_by_user():
        os.environ.update(dict.fromkeys(USER_CHOICES, "1"))


@cache
def _pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()  # finding the libraries is slow, so it is done once


@cache
def _openmp_pools() -> Any:
    """Found apart from the others, since scikit-learn brings its own when it is loaded."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="openmp")


def one_openmp_thread() -> AbstractContextManager[Any]:
    return nullcontext() if _chosen_by_user() else _openmp_pools().limit(limits=1)


@contextmanager
def one_thread(torch: Any = None) -> Iterator[None]:
    """For a call from the user's own program, whose settings are put back afterwards."""
    with ExitStack() as stack:
        if not _chosen_by_user():
            stack.enter_context(_pools().limit(limits=1, user_api="blas"))
            if torch is not None:
                stack.callback(torch.set_num_threads, torch.get_num_threads())
                torch.set_num_threads(1)
        yield
