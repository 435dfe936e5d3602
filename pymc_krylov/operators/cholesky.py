"""Sparse Cholesky factors: their size before they are begun, their solves, and the diagonal of their inverse."""

import math
import threading
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import qdldl
from scipy import sparse
from scipy.sparse.linalg import spilu

from ..backend import Array, available_memory
from .base import Operator
from .factor_loops import add_upper, backward_solve, column_counts, forward_solve, selected_forms, selected_inverse

#: The bytes for each entry of a factor: the library's, our copy, and the inverse's.
ENTRY_BYTES = 50.0
#: The time of a multiplication in a factorisation, and of an entry in a solve, in dense flops.
_FACTOR_STEP, _SOLVE_STEP = 20.0, 40.0


class SparseCholesky(Operator):
    """The root E = L⁻ᵀD^(−1/2), with EEᵀ = M⁻¹, of a matrix M whose rows and columns in `order` are L·D·Lᵀ.

    `lower` holds L below its unit diagonal, by columns. Its pattern is closed under elimination.
    """

    def __init__(self, lower: Any, pivots: Array, order: Array) -> None:
        self.shape = lower.shape
        self.cost = _SOLVE_STEP * (lower.nnz / 2 + 2 * len(pivots))
        self.pivots = pivots
        self.order = order
        self._lower = lower.indptr, lower.indices, lower.data

    @classmethod
    def of_recursion(cls, coefficients: Array, sds: Array) -> "SparseCholesky":
        """For the precision of s[t] = Σ coefficients[t, j]·s[t − 1 − j] + sds[t]·noise, which needs no factorisation."""
        size, lags = coefficients.shape
        rows = np.arange(size)[:, None] + 1 + np.arange(lags)
        used = rows < size
        parts = -coefficients[::-1][used], rows[used], np.append(0, np.cumsum(used.sum(axis=1)))
        return cls(sparse.csc_array(parts, shape=(size, size)), sds[::-1] ** -2.0, np.arange(size)[::-1])

    def times(self, weights: Array) -> "SparseCholesky":
        """That of M with its rows multiplied by `weights`, which are equal among cells that it connects."""
        pointers, rows, values = self._lower
        lower = sparse.csc_array((values, rows, pointers), shape=self.shape)
        return SparseCholesky(lower, self.pivots * weights[self.order], self.order)

    @property
    def logdet(self) -> float:
        return float(np.log(self.pivots).sum())

    def _forward(self, block: Array) -> Array:
        ordered = np.ascontiguousarray(block.take(self.order, axis=0), np.float64)
        forward_solve(*self._lower, ordered)
        return ordered

    def _backward(self, ordered: Array, dtype: Any) -> Array:
        backward_solve(*self._lower, ordered)
        return ordered.take(self._places, axis=0).astype(dtype, copy=False)

    @cached_property
    def _places(self) -> Array:
        places = np.empty_like(self.order)
        places[self.order] = np.arange(len(places))
        return places

    @cached_property
    def _sds(self) -> Array:
        return self.pivots[:, None] ** -0.5

    def apply(self, block: Array) -> Array:
        return self._backward(np.ascontiguousarray(block * self._sds), block.dtype)

    def adjoint(self, block: Array) -> Array:
        return (self._forward(block) * self._sds).astype(block.dtype, copy=False)

    def solve(self, block: Array) -> Array:
        """M⁻¹ block."""
        half = self._forward(block)
        half /= self.pivots[:, None]
        return self._backward(half, block.dtype)

    @cached_property
    def _inverse(self) -> tuple[Array, Array]:
        return selected_inverse(*self._lower, self.pivots)

    @property
    def inverse_diagonal(self) -> Array:
        return self._inverse[1][self._places]

    def inverse_forms(self, matrix: sparse.csr_array) -> Array:
        """The diagonal of matrix·M⁻¹·matrixᵀ. It is NaN for a row that joins cells which the factor does not."""
        return selected_forms(
            *self._lower[:2], *self._inverse, matrix.indptr, self._places[matrix.indices], matrix.data
        )


def ones_at(matrix: Any) -> sparse.csr_array:
    """Its pattern. In sums and products of patterns nothing cancels."""
    matrix = sparse.csr_array(matrix)
    return sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), shape=matrix.shape)


def _minimum_degree(pattern: sparse.csr_array) -> Array:
    """An order of elimination. SciPy gives one only with a factorisation, so it is asked for one that keeps nothing."""
    dense = np.diff(pattern.indptr) > 16 + 10 * math.sqrt(pattern.shape[0])
    rest = np.flatnonzero(~dense)
    if len(rest) > 1:
        dominant = sparse.csc_array(pattern[rest][:, rest] + len(rest) * sparse.eye_array(len(rest)))
        dominant.indices, dominant.indptr = sparse.safely_cast_index_arrays(dominant)
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        rest = rest[np.argsort(spilu(dominant, drop_tol=1e9, fill_factor=1, **options).perm_c)]
    return np.append(rest, np.flatnonzero(dense))


class Pattern:
    """Where some symmetric matrices may have entries. Their factors share its analysis.

    Attributes
    ----------
    entries, cost
        About those of a factor, and its time in dense flops. They are counted only as far as the memory goes.
    """

    def __init__(self, pattern: sparse.csr_array) -> None:
        size = pattern.shape[0]
        pattern = ones_at(ones_at(pattern) + sparse.eye_array(size))
        self._upper = sparse.csc_array(sparse.triu(pattern))
        self._upper.sort_indices()
        order = _minimum_degree(pattern)
        ordered = pattern[order][:, order]
        counts = column_counts(ordered.indptr, ordered.indices, available_memory() / ENTRY_BYTES)
        self.entries = float(counts.sum()) + size
        self.cost = _FACTOR_STEP * float(counts @ counts) + 40 * _FACTOR_STEP * self.entries
        self._solver: Any = None
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_solver": None, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def assemble(self, terms: Iterable[tuple[float, sparse.csr_array, int]]) -> sparse.csc_array:
        """The upper triangle of a sum of weights times matrices, each at an offset along the diagonal."""
        upper = self._upper
        values = np.zeros(upper.nnz)
        for weight, matrix, offset in terms:
            add_upper(upper.indptr, upper.indices, values, matrix.indptr, matrix.indices, matrix.data, offset, weight)
        return sparse.csc_matrix((values, upper.indices, upper.indptr), shape=upper.shape)

    def factorise(self, upper: sparse.csc_array) -> tuple[SparseCholesky, float] | None:
        """The factor, and the least share of a diagonal entry that its pivot keeps; None if a pivot is not positive."""
        with self._lock:
            if self._solver is None:  # it is analysed with values that cannot fail
                self._solver = qdldl.Solver(
                    self.assemble([(1.0, sparse.eye_array(upper.shape[0], format="csr"), 0)]), upper=True
                )
            self._solver.update(upper, upper=True)
            lower, pivots, order = self._solver.factors()
        if not (pivots > 0).all():
            return None
        diagonal = upper.data[upper.indptr[1:] - 1]
        return SparseCholesky(lower, pivots, order), float((pivots / diagonal[order]).min())
