"""Users' matrices and operators, checked and turned into `Operator`s."""

from typing import Any

import numpy as np
from scipy import sparse

from ..inputs import real_array, refuse_complex
from .base import Dense, Operator
from .black_box import BlackBox
from .chunked import Chunked, is_chunked
from .external import External, InParts
from .sparse import Sparse


def sparse_matrix(source: Any, name: str) -> sparse.csr_array:
    """A checked float64 CSR copy of a sparse matrix."""
    refuse_complex(source.dtype, name)
    if source.ndim != 2:
        raise ValueError(f"{name} must be two-dimensional, but has shape {source.shape}.")
    matrix = sparse.csr_array(source.astype(np.float64, copy=True))
    matrix.check_format(full_check=True)  # the compiled product trusts the indices
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        real_array(matrix.data, name)  # for its message
    return matrix


def is_black_box(source: Any) -> bool:
    return not isinstance(source, Operator) and (hasattr(source, "matvec") or callable(source))


def require_products(source: Any, name: str) -> None:
    if not (hasattr(source, "shape") and hasattr(source, "matvec")):
        raise TypeError(
            f"{name} needs shape and matvec, and rmatvec if it has an adjoint; scipy.sparse.linalg.LinearOperator builds "
            "such an object from functions."
        )


def as_operator(source: Any, name: str) -> Operator:
    """An `Operator` from a dense, sparse or chunked matrix, or from an object with `matvec` and perhaps `rmatvec`."""
    if isinstance(source, Operator):
        return source
    if sparse.issparse(source):
        return Sparse(sparse_matrix(source, name))
    if is_chunked(source):
        return Chunked(source, name)
    if is_black_box(source):
        require_products(source, name)
        inner = External(source, name)
        twins = isinstance(source, InParts) and source.complex_field
        return BlackBox(inner, twins=twins) if min(inner.shape) else inner
    matrix = real_array(source, name)
    if matrix.ndim != 2:
        raise ValueError(f"{name} must be a matrix with one row per datum, but has shape {matrix.shape}.")
    return Sparse(sparse.csr_array(matrix)) if np.count_nonzero(matrix) < 0.1 * matrix.size else Dense(matrix)
