"""The type of all arrays, and what every compiled loop over them needs."""

import hashlib
import inspect
import math
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numba import njit
from numba.core.caching import FunctionCache
from numba.extending import is_jitted
from numpy.typing import NDArray

Array = NDArray[Any]
CACHE_LINE = 64


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> Array:
    """An array that starts on a cache line, so that a row of 16 floats is one line and not two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


def _baked_in(function: Callable[..., Any]) -> str:
    """A digest of what Numba compiles into `function` from elsewhere: global numbers, and the files of its callees."""
    digest = hashlib.sha256()
    for name, value in sorted(inspect.getclosurevars(function).globals.items()):
        if is_jitted(value) and value.py_func is not function:
            with suppress(OSError):  # a frozen program has no sources, and is never upgraded in place
                digest.update(Path(inspect.getfile(value.py_func)).read_bytes())
            digest.update(_baked_in(value.py_func).encode())
        elif isinstance(value, int | float):
            digest.update(f"{name}={value}".encode())
    return digest.hexdigest()


class _DiskCache(FunctionCache):
    """Numba's own cache checks only the caller's file, and raises on a full disk."""

    def _index_key(self, signature: Any, codegen: Any) -> tuple[Any, ...]:
        return (*super()._index_key(signature, codegen), _baked_in(self._py_func))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Numba's `njit`, releasing the GIL, with the machine code kept on disk if there is a place for it."""

    def decorate(function: Callable[..., Any]) -> Any:
        dispatcher = njit(nogil=True, **options)(function)
        with suppress(RuntimeError):  # Numba found no folder that it can write to
            dispatcher._cache = _DiskCache(function)
        return dispatcher

    return decorate
