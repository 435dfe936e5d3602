"""The operator interface, dense matrices, and ways to combine operators."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import pairwise
from operator import add
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ..backend import Array, Stored, backend_of, compiled, via_host
from ..inputs import real_array

_FEW_COLUMNS = 16


class Operator(ABC):
    """An immutable real matrix, known by its products with blocks of columns.

    A product returns a new array of its input's precision, float32 or float64, and may be called from
    several threads. `cost` is the time of one column's product, counted in dense float64 flops.

    Attributes
    ----------
    prefers_wide_blocks
        Whether much of a product's cost is the same for any number of columns.
    inexact
        Whether its products follow the `ProductTolerance` in force.
    takes_batches
        Whether a product takes a stack of blocks.
    portable
        Whether its products take any back end's blocks. If not, those are copied to the host and back.
    entries
        The matrix, if it is held in sparse form.
    table
        The first row in a grid's shape, if it is a multilevel Toeplitz matrix.
    signed
        The entries for the lags of both signs, if it is a convolution.
    operands
        The operators that it is made of, if it may hold a user's.
    rounding
        The relative error of a product, if it is a user's and that has been measured.
    """

    shape: tuple[int, int]
    cost: float
    prefers_wide_blocks = False
    inexact = takes_batches = portable = False
    entries: Any = None
    table: Any = None
    signed: Any = None
    operands: Sequence["Operator"] = ()
    rounding = 0.0

    def __init_subclass__(cls) -> None:
        for name in () if vars(cls).get("portable") else {"apply", "adjoint"} & set(vars(cls)):
            setattr(cls, name, via_host(vars(cls)[name]))

    @abstractmethod
    def apply(self, block: Array) -> Array: ...

    @abstractmethod
    def adjoint(self, block: Array) -> Array: ...

    @property
    def black_boxes(self) -> list[Any]:
        """The user's operators in it whose calls are counted."""
        return [box for operand in self.operands for box in operand.black_boxes]

    @property
    def chunked(self) -> list[Any]:
        """The matrices in it that lie on disk or on a cluster, so that each product is a pass over them."""
        return [matrix for operand in self.operands for matrix in operand.chunked]

    def expect(self, solves: float, room: float | None) -> None:
        """Get ready for about so many solves, within `room` bytes if the user has set a limit."""
        for operand in self.operands:
            operand.expect(solves, room)

    def rows(self, index: Array) -> "Operator":
        """The operator with only the rows `index`."""
        return Product(Selection(index, self.shape[0]), self)

    def spread(self, index: Array, size: int) -> "Operator":
        """The operator with its columns placed at `index` among `size` columns."""
        return Product(self, Selection(index, size))

    def scaled(self, weights: Array) -> "Operator":
        """The operator with each row multiplied by its weight."""
        return Product(Diagonal(weights), self)

    def scaled_columns(self, weights: Array) -> "Operator":
        return Product(self, Diagonal(weights))


class Symmetric(Operator):
    portable = True

    def adjoint(self, block: Array) -> Array:
        return self.apply(block)


class Dense(Operator):
    portable = True
    takes_batches = True

    def __init__(self, matrix: Array) -> None:
        self.matrix, self.shape, self.cost, self._stored = matrix, matrix.shape, 3.0 * matrix.size, Stored(matrix)

    def apply(self, block: Array) -> Array:
        return self._stored.like(block) @ block

    def adjoint(self, block: Array) -> Array:
        return self._stored.like(block).T @ block


@compiled(fastmath=True)
def _symmetric_product(matrix: Array, vectors: Array) -> Array:
    """With each row of `vectors`, from the lower triangle. Four rows go together, so that each entry of a vector serves four."""
    out = np.zeros(vectors.shape, vectors.dtype)
    size, zero = len(matrix), vectors.dtype.type(0)
    whole = size - size % 4
    for top in range(0, whole, 4):
        a, b, c, d = matrix[top], matrix[top + 1], matrix[top + 2], matrix[top + 3]
        for column in range(len(vectors)):
            x, y = vectors[column], out[column]
            xa, xb, xc, xd = x[top], x[top + 1], x[top + 2], x[top + 3]
            ya = yb = yc = yd = zero
            for k in range(top):
                ya, yb, yc, yd = ya + a[k] * x[k], yb + b[k] * x[k], yc + c[k] * x[k], yd + d[k] * x[k]
                y[k] += a[k] * xa + b[k] * xb + c[k] * xc + d[k] * xd
            for k in range(top, top + 4):
                ya, yb, yc, yd = ya + a[k] * x[k], yb + b[k] * x[k], yc + c[k] * x[k], yd + d[k] * x[k]
            y[top], y[top + 1], y[top + 2], y[top + 3] = ya, yb, yc, yd
    for row in range(whole, size):
        for column in range(len(vectors)):
            out[column, row] = (matrix[row] * vectors[column]).sum()
            out[column, :whole] += matrix[row, :whole] * vectors[column, row]
    return out


class DenseSymmetric(Dense):
    portable = True

    def apply(self, block: Array) -> Array:
        if block.shape[1] > _FEW_COLUMNS or len(block) < 1000 or not isinstance(block, np.ndarray):
            return super().apply(block)
        # A few columns are bound by reading the matrix. BLAS would copy all of it first, and this reads half.
        return np.ascontiguousarray(_symmetric_product(self._stored.like(block), np.ascontiguousarray(block.T)).T)

    adjoint = apply


class CholeskyInverse(Symmetric):
    """The inverse of a positive definite matrix, which it overwrites."""

    def __init__(self, matrix: Array) -> None:
        self.shape = matrix.shape
        self.cost = 4.0 * matrix.size
        self._factor = linalg.cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)

    def apply(self, block: Array) -> Array:
        return np.ascontiguousarray(linalg.cho_solve(self._factor, block, check_finite=False), block.dtype)


class Diagonal(Symmetric):
    """Weights of shape (m,), or of shape (m, b) to give each column of a block its own."""

    portable = True

    def __init__(self, weights: Array) -> None:
        self.weights = weights[:, None] if weights.ndim == 1 else weights
        self.shape = (len(weights), len(weights))
        self.cost, self._stored = 20.0 * len(weights), Stored(self.weights)

    def apply(self, block: Array) -> Array:
        return block * self._stored.like(block)


class Selection(Operator):
    """Picks the entries `index` from a vector of length `size`."""

    portable = True

    def __init__(self, index: Array, size: int) -> None:
        self.index = index
        self.shape = (len(index), size)
        self.cost = 20.0 * size
        self._distinct = len(np.unique(index)) == len(index)

    def apply(self, block: Array) -> Array:
        return block[self.index]

    def adjoint(self, block: Array) -> Array:
        if not self._distinct:
            rows = np.arange(len(self.index))
            return backend_of(block).sparse(
                sparse.coo_array((np.ones(len(rows)), (self.index, rows)), self.shape[::-1])
            )(block)
        result = backend_of(block).zeros((self.shape[1], block.shape[1]), block)
        result[self.index] = block
        return result


class Product(Operator):
    portable = True

    def __init__(self, left: Operator, right: Operator) -> None:
        self.left, self.right = self.operands = left, right
        self.shape = (left.shape[0], right.shape[1])
        self.cost = left.cost + right.cost
        self.prefers_wide_blocks = left.prefers_wide_blocks or right.prefers_wide_blocks
        self.inexact = left.inexact or right.inexact

    def apply(self, block: Array) -> Array:
        return self.left.apply(self.right.apply(block))

    def adjoint(self, block: Array) -> Array:
        return self.right.adjoint(self.left.adjoint(block))


def _cut(block: Array, ends: Array) -> list[Array]:
    return [block[start:stop] for start, stop in pairwise([0, *ends])]


class Stack(Operator):
    """Operators on one field, each below the last."""

    portable = True

    def __init__(self, parts: Sequence[Operator]) -> None:
        self.parts = self.operands = parts
        self.ends = np.cumsum([part.shape[0] for part in parts])
        self.shape = (int(self.ends[-1]), parts[0].shape[1])
        self.cost = sum(part.cost for part in parts)

    def apply(self, block: Array) -> Array:
        return backend_of(block).concatenate([part.apply(block) for part in self.parts])

    def adjoint(self, block: Array) -> Array:
        return reduce(add, (part.adjoint(piece) for part, piece in zip(self.parts, _cut(block, self.ends))))


class Blocks(Operator):
    """Square operators along a diagonal."""

    portable = True

    def __init__(self, parts: Sequence[Operator]) -> None:
        self.parts, self.ends = parts, np.cumsum([part.shape[0] for part in parts])
        self.shape, self.cost = (int(self.ends[-1]), int(self.ends[-1])), sum(part.cost for part in parts)
        self.prefers_wide_blocks = any(part.prefers_wide_blocks for part in parts)
        self.inexact = any(part.inexact for part in parts)

    def apply(self, block: Array) -> Array:
        return backend_of(block).concatenate(
            [part.apply(piece) for part, piece in zip(self.parts, _cut(block, self.ends))]
        )

    def adjoint(self, block: Array) -> Array:
        return backend_of(block).concatenate(
            [part.adjoint(piece) for part, piece in zip(self.parts, _cut(block, self.ends))]
        )


class Summed(Operator):
    """Σ weight · operator."""

    portable = True

    def __init__(self, terms: Sequence[tuple[float, Operator]]) -> None:
        self.terms, self.shape, self.cost = terms, terms[0][1].shape, sum(term.cost for _, term in terms)
        self.operands = [term for _, term in terms]
        self.prefers_wide_blocks = any(term.prefers_wide_blocks for _, term in terms)
        self.inexact = any(term.inexact for _, term in terms)

    def _total(self, images: Iterator[Array]) -> Array:
        total = next(images)
        total *= self.terms[0][0]
        for (weight, _), image in zip(self.terms[1:], images):
            total += weight * image
        return total

    def apply(self, block: Array) -> Array:
        return self._total(term.apply(block) for _, term in self.terms)

    def adjoint(self, block: Array) -> Array:
        return self._total(term.adjoint(block) for _, term in self.terms)


class Transposed(Operator):
    portable = True

    def __init__(self, inner: Operator) -> None:
        self.inner, self.shape, self.cost = inner, inner.shape[::-1], inner.cost
        self.operands = (inner,)

    def apply(self, block: Array) -> Array:
        return self.inner.adjoint(block)

    def adjoint(self, block: Array) -> Array:
        return self.inner.apply(block)


class SideBySide(Transposed):
    """Operators on several fields, whose images are added. It also takes vectors, as SciPy's operators do."""

    dtype = np.dtype(np.float64)

    def __init__(self, parts: Sequence[Operator]) -> None:
        super().__init__(Stack([Transposed(part) for part in parts]))

    def matvec(self, x: Any) -> Array:
        array = real_array(x, "x")
        return self.apply(array.reshape(self.shape[1], -1)).reshape(-1, *array.shape[1:])

    def rmatvec(self, y: Any) -> Array:
        array = real_array(y, "y")
        return self.adjoint(array.reshape(self.shape[0], -1)).reshape(-1, *array.shape[1:])

    __matmul__ = matvec
