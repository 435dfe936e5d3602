"""Covariances that the user supplies as a matrix or an operator."""

from typing import Any

import numpy as np
from scipy import sparse

from .._checks import Array, real_array, require_symmetric
from ..operators.adapters import External, sparse_matrix
from ..operators.base import Dense, Operator
from ..operators.sparse import Sparse
from ..solvers.lanczos import Lanczos
from .base import BaseCovariance
from .domains import Domain
from .roots import DenseRoot, Root, dense_root


class Given(BaseCovariance):
    def __init__(self, domain: Domain, source: Any) -> None:
        super().__init__(domain)
        matrix = source
        if not hasattr(source, "matvec"):
            matrix = sparse_matrix(source, "cov") if sparse.issparse(source) else real_array(source, "cov")
        if tuple(matrix.shape) != self.shape:
            raise ValueError(f"cov has shape {tuple(matrix.shape)}, but {domain} needs {self.shape}.")
        self.operator: Operator
        if hasattr(source, "matvec"):
            self.operator = External(source, "cov", symmetric=True)
        else:
            require_symmetric(matrix, "cov")
            matrix = (matrix + matrix.T) / 2
            self.operator = Sparse(sparse.csr_array(matrix)) if sparse.issparse(matrix) else Dense(matrix)
        self.has_entries = not isinstance(self.operator, External)
        self._refuse_indefinite()

    def _refuse_indefinite(self) -> None:
        process = Lanczos(
            self.operator.apply, np.random.default_rng(0).normal(size=(self.shape[0], 1)), keep_basis=True
        )
        for _ in range(min(50, self.shape[0])):
            process.advance()
        values = process.ritz(0)[0]
        if values[0] < -1e-6 * abs(values[-1]) or values[-1] <= 0:
            raise ValueError(f"cov is not positive semidefinite: it has an eigenvalue of {values[0]:.3g} or less.")

    def _make_product(self) -> Operator:
        return self.operator

    def _make_root(self) -> Root:
        if isinstance(self.operator, Dense):
            return DenseRoot(dense_root(self.operator.matrix))
        return super()._make_root()

    def blocks(self, index: Array) -> Array:
        assert isinstance(self.operator, Dense | Sparse)
        rows, columns = np.broadcast_arrays(index[:, :, None], index[:, None, :])
        return np.asarray(self.operator.matrix[rows.ravel(), columns.ravel()]).reshape(rows.shape)

    def __repr__(self) -> str:
        return f"Covariance({self.domain}, {type(self.operator).__name__.lower()})"
