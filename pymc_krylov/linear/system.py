"""The whitened system C = I + ÃQÃᵀ behind every posterior quantity, and the count of its products."""

import math
from collections.abc import Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..backend import Array, limit_blas
from ..covariances.base import BaseCovariance
from ..covariances.fields import Fields
from ..operators.allowance import ProductTolerance, allowing
from ..operators.base import Operator
from ..operators.sparse import Sparse, side_by_side
from .kept_signal import KeptSignal

#: The most bytes in a block of vectors that travels to a chunked matrix.
_PANEL_BYTES = 2**29
_counters: ContextVar[tuple[list[tuple[str, int]], ...]] = ContextVar("tallies", default=())


@contextmanager
def counting() -> Iterator[dict[str, int]]:
    """The columns that any system multiplies by A, Aᵀ and Q within the block; the dict is filled at its end."""
    counts, entries = dict.fromkeys(("forward", "adjoint", "cov"), 0), list[tuple[str, int]]()
    token = _counters.set((*_counters.get(), entries))
    try:
        yield counts
    finally:
        _counters.reset(token)
        for name, columns in entries:
            counts[name] += columns


def _counted(name: str, block: Array) -> Array:
    for entries in _counters.get():
        entries.append((name, block.shape[1]))  # threads may append at once, but not add
    return block


@dataclass(frozen=True, eq=False)
class System:
    """`forward` is Ã = WA, and `cov` is the prior covariance with λ already in it."""

    forward: Operator
    cov: BaseCovariance
    #: The columns in a block, where each has a system of its own.
    width: int = 1
    #: What the rows of `forward` were divided by; for each column, if those have systems of their own.
    noise_sds: Array | None = None
    #: What tells `forward` from others before it was divided so.
    origin: Hashable | None = None

    @property
    def size(self) -> int:
        return self.forward.shape[0]

    @property
    def cost(self) -> float:
        return 2 * self.forward.cost + self.cov.cost + 100.0 * self.size

    @property
    def pass_cost(self) -> float:
        """What a product with `forward` takes whatever its width, since its chunks are read; 0 if it has none."""
        return sum(each.pass_cost for each in self.forward.chunked)

    @property
    def panel(self) -> int:
        """The columns that one pass takes at most."""
        return max(1, int(_PANEL_BYTES / (8 * max(self.forward.shape))))

    def cost_of_passes(self, columns: float) -> float:
        """That of the passes in one product of `forward` with so many columns."""
        return self.pass_cost * math.ceil(columns / self.panel)

    @cached_property
    def kept(self) -> KeptSignal | None:
        """What earlier passes have shown of K, if `forward` is chunked."""
        if self.origin is None or self.noise_sds is None or self.width > 1 or not self.forward.chunked:
            return None
        return KeptSignal(self.forward, self.cov, self.origin, self.noise_sds, self.panel)

    @property
    def of_low_precision(self) -> bool:
        """Whether `forward` holds an operator that rounds as float32 does."""
        return any(box.rounding > 1e-10 for box in self.forward.black_boxes)

    @cached_property
    def columns(self) -> dict[Any, Any]:
        """The sparse matrix that each part of the field is seen through; none unless `forward` is sparse."""
        entries, parts = self.forward.entries, self.cov.parts
        return (
            {}
            if entries is None
            else {name: entries[:, own] if len(parts) > 1 else entries for name, (own, _) in parts.items()}
        )

    @property
    def merged(self) -> tuple["System", Array | None]:
        """The same K from fewer cells, and for each cell its place among those; None if there are no fewer.

        Fields that the data see only as their sum are one field, with one FFT for a product. Unseen ones drop out,
        and so do unseen cells where that is cheaper.
        """
        return self._fewer or (self, None)  # `self` in a cache would outlive its last use

    def _covered(self) -> tuple[dict[Any, BaseCovariance], dict[Any, Any], dict[Any, Array]]:
        """For each part that the data see: its covariance and its columns, on fewer cells if that is cheaper; and those cells."""
        covs, columns, cells = {}, {}, {}
        for name, matrix in self.columns.items():
            cov = self.cov.parts[name][1]
            if matrix.nnz:
                seen = np.zeros(cov.domain.size, bool)
                seen[matrix.indices] = True
                smaller = cov.covering(np.flatnonzero(seen))
                covs[name], cells[name] = smaller or (cov, np.arange(cov.domain.size))
                columns[name] = matrix[:, cells[name]] if smaller else matrix
        return covs, columns, cells

    @cached_property
    def _fewer(self) -> tuple["System", Array] | None:
        parts = self.cov.parts
        own, columns, cells = self._covered()
        covs: dict[Any, BaseCovariance] = {}
        owners = {}
        for name, cov in own.items():
            alike = (
                key for key in covs if covs[key].domain.same_as(cov.domain) and not (columns[key] != columns[name]).nnz
            )
            owners[name] = owner = next(alike, name)
            covs[owner] = covs[owner] + cov if owner in covs else cov
        if sum(cov.domain.size for cov in covs.values()) in (0, self.cov.domain.size):
            if len(parts) == 1 and None not in parts:  # the solvers should see a lone field's grid
                return replace(self, cov=next(iter(parts.values()))[1]), np.arange(self.cov.domain.size)
            return None
        fields = Fields(covs)
        places = np.full(self.cov.domain.size, fields.domain.size)
        for name, owner in owners.items():
            places[parts[name][0].start + cells[name]] = np.r_[fields.parts[owner][0]]
        forward = side_by_side([Sparse(columns[name]) for name in covs])
        return replace(self, forward=forward, cov=fields if len(covs) > 1 else next(iter(covs.values()))), places

    @cached_property
    def norm(self) -> float:
        """About ‖K‖, from below."""
        image = self.signal(np.random.default_rng(0).normal(size=(self.size, 1)))
        return float(np.linalg.norm(self.signal(image)) / (np.linalg.norm(image) or 1.0))

    @cached_property
    def sharpness(self) -> float:
        """About the prior's variance over the noise's: it turns the relative error of a product into one of C."""
        pulled = self.forward.adjoint(np.random.default_rng(0).choice([-1.0, 1.0], (self.size, self.width)))
        dear = [(cells, part) for cells, part in self.cov.parts.values() if part.inexact]
        return (
            sum(part.variance * float(np.square(pulled[cells]).sum()) for cells, part in dear)
            / (self.size * self.width)
            or 1.0
        )

    def few_columns(self) -> AbstractContextManager[None]:
        """For work on narrow blocks: if the products are sparse ones and FFTs, it leaves all the cores to them."""
        return limit_blas(1) if self.forward.entries is not None and self.cov.domain.even else nullcontext()

    def allowing(self, error: float) -> AbstractContextManager[ProductTolerance]:
        """Within it, products with Q may leave this error in a row of C."""
        return allowing(lambda: error / self.sharpness)

    def apply_forward(self, block: Array) -> Array:
        """Ã block."""
        return self.forward.apply(_counted("forward", block))

    def apply_adjoint(self, block: Array) -> Array:
        """Ãᵀ block."""
        return self.forward.adjoint(_counted("adjoint", block))

    def apply_cov(self, block: Array) -> Array:
        """Q block."""
        return self.cov.apply(_counted("cov", block))

    def signal(self, block: Array) -> Array:
        """K block, where K = ÃQÃᵀ."""
        if self.kept and self.kept.is_known and isinstance(block, np.ndarray):
            return self.kept.apply(block)
        return self.apply_forward(self.apply_cov(self.apply_adjoint(block)))

    def hessian(self, block: Array) -> Array:
        """ÃᵀÃ block."""
        return self.apply_adjoint(self.apply_forward(block))

    def apply(self, block: Array) -> Array:
        """C block."""
        image = self.signal(block)
        image += block
        return image
