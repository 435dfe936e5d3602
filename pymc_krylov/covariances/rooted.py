"""Covariances that are known by a root; and among them, those with a sparse precision."""

from functools import cached_property

import numpy as np
from scipy import sparse

from ..backend import Array, slices
from ..domains.base import Domain
from ..operators.base import Operator, Product, Transposed
from ..operators.cholesky import SparseCholesky
from ..operators.sparse import Sparse
from .base import BaseCovariance
from .markov import Markov, MarkovTerm
from .roots import OperatorRoot, Root

#: Up to this many cells the matrix is held, so that it has entries.
_HELD = 512


class Projection(Operator):
    """I − left·rightᵀ, for two sparse matrices whose few rows are those columns."""

    def __init__(self, left: sparse.csr_array, right: sparse.csr_array) -> None:
        self.left = Sparse(left)
        self.right = self.left if right is left else Sparse(right)
        self.shape = (left.shape[1], left.shape[1])
        self.cost = 2 * self.left.cost

    def apply(self, block: Array) -> Array:
        return block - self.left.adjoint(self.right.apply(block))

    def adjoint(self, block: Array) -> Array:
        return block - self.right.adjoint(self.left.apply(block))


def constrained_variances(cholesky: SparseCholesky, variances: Array, null: sparse.csr_array) -> Array:
    """From `variances`, the diagonal of the inverse: that between two projections off the rows of `null`."""
    for part in slices(null.shape[0], 32):
        basis = null[part].T.toarray()
        solved = cholesky.solve(basis)
        variances = variances + (basis * (null.T @ (null @ solved) - 2 * solved)).sum(axis=1)
    return np.maximum(variances, 0.0)


class Rooted(BaseCovariance):
    """Q = EEᵀ, for the operator `colouring`, which a subclass may work out by itself."""

    colouring: Operator

    def __init__(self, domain: Domain, colouring: Operator | None = None) -> None:
        super().__init__(domain)
        self.has_entries = domain.size <= _HELD
        if colouring is not None:
            self.colouring = colouring

    def make_product(self) -> Operator:
        return Product(self.colouring, Transposed(self.colouring))

    def make_root(self) -> Root:
        return OperatorRoot(self.colouring, "sparse factor")

    def make_fixed_noise_root(self, like: Root | None) -> Root:
        return self.root

    def make_dense(self) -> Array:
        self.require_numbers()
        matrix = self.make_product().apply(np.eye(self.domain.size))
        return (matrix + matrix.T) / 2

    def blocks(self, index: Array) -> Array:
        return self._small_matrix[index[:, :, None], index[:, None, :]]

    def metric_positions(self) -> Array:
        """Cells without a place lie as far apart as they do in a few draws."""
        if self.domain.scales:
            return super().metric_positions()
        return self.colouring.apply(np.random.default_rng(0).normal(size=(self.colouring.shape[1], 6)))


class SparsePrior(Rooted):
    """Q is the pseudo-inverse of a sparse precision. A subclass gives that `form`, and a `cholesky` factor of it with pins."""

    form: Markov
    cholesky: SparseCholesky

    @cached_property
    def colouring(self) -> Operator:  # type: ignore[override]
        self.require_numbers()
        null = self.form.null
        return Product(Projection(null, null), self.cholesky) if null.shape[0] else self.cholesky

    @cached_property
    def markov(self) -> list[MarkovTerm] | None:
        return [MarkovTerm(self.form)]

    @cached_property
    def approximate_inverse(self) -> Operator:
        return Sparse(self.form.precision)

    @cached_property
    def variances(self) -> Array:
        self.require_numbers()
        return constrained_variances(self.cholesky, self.cholesky.inverse_diagonal, self.form.null)

    def diagonal(self) -> Array:
        return self.variances.copy()
