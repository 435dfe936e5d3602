"""K = ÃQÃᵀ for a chunked Ã, term by term, so that other scales and another noise need no further pass."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ..backend import Array, slices, unit_columns
from ..backend.progress import Progress
from ..covariances.base import BaseCovariance
from ..operators.base import Operator

#: A part of the field with up to this many cells is kept by its columns of Ã, which serve any covariance of it.
_FEW_CELLS = 256
#: By operator and by term of a covariance, the matrices for data of unit noise, for as long as both are in use.
_KEPT: WeakKeyDictionary[Any, WeakKeyDictionary[Any, dict[Hashable, Array]]] = WeakKeyDictionary()


class KeptSignal:
    """`forward` is what `origin` stands for, with its rows divided by `noise_sds`. A pass takes up to `panel` columns."""

    def __init__(self, forward: Operator, cov: BaseCovariance, origin: Any, noise_sds: Array, panel: int) -> None:
        self.forward = forward
        self.cov = cov
        self.noise_sds = noise_sds[:, None]
        self.panel = panel
        (self._owner, *others), *more = origin
        self._others = (*others, *more)  # a key must not hold the operator whose end frees it

    def _shelf(self, term: Any) -> dict[Hashable, Array]:
        return _KEPT.setdefault(self._owner, WeakKeyDictionary()).setdefault(term, {})

    def _placed(self, cells: slice, block: Array) -> Array:
        if len(block) == self.forward.shape[1]:
            return block
        whole = np.zeros((self.forward.shape[1], block.shape[1]))
        whole[cells] = block
        return whole

    def _columns(self, name: Any, cells: slice) -> Array:
        shelf, key = self._shelf(self._owner), (self._others, name)
        if key not in shelf:
            shelf[key] = self.noise_sds * self.forward.apply(self._placed(cells, np.eye(cells.stop - cells.start)))
        return shelf[key]

    def _signal(self, name: Any, cells: slice, term: BaseCovariance) -> Array:
        shelf, key, size = self._shelf(term), (self._others, name), len(self.noise_sds)
        if key not in shelf:
            matrix, progress = np.empty((size, size)), Progress("Forming the data's covariance")
            for part in slices(size, self.panel):
                progress(f"{part.start} of {size} rows")
                rows = self.forward.adjoint(self.noise_sds * unit_columns(size, part))[cells]
                matrix[:, part] = self.noise_sds * self.forward.apply(self._placed(cells, term.apply(rows)))
            shelf[key] = matrix
        return shelf[key]

    @cached_property
    def _parts(self) -> tuple[list[Any], list[Any]]:
        """The small parts, and each term of the large ones with its weight."""
        parts = [(name, cells, cov) for name, (cells, cov) in self.cov.parts.items()]
        small = [each for each in parts if each[2].domain.size <= _FEW_CELLS]
        large = [each for each in parts if each[2].domain.size > _FEW_CELLS]
        return small, [(name, cells, *term) for name, cells, cov in large for term in cov.terms]

    @property
    def is_known(self) -> bool:
        small, terms = self._parts
        shelves = [(self._owner, name) for name, _, _ in small] + [(term, name) for name, _, _, term in terms]
        return all((self._others, name) in self._shelf(owner) for owner, name in shelves)

    def apply(self, block: Array) -> Array:
        small, terms = self._parts
        scaled = block / self.noise_sds
        total = sum(
            (weight * (self._signal(name, cells, term) @ scaled) for name, cells, weight, term in terms), 0 * scaled
        )
        for name, cells, cov in small:
            columns = self._columns(name, cells)
            total += columns @ cov.apply(columns.T @ scaled)
        return (total / self.noise_sds).astype(block.dtype, copy=False)

    def matrix(self) -> Array:
        small, terms = self._parts
        total = np.zeros((len(self.noise_sds),) * 2)
        for name, cells, weight, term in terms:
            total += weight * self._signal(name, cells, term)
        for name, cells, cov in small:
            columns = self._columns(name, cells)
            total += columns @ cov.apply(np.ascontiguousarray(columns.T))
        total /= self.noise_sds
        total /= self.noise_sds.T
        return total.T
