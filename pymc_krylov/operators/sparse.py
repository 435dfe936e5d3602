"""Sparse matrices, with a threaded block product."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._checks import Array
from .._threads import parallel_map, slices, thread_count
from ._numba import add_products, csr_triangular_solve, cut_rows
from .base import Operator, Stack

_CACHE_LINE = 64
_STRIP, _WIDEST = 4096, 32  # the rows and columns of a block that fit in the second-level cache
_SHORTEST_PIECE = 6  # mean entries below which cutting rows costs more than it saves
_THREADED_WORK = 2e6  # multiplications below which starting threads costs more than it saves


def _aligned_empty(shape: tuple[int, ...], dtype: Any) -> Array:
    """An array that starts on a cache line, so that a row of 16 floats is one line and not two."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.empty(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


class _Rows:
    """One orientation of a sparse matrix.

    Long rows are cut, and stored one strip of columns after another, so that the part of the block that is being read
    stays in the cache. `rows` says which row each piece belongs to.
    """

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.shape, self.rows = matrix.shape, np.arange(matrix.shape[0])
        if self.shape[1] > 2 * _STRIP and matrix.nnz > 2 * _SHORTEST_PIECE * self.shape[0]:
            columns = matrix.indices.astype(np.int32, copy=False)
            starts, rows = cut_rows(matrix.indptr.astype(np.int64), columns, _STRIP)
            if matrix.nnz > _SHORTEST_PIECE * len(rows):
                order = np.argsort(columns[starts[:-1]] // _STRIP, kind="stable")
                pieces = (matrix.data, matrix.indices, starts.astype(matrix.indptr.dtype))
                matrix, self.rows = sparse.csr_array(pieces, shape=(len(rows), self.shape[1]))[order], rows[order]
        self.pointers = matrix.indptr.astype(np.int64)
        self.columns, self.values = matrix.indices.astype(np.int32, copy=False), matrix.data

    @cached_property
    def _single(self) -> Array:
        return self.values.astype(np.float32)

    def multiply(self, block: Array) -> Array:
        if len(block) != self.shape[1]:
            raise ValueError(f"A matrix of shape {self.shape} cannot multiply {len(block)} values.")
        if block.shape[1] > _WIDEST and len(self.values) > 32 * max(self.shape):  # long rows repay the copies
            return np.hstack([self.multiply(block[:, part]) for part in slices(block.shape[1], _WIDEST)])
        if not block.flags.c_contiguous or not block.flags.writeable or block.ctypes.data % _CACHE_LINE:
            block, original = _aligned_empty(block.shape, block.dtype), block
            block[...] = original
        values = {"float32": lambda: self._single, "float64": lambda: self.values}[block.dtype.name]()
        out = _aligned_empty((self.shape[0], block.shape[1]), block.dtype)

        def run(part: slice) -> None:
            out[part] = 0
            add_products(self.pointers, self.columns, values, self.rows, block, out[part], part.start)

        threads = thread_count() if len(values) * block.shape[1] > _THREADED_WORK else 1
        parallel_map(run, slices(len(out), len(out) if threads == 1 else len(out) // (2 * threads) + 1))
        return out


class Sparse(Operator):
    """A float64 CSR matrix, which must not be changed afterwards."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.matrix = matrix
        self.shape = matrix.shape
        self.cost = 6.0 * matrix.nnz + 20.0 * sum(matrix.shape)

    @cached_property
    def _forward(self) -> _Rows:
        return _Rows(self.matrix)

    @cached_property
    def _backward(self) -> _Rows:
        return _Rows(sparse.csr_array(self.matrix.T))

    def apply(self, block: Array) -> Array:
        return self._forward.multiply(block)

    def adjoint(self, block: Array) -> Array:
        return self._backward.multiply(block)

    @property
    def entries(self) -> sparse.csr_array:
        return self.matrix

    def rows(self, index: Array) -> "Sparse":
        return Sparse(self.matrix[index])

    def spread(self, index: Array, size: int) -> "Sparse":
        old = self.matrix
        columns = index.astype(np.int32)[old.indices]
        return Sparse(sparse.csr_array((old.data, columns, old.indptr), shape=(self.shape[0], size)))

    def scaled(self, weights: Array) -> "Sparse":
        old = self.matrix
        values = old.data * np.repeat(weights, np.diff(old.indptr))
        return Sparse(sparse.csr_array((values, old.indices, old.indptr), shape=self.shape))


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


def stack(parts: Sequence[Operator]) -> Operator:
    """The operators, each below the last; sparse if all of them are."""
    if len(parts) == 1:
        return parts[0]
    if all(part.entries is not None for part in parts):
        return Sparse(sparse.vstack([part.entries for part in parts], format="csr"))
    return Stack(parts)


def permuted(lower: sparse.csr_array, order: Array) -> sparse.csr_array:
    """The matrix whose rows and columns, taken in `order`, form `lower`."""
    position = np.argsort(order)
    return sparse.csr_array(lower[position][:, position]).sorted_indices()


def padded_rows(operator: Operator, limit: int) -> tuple[Array, Array] | None:
    """Each row's columns and values, padded with zeros, if the operator is sparse with at most `limit` in a row."""
    if (matrix := operator.entries) is None or not matrix.nnz or (counts := np.diff(matrix.indptr)).max() > limit:
        return None
    used = np.arange(counts.max()) < counts[:, None]
    columns, values = np.zeros(used.shape, np.int64), np.zeros(used.shape)
    columns[used], values[used] = matrix.indices, matrix.data
    return columns, values
