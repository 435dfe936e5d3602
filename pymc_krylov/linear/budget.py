"""How the working memory is shared out."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..backend import available_memory, device_memory, map_slices, require_memory, thread_count
from .system import System

_WIDEST_BLOCK = 128


@dataclass(frozen=True)
class Budget:
    """Working memory: half for the preconditioner, and half for the blocks of vectors."""

    total: float
    column: float
    given: bool
    wide: bool
    widest: int = 32
    device: str | None = None
    #: The most columns in a wide block.
    most: int = _WIDEST_BLOCK

    @classmethod
    def for_system(cls, system: System, memory: float | None, device: str | None = None) -> "Budget":
        m, n = system.forward.shape
        column = 8.0 * (9 * m + 10 * n)
        distant = device is not None or bool(system.forward.chunked)
        total = memory or min(
            max(1e9, (256 if distant else 24) * column), available_memory() / 2, device_memory(device) / 2
        )
        require_memory(2 * column, "Solving for one draw", "Raise memory, or use fewer cells.", budget=total)
        most = system.panel if system.forward.chunked else _WIDEST_BLOCK
        return cls(
            total, column, memory is not None, system.cov.prefers_wide_blocks or distant, device=device, most=most
        )

    @property
    def limit(self) -> float | None:
        """The total, if the user has set it."""
        return self.total if self.given else None

    @property
    def _columns(self) -> int:
        """The most columns that may be under way, in all threads together."""
        return max(1, int(self.total / 2 / self.column))

    @property
    def workers(self) -> int:
        """The blocks that run side by side. A wide one runs alone, and its products share the threads."""
        return 1 if self.wide else min(thread_count(), self._columns)

    def width(self, count: int) -> int:
        """The columns in each block, when `count` of them are shared among the workers."""
        fits = self._columns // self.workers
        if self.wide:
            blocks = max(1, math.ceil(count / min(fits, self.most)))
            return max(1, math.ceil(count / blocks))
        widest = min(self.widest, 1 << (fits.bit_length() - 1))
        rounds = math.ceil(count / (widest * self.workers))
        return widest if rounds > 2 else max(1, math.ceil(count / (max(rounds, 1) * self.workers)))

    def map(self, function: Callable[[slice], Any], count: int) -> list[Any]:
        """`function` of each block among `count` columns."""
        return map_slices(function, count, self.width(count), self.workers)
