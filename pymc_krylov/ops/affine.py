"""The operators of a graph's linear operations."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from scipy import sparse

from ..backend import Array
from ..operators.arrays import BatchedProduct, Cumulative
from ..operators.base import Dense, Operator, Transposed
from ..operators.sparse import Identity, Sparse, added, composed
from .dependence import MOVERS, UNCHANGED, operation

Shape = tuple[int, ...]
#: A matrix stays sparse in form, as the preconditioners like it, with this many entries in a row; or with so many in all.
_SHORT_ROW, _FEW_ENTRIES = 64, 2e5


def _matrix(source: Any) -> Operator:
    """Covariates stay sparse in form. A large dense matrix keeps its fast product."""
    if not sparse.issparse(source) and min(source.shape) > _SHORT_ROW and np.count_nonzero(source) > 0.1 * source.size:
        return Dense(np.array(source, float))
    return Sparse(sparse.csr_array(source, dtype=float))


@dataclass(frozen=True, eq=False)
class Linear:
    """An array of `shape` whose flat entries are Σ terms[name]·unknown, apart from a constant."""

    shape: Shape
    terms: dict[str, Operator]

    @classmethod
    def identity(cls, name: str, shape: Shape) -> "Linear":
        return cls(shape, {name: Identity(math.prod(shape))})

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def numbers(self) -> Array:
        return np.arange(self.size).reshape(self.shape)

    def times(self, matrix: Operator, shape: Shape) -> "Linear":
        return Linear(shape, {name: composed(matrix, term) for name, term in self.terms.items()})

    def taken(self, index: Array, weights: Array | float = 1.0) -> "Linear":
        """The entries `index`, times `weights`; an index outside its own gives zero."""
        index, weights = np.broadcast_arrays(index, weights)
        flat = index.ravel()
        if len(flat) == self.size and (flat == np.arange(self.size)).all() and (weights == 1).all():
            return Linear(index.shape, self.terms)
        used = (flat >= 0) & (flat < self.size)
        parts = weights.ravel()[used].astype(float), flat[used], np.append(0, np.cumsum(used))
        return self.times(Sparse(sparse.csr_array(parts, shape=(len(flat), self.size))), index.shape)

    def broadcast(self, shape: Shape, weights: Array | float = 1.0) -> "Linear":
        return self.taken(np.broadcast_to(self.numbers(), shape), weights)

    def transposed(self) -> "Linear":
        return self.taken(self.numbers().swapaxes(-1, -2))


def total(parts: Sequence[Linear]) -> Linear:
    terms: dict[str, Operator] = {}
    for part in parts:
        for name, term in part.terms.items():
            terms[name] = added(terms[name], term) if name in terms else term
    return Linear(parts[0].shape, terms)


def _moved(node: Apply, inputs: list[Any]) -> Linear:
    """Number the entries of all linear inputs from 1, and see where the node puts the numbers."""
    kind = operation(node)

    def run(values: list[Array]) -> Array:
        if kind == "Switch":
            return np.where(*values)
        if kind == "Second":
            return np.broadcast_arrays(*values)[1]
        storage = [[None]]
        node.op.perform(node, values, storage)
        return np.array(storage[0][0], float)

    parts = [each for each in inputs if isinstance(each, Linear)]
    starts = 1 + np.cumsum([0, *(part.size for part in parts)])
    numbered = iter(1.0 * start + part.numbers() for part, start in zip(parts, starts))
    with np.errstate(invalid="ignore"):  # an infinite constant, which is no entry of ours
        numbers = run([next(numbered) if isinstance(each, Linear) else each for each in inputs])
        numbers = numbers - run([np.zeros(each.shape) if isinstance(each, Linear) else each for each in inputs])
    places = np.nan_to_num(numbers).astype(int)
    return total([part.taken(places - start) for part, start in zip(parts, starts)])


def _matrix_times(matrices: Any, own: Linear) -> Linear:
    """matrices @ own, where both have at least two axes."""
    batch = np.broadcast_shapes(matrices.shape[:-2], own.shape[:-2])
    inner, columns = own.shape[-2:]
    shape = (*batch, matrices.shape[-2], columns)
    if matrices.ndim == 2 and own.size == inner:
        return own.times(_matrix(matrices), shape)
    if sparse.issparse(matrices):
        return own.times(_matrix(sparse.kron(matrices, sparse.eye_array(columns))), shape)
    if own.size == inner:
        return own.times(_matrix(matrices.reshape(-1, inner)), shape)
    own = own.broadcast((*batch, inner, columns))
    size = math.prod(shape)
    if inner > _SHORT_ROW and size * inner > _FEW_ENTRIES:
        return own.times(BatchedProduct(np.array(matrices, float), batch, columns), shape)
    # Entry (…, i, j) of the result has the weights matrices[…, i, :] on the entries own[…, :, j].
    weights, index = np.broadcast_arrays(matrices[..., :, None, :], own.numbers().swapaxes(-1, -2)[..., None, :, :])
    parts = weights.ravel().astype(float), index.ravel(), inner * np.arange(size + 1)
    return own.times(Sparse(sparse.csr_array(parts, shape=(size, own.size))), shape)


def _dot(left: Any, right: Any) -> Linear:
    """As `numpy.matmul`, where one factor is `Linear`."""
    if isinstance(right, Linear):
        own = Linear((right.size, 1), right.terms) if len(right.shape) == 1 else right
        product = _matrix_times(left[None] if left.ndim == 1 else left, own)
    else:
        own = Linear((1, left.size), left.terms) if len(left.shape) == 1 else left
        matrices = right[:, None] if right.ndim == 1 else right
        product = _matrix_times(matrices.T if matrices.ndim == 2 else matrices.swapaxes(-1, -2), own.transposed())
        product = product.transposed()
    *batch, rows, columns = product.shape
    kept = [size for size, factor in ((rows, left), (columns, right)) if len(factor.shape) > 1]
    return Linear((*batch, *kept), product.terms)


def _along(own: Linear, axes: Sequence[int], make: Callable[[int], Array]) -> Operator:
    """The Kronecker product of `make(size)` on `axes`, and of identities on the others."""
    factors = [
        sparse.csr_array(make(size)) if axis in axes else sparse.eye_array(size) for axis, size in enumerate(own.shape)
    ]
    return _matrix(reduce(sparse.kron, factors, sparse.eye_array(1)))


def _summed(own: Linear, axes: Sequence[int] | None) -> Linear:
    axes = range(len(own.shape)) if axes is None else axes
    shape = tuple(size for axis, size in enumerate(own.shape) if axis not in axes)
    return own.times(_along(own, axes, lambda size: np.ones((1, size))), shape)


def _cumulated(own: Linear, axis: int | None) -> Linear:
    if axis is None:
        return _cumulated(Linear((own.size,), own.terms), 0)
    axis %= len(own.shape)
    if own.size * own.shape[axis] > _FEW_ENTRIES:
        return own.times(Cumulative(own.shape, axis), own.shape)
    return own.times(_along(own, [axis], np.tri), own.shape)


def apply_linear(node: Apply, inputs: list[Any]) -> Linear:
    """The result of a node that `Dependence` has found linear, for `inputs` that are `Linear` or numbers."""
    kind = operation(node)
    op = node.op
    own = next(each for each in inputs if isinstance(each, Linear))
    if kind in UNCHANGED:
        return own
    if kind in MOVERS:
        return _moved(node, inputs)
    if kind in ("Dot", "StructuredDot"):
        return _dot(*inputs)
    if kind == "MatVec":
        return own.times(Transposed(op.operator) if op.transposed else op.operator, (op.rows,))
    if kind == "Sum":
        return _summed(own, op.axis)
    if kind == "CumSum":
        return _cumulated(own, op.axis)
    shape = np.broadcast_shapes(*(each.shape if isinstance(each, Linear) else np.shape(each) for each in inputs))
    if kind in ("Mul", "TrueDiv"):
        weights = math.prod(np.asarray(each, float) for each in inputs if each is not own)
        return own.broadcast(shape, weights if kind == "Mul" else 1 / weights)
    signs = {"Add": [1.0] * len(inputs), "Sub": [1.0, -1.0], "Neg": [-1.0]}[kind]
    return total([each.broadcast(shape, sign) for each, sign in zip(inputs, signs) if isinstance(each, Linear)])
