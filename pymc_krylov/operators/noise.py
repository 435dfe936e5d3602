"""Correlated noise: a covariance R = LLᵀ, held as the operators L and L⁻¹."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from ..backend import Array, backend_of
from ..inputs import real_array, require_symmetric
from .adapters import sparse_matrix
from .base import Dense, Operator
from .sparse import Sparse, TriangularInverse, permuted


@dataclass(frozen=True, eq=False)
class NoiseFactor:
    colour: Operator
    whiten: Operator
    logdet: float
    #: R itself, from which the factor for fewer data is made.
    matrix: Any

    @property
    def typical(self) -> float:
        """The geometric mean of the conditional sds."""
        return float(np.exp(self.logdet / (2 * max(self.colour.shape[0], 1))))


def factor_noise(source: Any, name: str, size: int, kept: Array) -> NoiseFactor:
    """The factor of the rows and columns `kept` of a dense or sparse covariance of `size` data."""
    matrix = sparse_matrix(source, name) if sparse.issparse(source) else real_array(source, name, allow_missing=True)
    if matrix.shape != (size, size):
        raise ValueError(
            f"{name} has shape {matrix.shape}, but {size} data need ({size}, {size}). "
            "For independent noise pass standard deviations as noise_sd."
        )
    matrix = matrix[kept][:, kept]
    require_symmetric(matrix if sparse.issparse(matrix) else real_array(matrix, name), name)
    try:
        return _factor_sparse(matrix) if sparse.issparse(matrix) else _factor_dense(matrix)
    except (linalg.LinAlgError, RuntimeError) as error:
        raise ValueError(
            f"{name} is not positive definite. If it holds only the correlated part of the noise, add the "
            "variance of the independent part to its diagonal."
        ) from error


def _logdet(pivots: Array, diagonal: Array) -> float:
    # A singular matrix can get through a factorisation on rounding errors alone.
    if not (pivots > 10 * len(pivots) * np.finfo(float).eps * np.abs(diagonal)).all():
        raise linalg.LinAlgError("a pivot is not positive")
    return float(np.log(pivots).sum())


def _factor_dense(matrix: Array) -> NoiseFactor:
    lower, failed = backend_of(matrix).cholesky(matrix)
    logdet = _logdet(np.diag(lower) ** 2 * (not failed), np.diag(matrix))
    inverse = linalg.solve_triangular(lower, np.eye(len(lower)), lower=True)
    return NoiseFactor(Dense(lower), Dense(inverse), logdet, matrix)


def _factor_sparse(matrix: sparse.csr_array) -> NoiseFactor:
    # Without pivoting, LU of a symmetric matrix is LDLᵀ.
    lu = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    if (lu.perm_r != lu.perm_c).any():
        raise linalg.LinAlgError("a pivot is zero")
    order, pivots = np.argsort(lu.perm_c), lu.U.diagonal()
    logdet = _logdet(pivots, matrix.diagonal()[order])
    lower = sparse.csr_array(lu.L @ sparse.diags_array(np.sqrt(pivots)))
    return NoiseFactor(Sparse(permuted(lower, order)), TriangularInverse(lower, order), logdet, matrix)
