"""The joint covariance of a field and its targets."""

import numpy as np

from ..backend import Array
from ..domains.base import Domain
from ..domains.cells import Cells
from .base import BaseCovariance, Subset, Widened


class _CellsAndTargets(Cells):
    def __init__(self, own: Domain, count: int) -> None:
        super().__init__((own.size + count,))
        self._own = own

    def lattice_index(self, cells: Array) -> Array:
        return self._own.lattice_index(np.minimum(cells, self._own.size - 1))


class Extended(Subset):
    """`cov` on its own cells, and then on the targets that it has been `widened` to."""

    def __init__(self, cov: BaseCovariance, widened: Widened) -> None:
        super().__init__(widened.cov, widened.places, _CellsAndTargets(cov.domain, len(widened.targets)))
        self.cov = cov

    def covering(self, cells: Array) -> tuple[BaseCovariance, Array] | None:
        size = self.cov.domain.size
        return (self.cov, np.arange(size)) if cells.max(initial=0) < size else None
