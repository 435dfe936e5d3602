"""Covariances that the user supplies as a matrix or an operator."""

from typing import Any

import numpy as np
from scipy import sparse

from ..backend import Array
from ..domains.base import Domain
from ..inputs import real_array, require_symmetric
from ..operators.adapters import sparse_matrix
from ..operators.base import Dense, Diagonal, Operator
from ..operators.external import External
from ..operators.sparse import Sparse
from .base import DENSE_ROOT_SIZE, BaseCovariance
from .definite import IndefiniteError, matrix_negativity, matrix_scales, product_negativity, product_scales
from .roots import DenseRoot, LanczosRoot, Root, dense_root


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
        self.has_entries, self._matrix = not hasattr(source, "matvec"), matrix
        self._scales = matrix_scales(matrix) if self.has_entries else product_scales(self.operator.apply, domain.size)
        self._refuse_indefinite()

    def _negativity(self, scales: Array) -> float:
        if self.has_entries and len(scales) <= DENSE_ROOT_SIZE:
            return matrix_negativity(self.dense() / scales / scales[:, None])
        return product_negativity(lambda x: self.operator.apply(x / scales[:, None]) / scales[:, None], len(scales))

    def _refuse_indefinite(self) -> None:
        if share := self._negativity(np.ones(self.domain.size)):
            raise IndefiniteError("cov", share, "Set its negative eigenvalues to zero, or build it as F @ F.T.")
        share = 0.0 if self._scales is None else self._negativity(self._scales)
        if share and not self.has_entries and self.domain.size <= DENSE_ROOT_SIZE:
            matrix = (self.dense() + self.dense().T) / 2  # only the entries tell pinned cells from small units
            self._scales = scales = matrix_scales(matrix)
            share = 0.0 if scales is None else matrix_negativity(matrix / scales / scales[:, None])
        if share:
            advice = "If those cells are meant to be fixed and hold only rounding, set their rows and columns to zero."
            raise IndefiniteError("cov, among its cells of small variance,", share, advice)

    def make_product(self) -> Operator:
        return self.operator

    def make_root(self) -> Root:
        if self.has_entries and not sparse.issparse(self._matrix):
            return DenseRoot(dense_root(self._matrix))
        if self.has_entries or self._scales is None or self.domain.size <= DENSE_ROOT_SIZE:
            return super().make_root()
        # The symmetric root serves if a trial shows that it can be made accurate in the smallest unit too.
        factor, inverse = self.inverse_cholesky
        unit = min(1.0, 4 * float(factor.apply(self._scales[:, None]).min()))
        plain = LanczosRoot(self.apply, factor, inverse, unit)
        trial = np.random.default_rng(0).normal(size=(1, self.domain.size))
        if unit == 1 or (unit > 1e-4 and plain.apply(trial, 2e-3)[1][0] <= 2e-3):
            return plain
        return LanczosRoot(self.apply, Diagonal(1 / self._scales), Diagonal(self._scales))

    def make_dense(self) -> Array:
        return super().make_dense() if not self.has_entries or sparse.issparse(self._matrix) else self._matrix.copy()

    def blocks(self, index: Array) -> Array:
        if sparse.issparse(self._matrix) and len(index) == 1:
            return self._matrix[index[0]][:, index[0]].toarray()[None]
        rows, columns = np.broadcast_arrays(index[:, :, None], index[:, None, :])
        return np.asarray(self._matrix[rows.ravel(), columns.ravel()]).reshape(rows.shape)

    def __repr__(self) -> str:
        return f"Covariance({self.domain}, {type(self.operator).__name__.lower()})"


class RandomMatrix(BaseCovariance):
    """A small matrix that is a PyTensor variable, such as one with an LKJ prior."""

    def __init__(self, domain: Domain, matrix: Any) -> None:
        super().__init__(domain)
        if matrix.ndim != 2 or any(size not in (None, domain.size) for size in matrix.type.shape):
            raise ValueError(f"cov has shape {matrix.type.shape}, but {domain} needs {self.shape}.")
        self.matrix = matrix

    def settings(self) -> dict[str, Any]:
        return {"matrix": self.matrix}

    def rebuilt(self, settings: dict[str, Any]) -> Given:
        return Given(self.domain, settings["matrix"])

    def __repr__(self) -> str:
        return f"Covariance({self.domain}, {self.matrix})"
