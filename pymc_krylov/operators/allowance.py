"""How exact products must be. Most are exact to rounding; one that is not reads this, and says what it achieved."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field


@dataclass(frozen=True, eq=False)
class ProductTolerance:
    """Errors are the norm of a row of the error matrix, over the variance. `wanted` is only called if one is needed."""

    wanted: Callable[[], float]
    achieved: list[float] = field(default_factory=list)


_current: ContextVar[ProductTolerance | None] = ContextVar("allowance", default=None)


def product_tolerance() -> ProductTolerance:
    return _current.get() or ProductTolerance(lambda: 1e-10)


@contextmanager
def allowing(wanted: Callable[[], float]) -> Iterator[ProductTolerance]:
    token = _current.set(allowance := ProductTolerance(wanted))
    try:
        yield allowance
    finally:
        _current.reset(token)
