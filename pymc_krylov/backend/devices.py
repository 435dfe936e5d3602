"""Moving blocks to a PyTorch device and back. A device is a name such as "cuda:0", or None for NumPy."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any

import numpy as np

from .arrays import backend_of
from .compile import Array

_copied: ContextVar[set[str] | None] = ContextVar("copied", default=None)


def _tensors() -> Any:
    try:
        from . import tensors
    except ImportError as error:
        raise ImportError('device= needs PyTorch: pip install "pymc_krylov[gpu]"') from error
    return tensors


def checked_device(device: Any) -> str | None:
    return None if device is None else _tensors().checked(device)


def device_memory(device: str | None) -> float:
    """The bytes that a card has free; infinite for the host, whose memory is counted elsewhere."""
    return np.inf if device is None else _tensors().free_memory(device)


def to_device(block: Array, device: str | None) -> Array:
    return _tensors().place(block, device) if device is not None and isinstance(block, np.ndarray) else block


def normal_rows_on(device: str, generators: Any, size: int) -> Array:
    return _tensors().normal_rows(generators, size, device)


def to_host(block: Array) -> Array:
    return backend_of(block).to_host(block)


@contextmanager
def running_on(device: str | None) -> Iterator[set[str]]:
    """It gathers the names of the operators for which blocks were copied to the host."""
    token = _copied.set(copied := set[str]())
    try:
        yield copied
    except RuntimeError as error:
        if device is None or not _tensors().is_out_of_memory(error):
            raise
        raise MemoryError(
            f"The device {device!r} is out of memory. Set memory= to well under what it has free, or use device=None."
        ) from error
    finally:
        _copied.reset(token)


def via_host(product: Callable[[Any, Array], Array]) -> Callable[[Any, Array], Array]:
    """Lets an operator's method that knows only NumPy take any block."""

    @wraps(product)
    def method(self: Any, block: Array) -> Array:
        if isinstance(block, np.ndarray):
            return product(self, block)
        if (copied := _copied.get()) is not None:
            copied.add(getattr(self, "name", type(self).__name__))
        return backend_of(block).convert(product(self, to_host(block)), block)

    return method
