"""Threads that are safe to fork and never oversubscribe the cores.

Compiled kernels are serial and release the GIL; `parallel_map` runs them in threads that live for
one call. Numba's own thread pool is avoided, since forked chains die if the parent has used it.
"""

import contextvars
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import cache
from typing import TypeVar

import joblib
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_THREADED_COST = 1e9
_local = threading.local()
_workers = contextvars.ContextVar("workers", default=1)
#: It heeds the process's affinity and a container's quota.
_CORES = joblib.cpu_count()


def thread_count() -> int:
    """The threads that the calling thread may use."""
    if (limit := getattr(_local, "limit", None)) is not None:
        return limit
    if setting := os.environ.get("PYMC_KRYLOV_THREADS"):
        try:
            return max(1, int(setting))
        except ValueError:
            raise ValueError(f"PYMC_KRYLOV_THREADS must be a whole number, not {setting!r}.") from None
    return _CORES


def side_by_side() -> int:
    """How many threads `parallel_map` is running, this one among them. They share any limit on memory."""
    return _workers.get()


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  SciPy has a BLAS of its own, which must be loaded to be found.

    return ThreadpoolController().select(user_api="blas")


def _take_control(blas: ThreadpoolController) -> None:
    """From version 3.8, threadpoolctl ignores all threads but the first that set a limit on OpenBLAS."""
    for library in blas.lib_controllers:
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread(force=True)


@contextmanager
def limit_blas(count: int) -> Iterator[None]:
    """A BLAS that is within the limit is left alone, so threads that overlap never restore each other's limit.

    Its threads spin for a tenth of a second after each call. So between this package's own kernels it is best kept to one.
    """
    above = [library.filepath for library in _blas().lib_controllers if library.num_threads > count]
    with ExitStack() as stack:
        if above:
            blas = _blas().select(filepath=above)
            _take_control(blas)
            stack.enter_context(blas.limit(limits=count))
            stack.callback(_take_control, blas)
        yield


@contextmanager
def limit_threads(count: int | None = None) -> Iterator[None]:
    """Limit this package and BLAS to `count` threads; by default to `thread_count`, as BLAS knows of no quota."""
    previous = getattr(_local, "limit", None)
    _local.limit = count = count or thread_count()
    try:
        with limit_blas(count):
            yield
    finally:
        _local.limit = previous


def threads_for(cost: float) -> AbstractContextManager[None]:
    """Limit work of this `cost`, in dense flops, to one thread if more would take longer to start than they save."""
    return limit_threads(1 if cost < _THREADED_COST else None)


def parallel_map(function: Callable[[Item], Result], items: Iterable[Item], most: int | None = None) -> list[Result]:
    """`function` of each item, in order and for at `most` so many at once. Work that runs side by side is single-threaded."""
    items = list(items)
    workers = min(thread_count(), len(items), most or len(items))
    if workers <= 1:
        with nullcontext() if getattr(_local, "limit", None) else limit_threads():
            return [function(item) for item in items]
    context = contextvars.copy_context()  # so that the threads add to their caller's counts
    context.run(_workers.set, workers)
    results, waiting = dict[int, Result](), deque(enumerate(items))

    @limit_threads(1)  # MKL and OpenMP have a limit for each thread
    def work() -> None:
        try:
            while (task := _taken(waiting)) is not None:
                results[task[0]] = context.copy().run(function, task[1])
        finally:  # after an error or an interrupt, no thread starts another item
            waiting.clear()

    # The caller works too, since waking a core takes as long as a small product. OpenBLAS has one limit for the process.
    with limit_threads(1), ThreadPoolExecutor(workers - 1) as pool:
        helpers = [pool.submit(work) for _ in range(workers - 1)]
        work()
        for helper in helpers:
            helper.result()
    return [results[number] for number in range(len(items))]


def _taken(waiting: deque[Item]) -> Item | None:
    with suppress(IndexError):
        return waiting.popleft()
    return None


def slices(size: int, width: int) -> list[slice]:
    """Consecutive slices of at most `width` that cover `range(size)`."""
    width = max(1, width)
    return [slice(start, min(start + width, size)) for start in range(0, size, width)]


def map_slices(function: Callable[[slice], Result], size: int, width: int, most: int | None = None) -> list[Result]:
    """`function` of each of the `slices`, in parallel."""
    return parallel_map(function, slices(size, width), most)
