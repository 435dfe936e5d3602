"""The type of all arrays, and the decorator of every compiled loop over them."""

from collections.abc import Callable
from typing import Any

from numba import njit
from numpy.typing import NDArray

Array = NDArray[Any]


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Numba's `njit`, releasing the GIL, with the machine code kept on disk if there is a place for it."""

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return njit(nogil=True, cache=True, **options)(function)
        except RuntimeError:  # Numba found no folder that it can write to
            return njit(nogil=True, **options)(function)

    return decorate
