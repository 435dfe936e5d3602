"""Sparse matrices and their triangular inverses."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..backend import Array, backend_of, csr_triangular_solve
from .base import Operator, Product, SideBySide, Stack, Summed

#: A product of sparse matrices with up to this many entries is always formed.
_SMALL_PRODUCT = 2e6
#: Up to this many multiplications, SciPy's product ends before ours is set up.
_LITTLE_WORK = 1e5


class Sparse(Operator):
    """A float64 CSR matrix, which must not be changed afterwards."""

    portable = True

    def __init__(self, matrix: sparse.csr_array) -> None:
        if not matrix.has_canonical_format:  # SciPy would sort it in place later, and other operators share its arrays
            (matrix := matrix.copy()).sum_duplicates()
        self.entries, self.shape, self._products = matrix, matrix.shape, dict[Any, Any]()
        self.cost = 6.0 * matrix.nnz + 20.0 * sum(matrix.shape)

    @cached_property
    def _transpose(self) -> sparse.csc_array:
        return self.entries.T

    def _is_little_work(self, block: Array) -> bool:
        return len(self.entries.data) * block.shape[1] <= _LITTLE_WORK

    def _multiply(self, block: Array, transposed: bool) -> Array:
        if type(block) is np.ndarray and self._is_little_work(block):
            return ((self._transpose if transposed else self.entries) @ block).astype(block.dtype, copy=False)
        if (kind := (type(block), transposed)) not in self._products:
            self._products[kind] = backend_of(block).sparse(self.entries.T if transposed else self.entries)
        return self._products[kind](block)

    def apply(self, block: Array) -> Array:
        return self._multiply(block, False)

    def adjoint(self, block: Array) -> Array:
        return self._multiply(block, True)

    def gram(self) -> sparse.csr_array:
        """MᵀM"""
        return (self._transpose @ self.entries).T

    def rows(self, index: Array) -> "Sparse":
        return Sparse(self.entries[index])

    def spread(self, index: Array, size: int) -> "Sparse":
        old = self.entries
        columns = index.astype(np.int32)[old.indices]
        return Sparse(sparse.csr_array((old.data, columns, old.indptr), shape=(self.shape[0], size)))

    def scaled(self, weights: Array) -> "Sparse":
        values = np.repeat(np.asarray(weights, float), np.diff(self.entries.indptr))
        values *= self.entries.data
        return self._with_values(values)

    def scaled_columns(self, weights: Array) -> "Sparse":
        return self._with_values(self.entries.data * weights[self.entries.indices])

    def _with_values(self, values: Array) -> "Sparse":
        matrix = copy.copy(self.entries)  # which skips SciPy's checks of the pattern
        matrix.data = values
        return Sparse(matrix)


class Identity(Sparse):
    def __init__(self, size: int) -> None:
        super().__init__(sparse.eye_array(size, format="csr"))


class Unprepared(Sparse):
    """For a matrix that is used too seldom to repay any set-up."""

    def _is_little_work(self, block: Array) -> bool:
        return True


class TriangularInverse(Operator):
    """The inverse of a matrix whose rows and columns, taken in `order`, form the CSR matrix `lower`."""

    def __init__(self, lower: sparse.csr_array, order: Array) -> None:
        self.lower, self.order = lower, order
        self.shape = lower.shape
        self.cost = 20.0 * lower.nnz

    @cached_property
    def _upper(self) -> sparse.csr_array:
        return sparse.csr_array(self.lower.T)

    def _solve(self, matrix: sparse.csr_array, block: Array, lower: bool) -> Array:
        ordered = np.ascontiguousarray(block[self.order], dtype=np.float64)
        csr_triangular_solve(matrix.indptr, matrix.indices, matrix.data, ordered, lower)
        result = np.empty(block.shape, block.dtype)
        result[self.order] = ordered
        return result

    def apply(self, block: Array) -> Array:
        return self._solve(self.lower, block, True)

    def adjoint(self, block: Array) -> Array:
        return self._solve(self._upper, block, False)


def _fills_in(left: sparse.csr_array, right: sparse.csr_array) -> bool:
    """Whether their product may have far more entries than both, as that of a column and a row has."""
    pairs = np.bincount(left.indices, minlength=left.shape[1]).astype(float) @ np.diff(right.indptr)
    limit = max(4.0 * (left.nnz + right.nnz), _SMALL_PRODUCT)
    return pairs > limit and left.shape[0] * float(len(np.unique(right.indices))) > limit


def composed(left: Operator, right: Operator) -> Operator:
    """left·right; sparse if both are, unless it would fill in."""
    if isinstance(right, Identity):
        return left
    if left.entries is None or right.entries is None or _fills_in(left.entries, right.entries):
        return Product(left, right)
    return Sparse(sparse.csr_array(left.entries @ right.entries))


def added(first: Operator, second: Operator) -> Operator:
    """first + second; sparse if both are."""
    if first.entries is not None and second.entries is not None:
        return Sparse(first.entries + second.entries)
    return Summed([(1.0, first), (1.0, second)])


def picking(index: Array, size: int) -> Sparse:
    """The matrix that picks the entries `index` from a vector of length `size`."""
    return Sparse(sparse.csr_array((np.ones(len(index)), index, np.arange(len(index) + 1)), shape=(len(index), size)))


def stack(parts: Sequence[Operator]) -> Operator:
    """The operators, each below the last; sparse if all of them are."""
    if len(parts) == 1:
        return parts[0]
    if all(part.entries is not None for part in parts):
        return Sparse(sparse.vstack([part.entries for part in parts], format="csr"))
    return Stack(parts)


def side_by_side(parts: Sequence[Operator]) -> Operator:
    """The operators, each beside the last; sparse if all of them are sparse, or have few columns as covariates do."""
    if len(parts) == 1:
        return parts[0]
    # A coefficient that reaches the data through a field's operator would otherwise double the products with that.
    most = 64 if all(part.entries is not None or part.shape[1] <= 64 for part in parts) else 8
    parts = [
        Sparse(sparse.csr_array(part.apply(np.eye(part.shape[1]))))
        if part.entries is None and part.shape[1] <= most
        else part
        for part in parts
    ]
    if all(part.entries is not None for part in parts):
        return Sparse(sparse.hstack([sparse.csr_array(part.entries) for part in parts], format="csr"))
    return SideBySide(parts)


def permuted(lower: sparse.csr_array, order: Array) -> sparse.csr_array:
    """The matrix whose rows and columns, taken in `order`, form `lower`."""
    rows = lower[np.argsort(order)]
    moved = sparse.csr_array((rows.data, order.astype(rows.indices.dtype)[rows.indices], rows.indptr), shape=rows.shape)
    moved.sort_indices()
    return moved


def padded_rows(operator: Operator, limit: int) -> tuple[Array, Array] | None:
    """Each row's columns and values, padded with zeros, if the operator is sparse with at most `limit` in a row."""
    if (matrix := operator.entries) is None or not matrix.nnz or (counts := np.diff(matrix.indptr)).max() > limit:
        return None
    used = np.arange(counts.max()) < counts[:, None]
    columns, values = np.zeros(used.shape, np.int64), np.zeros(used.shape)
    columns[used], values[used] = matrix.indices, matrix.data
    return columns, values
