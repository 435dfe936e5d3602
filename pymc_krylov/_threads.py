"""Threads that are safe to fork and never oversubscribe the cores.

Compiled kernels are serial and release the GIL; `parallel_map` runs them in threads that live for
one call. Numba's own thread pool is avoided, since forked chains die if the parent has used it.
"""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_local = threading.local()


def thread_count() -> int:
    """The threads that the calling thread may use."""
    if (limit := getattr(_local, "limit", None)) is not None:
        return limit
    if setting := os.environ.get("PYMC_KRYLOV_THREADS"):
        return max(1, int(setting))
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  SciPy has a BLAS of its own, which must be loaded to be found.

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def limit_threads(count: int) -> Iterator[None]:
    """Limit this package and BLAS to `count` threads; a lower limit on BLAS stays."""
    previous = getattr(_local, "limit", None)
    _local.limit = count
    try:
        with _blas().limit(limits=min([count] + [library.num_threads for library in _blas().lib_controllers])):
            yield
    finally:
        _local.limit = previous


def cholesky_threads(order: int) -> AbstractContextManager[None]:
    """OpenBLAS's threaded factorisation crashes the process on a large matrix: on two threads, from order 24,000 or less."""
    return limit_threads(1) if order > 15_000 else nullcontext()


def _become_worker() -> None:
    _local.limit = 1


def parallel_map(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`function` of each item, in order. Work inside `function` is single-threaded."""
    items = list(items)
    workers = min(thread_count(), len(items))
    if workers <= 1:
        return [function(item) for item in items]
    with _blas().limit(limits=1), ThreadPoolExecutor(workers, initializer=_become_worker) as pool:
        return list(pool.map(function, items))


def slices(size: int, width: int) -> list[slice]:
    """Consecutive slices of at most `width` that cover `range(size)`."""
    width = max(1, width)
    return [slice(start, min(start + width, size)) for start in range(0, size, width)]
