"""The array back end: all that products and iterations do to a block of columns, chosen by the block's type."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import fft, linalg

from .compile import Array, aligned_empty, compiled
from .sparse_product import SparseRows
from .threads import limit_threads, map_slices

# A few rows are treated as one, so that the inner loops are long enough to vectorise.
_ROWS = 8


@compiled(fastmath={"reassoc", "contract"})
def _dots(first: Array, second: Array, width: int) -> Array:
    span = _ROWS * width
    sums = np.zeros(span)
    for start in range(0, len(first), span):
        left, right = first[start : start + span], second[start : start + span]
        for k in range(len(left)):
            sums[k] += np.float64(left[k]) * np.float64(right[k])
    return sums


@compiled(fastmath={"contract"})
def _combine(target: Array, keep: Array, source: Array, add: Array) -> None:
    span = len(keep)
    for start in range(0, len(target), span):
        left, right = target[start : start + span], source[start : start + span]
        for k in range(len(left)):
            left[k] = keep[k] * left[k] + add[k] * right[k]


class Backend:
    """NumPy, SciPy and Numba. Another kind of array gets a subclass, and an entry in `BACKENDS`."""

    fft: Any = fft
    #: The steps of an iteration between two looks at its residuals. On a card each look waits for all work before it.
    steps_between_looks = 1

    def convert(self, array: Array, like: Array) -> Array:
        """A NumPy array, in the precision and the place of `like`."""
        return array.astype(like.dtype, copy=False)

    def to_host(self, block: Array) -> Array:
        return block

    def cast(self, block: Array, dtype: Any) -> Array:
        """A copy in another NumPy precision."""
        return block.astype(dtype)

    def contiguous(self, block: Array, axes: Sequence[int] | None = None) -> Array:
        """In C order, after its `axes` have been permuted."""
        return np.ascontiguousarray(block if axes is None else block.transpose(axes))

    def concatenate(self, blocks: Sequence[Array], axis: int = 0) -> Array:
        return np.concatenate(blocks, axis)

    def numbers(self, values: Array | float, like: Array) -> Array:
        """One for each column of `like`, in float64 and in its place."""
        return np.full(like.shape[1], values, float)

    def where(self, condition: Array, first: Array | float, second: Array | float) -> Array:
        return np.where(condition, first, second)

    def in_parts(self, run: Callable[[slice], Any], size: int, width: int) -> None:
        """Cover `range(size)`; here in threads, by slices of the `width` that stays in the cache."""
        map_slices(run, size, width)

    def zeros(self, shape: tuple[int, ...], like: Array) -> Array:
        return np.zeros(shape, like.dtype)

    def empty(self, shape: tuple[int, ...], like: Array) -> Array:
        """A large one starts on a cache line, as the kernels need."""
        return aligned_empty(shape, like.dtype) if math.prod(shape) > 2**15 else np.empty(shape, like.dtype)

    def dense(self, matrix: Any, like: Array) -> Array:
        """A SciPy sparse matrix, as a block in the precision and the place of `like`."""
        return matrix.astype(like.dtype).toarray(order="C")

    def sparse(self, matrix: Any) -> Callable[[Array], Array]:
        """The product with a SciPy sparse matrix."""
        return SparseRows(matrix).multiply

    def dots(self, first: Array, second: Array) -> Array:
        """The inner products of matching columns, summed in float64, as `numbers`."""
        return _dots(first.ravel(), second.ravel(), first.shape[1]).reshape(_ROWS, -1).sum(axis=0)

    def combine(self, target: Array, keep: Array | float, source: Array, add: Array | float) -> None:
        """target = keep·target + add·source, in place, with one factor for each column."""
        factors = np.empty((2, _ROWS, target.shape[1]), target.dtype)
        factors[0], factors[1] = keep, add
        assert target.flags.c_contiguous
        _combine(target.ravel(), factors[0].ravel(), source.ravel(), factors[1].ravel())

    def cholesky(self, matrix: Array, *, overwrite: bool = False) -> tuple[Array, bool]:
        """The lower factor, from the lower triangle, and whether a pivot was not positive."""
        # OpenBLAS's threaded factorisation crashes the process on a large matrix: on two threads, from order 24,000 or less.
        with limit_threads(1 if len(matrix) > 15_000 else None):
            factorise = linalg.lapack.spotrf if matrix.dtype == np.float32 else linalg.lapack.dpotrf
            return factorise(matrix, lower=True, overwrite_a=overwrite) if len(matrix) else (matrix, False)

    def solve_lower(self, lower: Array, block: Array, *, transposed: bool = False) -> Array:
        """L⁻¹ or L⁻ᵀ times a block, which may be overwritten."""
        return linalg.get_blas_funcs("trsm", (lower,))(
            1.0, lower, block, lower=True, trans_a=transposed, overwrite_b=True
        )

    def invert_lower(self, lower: Array) -> Array:
        """It may be overwritten."""
        return linalg.get_lapack_funcs("trtri", (lower,))(lower, lower=True, overwrite_c=True)[0]

    def less_gram(self, matrix: Array, block: Array) -> Array:
        """A copy of `matrix` whose lower triangle is less that of blockᵀ·block."""
        return linalg.get_blas_funcs("syrk", (matrix,))(-1.0, block, 1.0, matrix, trans=True, lower=True)


BACKENDS: dict[type, Backend] = {np.ndarray: Backend()}


def backend_of(block: Array) -> Backend:
    return BACKENDS.get(type(block)) or BACKENDS[np.ndarray]


def column_dots(first: Array, second: Array) -> Array:
    """As a NumPy array."""
    backend = backend_of(first)
    return backend.to_host(backend.dots(first, second))


def column_norms(block: Array) -> Array:
    return np.sqrt(column_dots(block, block))


class Stored:
    """An array that an operator keeps, converted once for each kind of block that it meets."""

    def __init__(self, array: Array) -> None:
        self.array, self._copies = array, dict[Any, Array]()

    def like(self, block: Array) -> Array:
        if (kind := (type(block), block.dtype, block.device)) not in self._copies:
            self._copies[kind] = backend_of(block).convert(self.array, block)
        return self._copies[kind]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.array,)  # the copies are made again where they are needed
