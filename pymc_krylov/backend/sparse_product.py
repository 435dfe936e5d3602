"""The threaded product of a sparse matrix with a block of columns."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .compile import CACHE_LINE, Array, aligned_empty
from .sparse_loops import add_products, add_vector_products, count_pieces, cut_rows, transpose_strips
from .threads import map_slices, slices, thread_count

_STRIP, _WIDEST = 4096, 128  # the rows of a block, and the bytes in each, that fit in the second-level cache
_LARGE = 2**18  # entries from which a matrix outgrows the second-level cache
_SHORTEST_PIECE = 6  # mean entries below which cutting rows costs more than it saves
#: The bytes read below which starting threads costs more than it saves; an entry itself counts as `_ENTRY` of them.
_THREADED_WORK, _ENTRY = 2e8, 80


def _repays_cutting(matrix: Any, pieces: float) -> bool:
    """Rows that mostly keep to one strip are best left as they are."""
    return matrix.shape[1] > 2 * _STRIP and 1.6 * matrix.shape[0] <= pieces < matrix.nnz / _SHORTEST_PIECE


def _from_rows(matrix: sparse.csr_array, cut: bool) -> tuple[Array, ...]:
    """The pointers, columns, values and rows of the pieces."""
    rows = np.arange(matrix.shape[0])
    if cut:
        columns = matrix.indices.astype(np.int32, copy=False)
        starts, owners = cut_rows(matrix.indptr.astype(np.int64), columns, _STRIP)
        if _repays_cutting(matrix, len(owners)):
            order = np.argsort(columns[starts[:-1]] // _STRIP, kind="stable")
            pieces = (matrix.data, matrix.indices, starts.astype(matrix.indptr.dtype))
            matrix, rows = sparse.csr_array(pieces, shape=(len(owners), matrix.shape[1]))[order], owners[order]
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False), matrix.data, rows


def _from_columns(matrix: sparse.csc_array, cut: bool) -> tuple[Array, ...]:
    """As `_from_rows`, without a transposed copy in between."""
    size, given = matrix.shape[0], (matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False))
    if not (cut and _repays_cutting(matrix, count := count_pieces(*given, size, _STRIP))):
        return _from_rows(matrix.tocsr(), False)
    out = np.empty(count + 1, np.int64), np.empty(matrix.nnz, np.int32), np.empty(matrix.nnz), np.empty(count, np.int64)
    transpose_strips((*given, matrix.data), size, _STRIP, out)
    return out


class SparseRows:
    """One orientation of a sparse matrix.

    Long rows are cut, and stored one strip of columns after another, so that the part of the block that is being read
    stays in the cache. `rows` says which row each piece belongs to.
    """

    def __init__(self, matrix: Any) -> None:
        self.shape = matrix.shape
        cut = _repays_cutting(matrix, 2 * matrix.shape[0])  # if not even two pieces in each row would, none are counted
        pieces = _from_columns(matrix, cut) if matrix.format == "csc" else _from_rows(sparse.csr_array(matrix), cut)
        self.pointers, self.columns, self.values, self.rows = pieces
        if len(self.values) > _LARGE and self.shape[1] <= 2**16:  # the product waits for the entries to arrive
            self.columns = self.columns.astype(np.uint16)

    @cached_property
    def _single(self) -> Array:
        return self.values.astype(np.float32)

    def multiply(self, block: Array) -> Array:
        if len(block) != self.shape[1]:
            raise ValueError(f"A matrix of shape {self.shape} cannot multiply {len(block)} values.")
        width, lanes = block.shape[1], _WIDEST // block.itemsize
        long_rows = len(self.values) > 24 * max(self.shape)  # they repay copies that suit the vector registers
        if long_rows and width > lanes:
            return np.hstack([self.multiply(block[:, part]) for part in slices(width, lanes)])
        padded = 1 << (width - 1).bit_length() if long_rows and width else width
        if (
            padded > width
            or not block.flags.c_contiguous
            or not block.flags.writeable
            or block.ctypes.data % CACHE_LINE
        ):
            block, original = aligned_empty((len(block), padded), block.dtype), block
            block[:, :width], block[:, width:] = original, 0
        values = self._single if block.dtype == np.float32 else self.values
        out = aligned_empty((self.shape[0], block.shape[1]), block.dtype)

        def run(part: slice) -> None:
            out[part] = 0
            add = add_vector_products if block.shape[1] == 1 else add_products
            add(self.pointers, self.columns, values, self.rows, block, out[part], part.start)

        threads = thread_count() if len(values) * (_ENTRY + block.strides[0]) > _THREADED_WORK else 1
        if threads == 1:
            run(slice(0, len(out)))
        else:
            map_slices(run, len(out), len(out) // (2 * threads) + 1)
        return np.ascontiguousarray(out[:, :width])
